"""`events` and `visits`: tables go to the engine and come back as Arrow files."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ._command import as_flags, run
from ._json import as_line

# The engine holds one batch at a time.
BATCH_ROWS = 1 << 17


def events(positions: Any, queries: Any, **flags: object) -> Any:
    """Gives a row for each event, such as an object that enters or leaves a zone.

    `positions` is a path, or a pandas, GeoPandas, Polars or Arrow table. It is sorted by time first.
    `queries` is a path, a GeoDataFrame or another table of zones, or a list of queries as dicts.
    The keywords are the flags of `rangewatch run`, such as `ttl="5m"` or `columns={"id": "plate"}`.

    The result is a pandas frame, or a Polars or Arrow table if `positions` is one.
    """
    return _call("run", positions, queries, {"reorder": "all", **flags})


def visits(positions: Any, queries: Any, **flags: object) -> Any:
    """Gives a row for each stay of an object in a zone.

    The arguments are those of `events`. The keywords are the flags of `rangewatch visits`, such as `by="query"`.
    """
    return _call("visits", positions, queries, flags)


def _library_of(table: object) -> str:
    """Goes by the classes' modules, so that no library is imported that the caller does not use."""
    modules = [kind.__module__.partition(".")[0] for kind in type(table).__mro__]
    return next((name for name in modules if name in ("geopandas", "pandas", "polars", "pyarrow")), "")


def _from_pandas(frame: Any, geometry_encoding: str) -> Any:
    import pyarrow

    if _library_of(frame) == "geopandas" and frame.active_geometry_name is None:
        raise TypeError("the GeoDataFrame has no active geometry")
    named_levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named_levels:
        frame = frame.reset_index(named_levels)
    elif frame.index.dtype.kind == "M" and frame.index.name is None and "timestamp" not in frame.columns:
        frame = frame.reset_index(names="timestamp")

    def convert(frame: Any) -> Any:
        if _library_of(frame) == "geopandas":
            return pyarrow.table(frame.to_arrow(index=False, geometry_encoding=geometry_encoding))
        return pyarrow.Table.from_pandas(frame, preserve_index=False)

    try:
        return convert(frame)
    except pyarrow.ArrowException:
        # A column that mixes numbers and text has no type in Arrow, so it goes as text.
        return convert(frame.astype({name: "string" for name, kind in frame.dtypes.items() if str(kind) == "object"}))


def _write_table(table: Any, path: Path, *, is_points: bool) -> None:
    import pyarrow

    library = _library_of(table)
    if library in ("pandas", "geopandas"):
        # Points go much faster as plain coordinates.
        is_plain = is_points and library == "geopandas" and bool((table.geom_type == "Point").all()) and len(table) > 0
        table = _from_pandas(table, "geoarrow" if is_plain else "WKB")
    elif library == "polars":
        table = table.lazy().collect().to_arrow()
    elif hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        table = pyarrow.table(table)
    else:
        raise TypeError(f"{path.name} must be a path or a table, and not {type(table).__name__}")
    with pyarrow.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table.unify_dictionaries(), max_chunksize=BATCH_ROWS)


def _call(command: str, positions: Any, queries: Any, flags: Mapping[str, object]) -> Any:
    import pyarrow

    if "output" in flags:
        raise TypeError("the result is a table, so there is no keyword `output`; write it with the table's own methods")
    with tempfile.TemporaryDirectory(prefix="rangewatch-") as name:
        source, zones, result = (Path(name, part) for part in ("positions", "queries", "result"))
        if isinstance(positions, (str, os.PathLike)):
            source = Path(positions)
        else:
            _write_table(positions, source, is_points=True)
        if isinstance(queries, (str, os.PathLike)):
            zones = Path(queries)
        elif isinstance(queries, (list, tuple, Mapping)):
            records = [queries] if isinstance(queries, Mapping) else queries
            # GeoJSON has a `type`, and goes as it is.
            zones.write_bytes(b"".join(as_line(one if "type" in one else {"op": "query", **one}) for one in records))
        else:
            _write_table(queries, zones, is_points=False)
        run([command, f"--queries={zones}", "--output=arrow", *as_flags(flags), "--", str(source)], result)
        with pyarrow.OSFile(str(result)) as file:
            table = pyarrow.ipc.open_file(file).read_all()

    if _library_of(positions) == "pyarrow":
        return table
    if _library_of(positions) == "polars":
        import polars

        return polars.from_arrow(table)
    return table.to_pandas()
