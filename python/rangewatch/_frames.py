"""The functions that take and give tables. The engine runs in this process, and reads a frame's memory in place."""

import datetime
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from . import _engine
from ._arrow import as_file_of_zones, as_stream, crs_of, library_of
from ._errors import RangewatchError, RangewatchWarning
from ._json import as_json, as_standard


def events(positions: Any, queries: Any, **keywords: object) -> Any:
    """Gives a row for each event, such as an object that enters or leaves a zone.

    `positions` is a path, a list of paths, or a pandas, GeoPandas, Polars or Arrow table. It is sorted by time first.
    `queries` is a path, a list of paths, a GeoDataFrame or another table of zones, or a list of queries as dicts.
    The keywords are the flags of `rangewatch run`, such as `ttl="5m"` or `columns={"id": "plate"}`.

    The result is a pandas frame, or a Polars or Arrow table if `positions` is one.
    """
    return _call("run", positions, queries, {"reorder": "all", **keywords})


def visits(positions: Any, queries: Any, **keywords: object) -> Any:
    """Gives a row for each stay of an object in a zone.

    The arguments are those of `events`. The keywords are the flags of `rangewatch visits`, such as `interpolate=True`
    or `by=["query", "day"]`.
    """
    return _call("visits", positions, queries, keywords)


def stops(positions: Any, queries: Any = None, **keywords: object) -> Any:
    """Gives a row for each time that an object stood still, with the zone that it stood in if there are `queries`.

    The arguments are those of `events`. The keywords are the flags of `rangewatch stops`, such as `min_stay="10m"`.
    """
    return _call("stops", positions, queries, keywords)


def trips(positions: Any, queries: Any = None, **keywords: object) -> Any:
    """Gives a row for each way from one stop to the next, with the zones at its ends if there are `queries`.

    The arguments are those of `events`. The keywords are the flags of `rangewatch trips`, such as `by=["from", "to"]`.
    """
    return _call("trips", positions, queries, keywords)


def encounters(positions: Any, within: float, **keywords: object) -> Any:
    """Gives a row for each time that two objects were within some metres of each other.

    `positions` is as for `events`. The keywords are the flags of `rangewatch encounters`, such as `min_stay="30m"`.
    """
    return _call("encounters", positions, None, {"within": within, **keywords})


def _as_paths(given: object) -> list[str] | None:
    paths: list[Any] = list(given) if isinstance(given, (list, tuple)) else [given]
    if paths and all(isinstance(path, (str, os.PathLike)) for path in paths):
        return [os.fsdecode(path) for path in paths]
    return None


def _spelt(name: str, value: Any) -> bool | str:
    """Spells a keyword's value as the command line has it."""
    value = as_standard(value)
    if isinstance(value, (bool, str)):
        return value
    if isinstance(value, os.PathLike):
        return str(os.fsdecode(value))
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f}s"
    if isinstance(value, Mapping):
        return ",".join(f"{role}={column}" for role, column in value.items()) if name == "columns" else as_json(value)
    return ",".join(map(str, value)) if isinstance(value, Iterable) else str(value)


def _as_queries(queries: Any, crs: Any) -> list[str] | bytes:
    if queries is None:
        return []
    if paths := _as_paths(queries):
        return paths
    if not isinstance(queries, (list, tuple, Mapping)):
        return as_file_of_zones(queries, crs)
    records = [queries] if isinstance(queries, Mapping) else queries
    # GeoJSON has a `type`, and goes as it is.
    return "".join(as_json(one if "type" in one else {"op": "query", **one}) + "\n" for one in records).encode()


def _call(command: str, positions: Any, queries: Any, keywords: Mapping[str, object]) -> Any:
    import pyarrow

    if "output" in keywords:
        raise TypeError("the result is a table, so there is no keyword `output`; write it with the table's own methods")
    # On the globe all is in degrees. On the plane the zones must be in the system of the positions.
    own_crs, _ = crs_of(positions), crs_of(queries)
    crs = own_crs if keywords.get("space") == "plane" else "OGC:CRS84"
    source = _as_paths(positions) or as_stream(positions, crs, "positions")
    spelt = [(name, _spelt(name, value)) for name, value in keywords.items() if value is not None]
    stream, error, notes = _engine.call(command, source, _as_queries(queries, crs), [it for it in spelt if it[1] != ""])
    for note in notes:
        # The warning points at the line that called the public function.
        warnings.warn(note, RangewatchWarning, stacklevel=3)
    if stream is None:
        raise RangewatchError(error)

    table = pyarrow.table(stream)
    if library_of(positions) == "pyarrow":
        return table
    if library_of(positions) == "polars":
        import polars

        return polars.from_arrow(table)
    return table.to_pandas(date_as_object=False)
