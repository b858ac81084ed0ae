"""What someone gets who has installed the wheel."""

import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def test_the_demo_runs():
    done = subprocess.run([sys.executable, "-m", "rangewatch", "demo", "--duration", "1s"], capture_output=True)
    assert done.returncode == 0 and b'"event":"enter"' in done.stdout


def test_the_command_is_installed_and_keeps_its_exit_codes():
    command = Path(sys.executable).with_name("rangewatch")
    assert subprocess.run([command, "--version"], capture_output=True).stdout.startswith(b"rangewatch ")
    assert [
        subprocess.run([command, "stops", word], capture_output=True).returncode for word in ("no.csv", "--no")
    ] == [1, 2]


def test_the_map_is_served(serve):
    server = serve("--demo")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"<canvas" in direct.open(f"http://{server.http}/").read()
    assert b"paintWorld" in direct.open(f"http://{server.http}/assets/app.js").read()


@pytest.mark.parametrize("page", ["python.md", "../README.md"])
def test_the_manuals_examples_print_what_it_says(page, serve, tmp_path):
    text = (DOCS / page).read_text()
    for name, content in re.findall(r"```\w+ file=(\S+)\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content)
    program = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)).replace("127.0.0.1:7450", serve().tcp)
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    promised = re.findall(r"# prints (.*)", program)
    assert promised and done.stdout.splitlines() == promised, done.stderr
