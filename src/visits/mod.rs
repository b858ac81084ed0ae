//! Stays: each enter paired with its exit. They become a table, totals, or a page.

mod objects;
mod page;
mod recorder;
mod stay;
mod table;
mod totals;

pub(crate) use page::html_page;
pub(crate) use recorder::VisitsRecorder;
pub(crate) use table::StayTable;
pub(crate) use totals::{Grouping, TotalsTable};
