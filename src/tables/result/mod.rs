//! A finished table, and the ways in which it is written.

mod columns;
mod table;
mod totals;

pub(crate) use table::Table;
pub(super) use totals::{Total, sum_up};
