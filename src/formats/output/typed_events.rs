//! Events as the rows of a Parquet or an Arrow file. The columns are those of CSV.

use super::cell::{Cell, ColumnType};
use super::columnar::ColumnarWriter;
use super::encoder::OutputFormat;
use super::event::{ALL_FITS, EventView};
use crate::geometry::Space;
use crate::model::{EventKind, Id, Time};
use jiff::tz::TimeZone;
use serde_json::json;
use std::io;

pub(super) fn begin(format: OutputFormat, space: Space, has_extras: bool) -> io::Result<ColumnarWriter> {
    use ColumnType::{Ids, Number, Text, Time};
    let [x, y] = space.axes();
    let mut columns = vec![("t", Time), ("event", Text), ("query", Text), ("focal", Text), ("object", Text)];
    columns.extend([(x, Number), (y, Number), ("reason", Text), ("since", Time), ("objects", Ids)]);
    if has_extras {
        columns.extend([("meta", Text), ("attrs", Text)]);
    }
    columns.push(("seen", Time));
    ColumnarWriter::new(format, &columns, &TimeZone::UTC)
}

pub(super) fn write_event(
    event: &EventView,
    has_extras: bool,
    writer: &mut ColumnarWriter,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    fn id(id: &Id) -> Cell<'_> {
        if id.is_empty() { Cell::Empty } else { Cell::Text(id.as_str()) }
    }
    let EventView { batch, row, .. } = *event;
    let time = |t: Option<Time>| t.map_or(Cell::Empty, Cell::Time);
    let coordinate = |value: f64| if value.is_nan() { Cell::Empty } else { Cell::Number(value) };
    let extras = batch.extras(row);
    let attrs = extras.and_then(|extras| extras.attrs.as_ref());
    let attrs = attrs.map(|attrs| serde_json::to_string(&attrs.as_map()).expect(ALL_FITS));
    let mut cells = [
        time(row.t.known()),
        Cell::Text(row.kind.name()),
        id(&row.query),
        id(&row.focal),
        id(&row.object),
        coordinate(row.at.x),
        coordinate(row.at.y),
        row.reason.map_or(Cell::Empty, |reason| Cell::Text(reason.name())),
        time(batch.since(row)),
        if row.kind == EventKind::Nearest { Cell::Json(json!(batch.objects(row))) } else { Cell::Empty },
        extras.and_then(|extras| extras.meta.as_ref()).map_or(Cell::Empty, |meta| Cell::Text(meta.as_json())),
        attrs.as_deref().map_or(Cell::Empty, Cell::Text),
        time(batch.seen(row)),
    ];
    // The writer takes as many cells as it has columns.
    if !has_extras {
        cells[10..].rotate_right(1);
    }
    writer.push_row(&cells, out)
}
