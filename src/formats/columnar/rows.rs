//! The rows of a batch.

use super::column::Column;
use super::geoarrow::shape;
use super::plain::PlainColumns;
use super::schema::TableSchema;
use crate::formats::decoding::{Decoder, Item, Payload, Visitor};
use crate::formats::fields::TypedCell;
use crate::formats::roles::Reading;
use crate::formats::rows::Row;
use crate::model::Time;
use arrow_array::{Array, RecordBatch};
use std::sync::Arc;

pub(super) struct TableRows {
    pub batch: RecordBatch,
    pub schema: Arc<TableSchema>,
    /// The top-level columns that the batch has, unless it has all.
    pub roots: Option<Arc<[usize]>>,
}

/// A batch's columns. Those that were left unread are `None`.
type Columns<'a> = Vec<Option<Column<'a>>>;

#[inline(always)]
fn cell<'a>(columns: &Columns<'a>, field: usize, row: usize) -> TypedCell<'a> {
    columns[field].as_ref().map_or(TypedCell::Absent, |column| column.cell(row))
}

impl TableRows {
    /// The top-level column that holds a field, unless it was left unread.
    fn root_of(&self, field: usize) -> Option<&dyn Array> {
        let root = self.schema.paths[field][0];
        let index = self.roots.as_ref().map_or(Some(root), |roots| roots.binary_search(&root).ok())?;
        Some(self.batch.column(index))
    }

    fn column(&self, field: usize) -> Option<Column<'_>> {
        let (schema, array) = (&self.schema, self.root_of(field)?);
        let column = Column::new(array, &schema.paths[field][1..]);
        Some(match schema.encoding.filter(|_| schema.table.geometry.as_ref().is_some_and(|(own, _)| *own == field)) {
            Some(encoding) => column.map(move |row, _| shape(encoding, array, row).unwrap_or(TypedCell::Absent)),
            None if schema.utc_roots.contains(&schema.paths[field][0]) => column
                .map(|_, cell| if let TypedCell::Civil(micros) = cell { TypedCell::Instant(micros) } else { cell }),
            None => column,
        })
    }

    fn columns(&self) -> Columns<'_> {
        (0..self.schema.paths.len()).map(|field| self.column(field)).collect()
    }

    /// `cells` is only room to work in.
    fn visit_row<'a>(
        &self,
        columns: &Columns<'a>,
        row: usize,
        cells: &mut Vec<TypedCell<'a>>,
        visitor: Visitor,
    ) -> bool {
        cells.clear();
        cells.extend((0..columns.len()).map(|field| cell(columns, field, row)));
        visitor(row as u64 + 1, Item::Row(Row { table: &self.schema.table, cells }), b"")
    }

    /// The reading, the field of the time and the columns, if the fast path can read them.
    fn plain_columns(&self, decoder: &mut Decoder) -> Option<(Arc<Reading>, usize, PlainColumns<'_>)> {
        decoder.settings.reading.as_ref()?;
        let reading = decoder.reading_for(Row { table: &self.schema.table, cells: &[] }).ok()?;
        let [id, t, x, y] = reading.plain_fields(&decoder.settings.options)?;
        let column = |field: Option<usize>| self.root_of(field?);
        let columns = PlainColumns::new([column(id)?, column(t)?, column(x)?, column(y)?])?;
        (reading.skip_fields.is_empty() && reading.marks.is_empty()).then_some((reading, t?, columns))
    }
}

impl Payload for TableRows {
    fn visit(&self, visitor: Visitor) -> u64 {
        let (columns, mut cells) = (self.columns(), Vec::new());
        (0..self.batch.num_rows()).take_while(|&row| self.visit_row(&columns, row, &mut cells, visitor)).count() as u64
    }

    fn decode(&self, decoder: &mut Decoder) {
        let (plain, columns, mut cells) = (self.plain_columns(decoder), self.columns(), Vec::new());
        let mut last_time = None;
        for row in 0..self.batch.num_rows() {
            let is_done =
                plain.as_ref().is_some_and(|plain| decoder.plain_row(plain, &columns, row, &mut last_time).is_some());
            if !is_done
                && !self.visit_row(&columns, row, &mut cells, &mut |line, item, raw| decoder.take(line, item, raw))
            {
                break;
            }
        }
        decoder.decoded.lines = self.batch.num_rows() as u64;
    }

    fn size(&self) -> usize {
        32 * self.batch.num_rows()
    }
}

impl Decoder<'_> {
    /// `None` if anything is unusual. The general path then decides.
    #[inline(always)]
    fn plain_row(
        &mut self,
        (reading, time, plain): &(Arc<Reading>, usize, PlainColumns),
        columns: &Columns,
        row: usize,
        last: &mut Option<(u64, Time)>,
    ) -> Option<()> {
        let t = match *last {
            Some((bits, t)) if bits == plain.time_bits[row] => t,
            _ => {
                last.insert((plain.time_bits[row], self.times.read(&cell(columns, *time, row), &reading.time).ok()?)).1
            }
        };
        let (id, at) = plain.report(row)?;
        if self.push_position(id, t, at, None).ok()? {
            for (field, name) in &reading.attrs {
                if let Some(value) = cell(columns, *field, row).attribute(false) {
                    self.block.push_attr(name.clone(), value);
                }
            }
        }
        Some(())
    }
}
