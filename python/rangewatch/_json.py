"""JSON from the values that people have at hand."""

import datetime
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from ._engine import plain_line


def as_standard(value: Any) -> Any:
    """Gives a scalar of NumPy or pandas as the standard library has it, and anything else as it is."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M"):
        # With a finer unit NumPy would give a bare number of nanoseconds.
        return value.astype("timedelta64[us]" if kind == "m" else "datetime64[us]").tolist()
    if hasattr(value, "start_time") and hasattr(value, "ordinal"):
        value = value.start_time
    if isinstance(value, datetime.datetime) and hasattr(value, "to_pydatetime"):
        return value.to_pydatetime(warn=False)
    return value.tolist() if hasattr(value, "tolist") else value


def _plain(given: Any, is_local: bool) -> Any:
    value = as_standard(given)
    if isinstance(value, datetime.date):
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        return (value.astimezone() if is_local and value.utcoffset() is None else value).isoformat()
    if isinstance(value, datetime.time):
        return value.isoformat("minutes" if value.second == 0 else "seconds")
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.tzinfo):
        return str(value)
    if hasattr(value, "__geo_interface__"):
        return value.__geo_interface__
    if isinstance(value, Mapping):
        return dict(value)
    if value is given:
        raise TypeError(f"{type(value).__name__} cannot be sent as JSON")
    return value


# Making an encoder takes longer than encoding a report does.
_ENCODERS = {
    is_local: json.JSONEncoder(default=partial(_plain, is_local=is_local), allow_nan=False, separators=(",", ":"))
    for is_local in (False, True)
}


def as_json(record: object, *, is_local: bool = False) -> str:
    """With `is_local`, a date that names no zone is in this machine's, as `datetime.now()` gives it."""
    return _ENCODERS[is_local].encode(record)


def as_line(record: Mapping[str, Any]) -> bytes:
    """A record for a server. Dates in a query that has a `timezone` are in that zone."""
    return plain_line(record) or as_json(record, is_local="timezone" not in record).encode() + b"\n"
