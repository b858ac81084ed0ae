"""Runs the `rangewatch` command that came with this package."""

import datetime
import importlib.metadata
import json
import os
import re
import subprocess
import warnings
from collections.abc import Mapping
from pathlib import Path

from ._errors import RangewatchError, RangewatchWarning

# The lines that only sum up a run which went well.
SUMMARY = re.compile(r"\d+ (positions, \d+ steps|stays, \d+ of them open)")


def find_binary() -> str:
    """The wheel's own command, and never another version that happens to be on the path."""
    if chosen := os.environ.get("RANGEWATCH_BINARY"):
        return chosen
    for file in importlib.metadata.files("rangewatch") or []:
        if file.name in ("rangewatch", "rangewatch.exe"):
            return str(Path(file.locate()).resolve())
    raise RangewatchError("the rangewatch command is missing; install the wheel again, or set RANGEWATCH_BINARY")


def as_flags(keywords: Mapping[str, object]) -> list[str]:
    """Spells `query_meta=["a", "b"]` as `--query-meta=a,b`, and so on."""
    flags = []
    for name, value in keywords.items():
        flag = "--" + name.replace("_", "-")
        if value is None or value is False and name != "skip_null_island":
            continue
        if value is False:
            flags.append(f"{flag}=false")
        elif value is True:
            flags.append(flag)
        elif isinstance(value, datetime.timedelta):
            flags.append(f"{flag}={value.total_seconds():f}s")
        elif isinstance(value, Mapping) and name == "columns":
            flags.append(f"{flag}=" + ",".join(f"{role}={column}" for role, column in value.items()))
        elif isinstance(value, Mapping):
            flags.append(f"{flag}={json.dumps(dict(value))}")
        elif isinstance(value, (list, tuple)):
            flags.append(f"{flag}=" + ",".join(map(str, value)))
        else:
            flags.append(f"{flag}={value}")
    return flags


def run(arguments: list[str], output: Path) -> None:
    """Writes the command's output to a file. What it says of the files beside that, it says without their folder."""
    with output.open("wb") as out:
        done = subprocess.run([find_binary(), *arguments], stdin=subprocess.DEVNULL, stdout=out, stderr=subprocess.PIPE)
    said = "\n" + done.stderr.decode(errors="replace").replace(f"{output.parent}{os.sep}", "")
    notes, _, error = said.partition("\nerror: ")
    for line in notes.splitlines():
        if line and not SUMMARY.match(line):
            # The warning points at the line that called `events` or `visits`.
            warnings.warn(re.sub(r"^(note|warning): ", "", line), RangewatchWarning, stacklevel=4)
    if done.returncode != 0:
        cause = error.partition("\nUsage: ")[0].strip()
        raise RangewatchError(cause or f"the engine ended with the status {done.returncode}")
