//! The typed rows that every format gives, for reports and for zones alike.

mod flat;
mod header;
mod table;

pub(super) use flat::FlatRecord;
pub(super) use header::{HEADER_LINES, Header, ROWS_BELOW, has_position_names};
pub(super) use table::{Row, Table, path_fields};
