"""JSON from the values that people have at hand."""

import datetime
import json
from typing import Any


def _plain(value: Any) -> Any:
    if isinstance(value, (datetime.date, datetime.datetime)):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    # Shapely's geometries have the first of these, and NumPy's numbers and arrays the second.
    if hasattr(value, "__geo_interface__"):
        return value.__geo_interface__
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent as JSON")


def as_line(record: object) -> bytes:
    return json.dumps(record, default=_plain, allow_nan=False, separators=(",", ":")).encode() + b"\n"
