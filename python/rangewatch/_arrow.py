"""Makes Arrow tables of frames, so that each value keeps its meaning."""

import contextlib
from collections.abc import Mapping
from typing import Any

from ._errors import RangewatchError
from ._json import as_json, as_standard

# An edge that is straight in a projection is a curve in degrees, so it is first cut into pieces of this many metres.
EDGE_METRES = 500


def library_of(table: object) -> str:
    """Goes by the classes' modules, so that no library is imported that the caller does not use."""
    modules = [kind.__module__.partition(".")[0] for kind in type(table).__mro__]
    return next((name for name in modules if name in ("geopandas", "pandas", "polars", "pyarrow")), "")


def crs_of(table: Any) -> Any:
    if library_of(table) != "geopandas":
        return None
    if getattr(table, "active_geometry_name", "geometry") is None:
        raise TypeError("the GeoDataFrame has no active geometry")
    return table.crs


def _converted(shapes: Any, crs: Any, name: str) -> Any:
    """Gives bare coordinates: in `crs` if both are known, and else as they are."""
    import pyproj

    if shapes.crs is not None and crs is not None and not shapes.crs.equals(crs, ignore_axis_order=True):
        try:
            pyproj.Transformer.from_crs(shapes.crs, crs, allow_ballpark=False)
        except pyproj.exceptions.ProjError:
            cause = f"{name}: no exact way is known from the CRS {shapes.crs.name!r}; convert it with to_crs() first"
            raise RangewatchError(cause) from None
        if shapes.crs.is_projected and name == "queries":
            shapes = shapes.segmentize(EDGE_METRES / shapes.crs.axis_info[0].unit_conversion_factor)
        shapes = shapes.to_crs(crs)
    return shapes.set_crs(None, allow_override=True)


def _as_text(value: Any) -> str | None:
    import pandas

    value = as_standard(value)
    if isinstance(value, (Mapping, list, tuple, bool)):
        return as_json(value)
    if pandas.isna(value):
        return None
    return f"{value.total_seconds():f}s" if hasattr(value, "total_seconds") else str(value)


def _in_place(series: Any) -> Any:
    """Shares the memory of floats or times that have no gaps, which PyArrow would go through. Else it is `None`."""
    import numpy
    import pandas
    import pyarrow

    has_zone = isinstance(series.dtype, pandas.DatetimeTZDtype)
    if not (has_zone or isinstance(series.dtype, numpy.dtype) and series.dtype.kind in "fM") or series.hasnans:
        return None
    if series.dtype.kind == "f":
        return pyarrow.array(series.to_numpy())
    zone = str(pyarrow.array(series[:0]).type.tz) if has_zone else None
    return pyarrow.array(series.array.asi8).view(pyarrow.timestamp(series.dt.unit, zone))


def _column(series: Any, *, is_zones: bool) -> Any:
    import pandas
    import pyarrow

    if (shared := _in_place(series)) is not None:
        return shared
    # Objects that are all text are common, and to look at each one twice would take as long as the job's reading.
    is_text = series.dtype == object and len(series) > 0 and isinstance(series.iloc[0], str)
    kind = pandas.api.types.infer_dtype(series) if series.dtype == object and not is_text else ""
    if kind == "period" or isinstance(getattr(series.dtype, "categories", series).dtype, pandas.PeriodDtype):
        return pyarrow.array(pandas.PeriodIndex(series).to_timestamp())
    # As a struct, the filters of several zones would get each other's keys.
    if not (is_zones and kind == "mixed") and kind != "mixed-integer":
        with contextlib.suppress(pyarrow.ArrowException, OverflowError):
            return pyarrow.array(series, pyarrow.string() if is_text else None, from_pandas=True)
    # Values of several types go as text. As bytes they have no type at all, so that `true` is a boolean as in CSV.
    has_booleans = any(isinstance(as_standard(value), bool) for value in series)
    return pyarrow.array(map(_as_text, series), pyarrow.binary() if has_booleans else pyarrow.string())


def _from_pandas(frame: Any, crs: Any, name: str) -> Any:
    import pandas
    import pyarrow

    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "geometry")
    named_levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    has_times = isinstance(frame.index, (pandas.DatetimeIndex, pandas.PeriodIndex))
    if named_levels:
        frame = frame.reset_index(named_levels)
    elif has_times and frame.index.name is None and "timestamp" not in frame.columns:
        frame = frame.reset_index(names="timestamp")

    plain = [(str(label), series) for label, series in frame.items() if series.dtype.name != "geometry"]
    columns = [_column(series, is_zones=name == "queries") for _, series in plain]
    fields = [pyarrow.field(label, column.type) for (label, _), column in zip(plain, columns, strict=True)]
    if library_of(frame) == "geopandas":
        shapes = _converted(frame.geometry, crs, name)
        # Points go much faster as plain coordinates.
        is_plain = name == "positions" and len(shapes) > 0 and bool((shapes.geom_type == "Point").all())
        encoding = "geoarrow" if is_plain else "WKB"
        geometry = pyarrow.table(shapes.to_frame(frame.geometry.name).to_arrow(index=False, geometry_encoding=encoding))
        fields.append(geometry.field(0))
        columns.append(geometry.column(0))
    return pyarrow.Table.from_arrays(columns, schema=pyarrow.schema(fields))


def as_stream(table: Any, crs: Any, name: str) -> Any:
    """Gives something with `__arrow_c_stream__`. A GeoDataFrame is converted to `crs`, unless that is `None`."""
    import pyarrow

    library = library_of(table)
    if library in ("pandas", "geopandas"):
        return _from_pandas(table, crs, name)
    if library == "polars":
        import polars

        # Its own stream would first join all chunks, and an older level of Arrow would copy all text.
        levels = getattr(polars, "CompatLevel", None)
        return table.lazy().collect().to_arrow(**({"compat_level": levels.newest()} if levels else {}))
    if hasattr(table, "__arrow_c_stream__"):
        return table
    if hasattr(table, "__arrow_c_array__"):
        return pyarrow.table(table)
    raise TypeError(f"{name} must be a path, a list of paths or a table, and not {type(table).__name__}")


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
    return value


def as_file_of_zones(table: Any, crs: Any) -> bytes:
    """Durations and filters are spelt as a file of zones has them."""
    import pyarrow

    table = pyarrow.table(as_stream(table, crs, "queries"))
    for index, field in enumerate(table.schema):
        is_filter = field.name.lower() == "where" and pyarrow.types.is_struct(field.type)
        if is_filter or pyarrow.types.is_duration(field.type):
            texts = [_as_text(_without_nulls(value)) for value in table.column(index).to_pylist()]
            table = table.set_column(index, field.name, pyarrow.array(texts, pyarrow.string()))
    buffer = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_file(buffer, table.schema) as writer:
        writer.write_table(table.unify_dictionaries())
    return bytes(buffer.getvalue())
