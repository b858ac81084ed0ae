//! The first rows of an input, from which its reading is found.

use super::reading::Reading;
use super::survey::Refusal;
use crate::formats::fields::{DateOrders, TypedCell};
use crate::formats::options::{Context, Delivery, InputOptions};
use crate::formats::rows::{Row, Table};

/// The sample ends with this many rows, or once this many records or bytes of any kind have passed.
const MAX_ROWS: usize = 1000;
const MAX_RECORDS: usize = 4000;
const MAX_BYTES: u64 = 8 << 20;
/// The records of JSON add new keys to it up to this many.
const MAX_KEYS: usize = 256;

/// Goes on through an input until a date shows whether the day comes first.
pub(crate) struct DateSearch {
    pub field: String,
    pub orders: DateOrders,
    /// The first date that the orders disagreed on.
    pub ambiguous: Option<String>,
}

pub(crate) struct Sample {
    delivery: Delivery,
    /// For JSON it has the keys of all records.
    table: Option<Table>,
    rows: Vec<Vec<TypedCell<'static>>>,
    records: usize,
    bytes: u64,
    is_closed: bool,
    /// While this is set, rows go to it and are not kept.
    pub dates: Option<DateSearch>,
}

impl Sample {
    pub fn new(delivery: Delivery) -> Sample {
        Sample { delivery, table: None, rows: Vec::new(), records: 0, bytes: 0, is_closed: false, dates: None }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_of_records(&self) -> bool {
        self.table.as_ref().is_none_or(|table| table.hints.is_record)
    }

    pub fn is_full(&self) -> bool {
        match &self.dates {
            Some(search) => !search.orders.is_open(),
            None => self.is_closed || self.len() >= MAX_ROWS || self.records >= MAX_RECORDS || self.bytes >= MAX_BYTES,
        }
    }

    /// Counts a record of any kind towards the limits.
    pub fn count_record(&mut self, bytes: usize) {
        self.records += 1;
        self.bytes += bytes as u64;
    }

    /// Ends the sample, because the input has shown that it leaves nothing to guess.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// Whether reports under rangewatch's own names are taken at their word. A file is sampled all the same, since
    /// that costs it little, while a server would pay for it with every request.
    pub fn trusts_own_names(&self) -> bool {
        self.delivery != Delivery::File && self.dates.is_none()
    }

    pub fn add(&mut self, row: Row) {
        if let Some(search) = &mut self.dates {
            if let Some(text) = row.table.index_of(&search.field).and_then(|field| row.cell(field).as_str())
                && search.orders.narrow(text) == Some(true)
            {
                search.ambiguous.get_or_insert_with(|| text.into());
            }
            return;
        }
        let table = self.table.get_or_insert_with(|| Table { constants: Vec::new(), ..row.table.clone() });
        let mut cells = vec![TypedCell::Absent; table.names.len()];
        for (field, name) in row.table.names.iter().enumerate() {
            let cell = row.cell(field).to_static();
            self.bytes += cell.size();
            match if table.names.get(field) == Some(name) { Some(field) } else { table.index_of(name) } {
                Some(column) => cells[column] = cell,
                None if table.names.len() < MAX_KEYS => {
                    table.names.push(name.clone());
                    cells.push(cell);
                }
                None => {}
            }
        }
        self.rows.push(cells);
    }

    /// The reading that its first `count` rows show. `None` if it has no rows.
    pub fn judge(&self, count: usize, options: &InputOptions, context: &Context) -> Option<Result<Reading, Refusal>> {
        let mut table = self.table.clone()?;
        let rows = &self.rows[..count];
        // A record with a rare key is of another kind, and gets a reading of its own.
        for field in (0..table.names.len()).filter(|_| table.hints.is_record) {
            let has_it = |row: &&Vec<TypedCell>| row.get(field).is_some_and(|cell| *cell != TypedCell::Absent);
            if 2 * rows.iter().filter(has_it).count() < count {
                table.names[field].clear();
            }
        }
        Some(Reading::infer(&table, rows.iter().map(|cells| Row { table: &table, cells }).collect(), options, context))
    }
}
