//! Rows that need not fit in memory: pages of them, the file that takes the pages beyond a budget, and a merge sort.

mod page;
mod sorter;
mod store;

pub(super) use page::{Page, Stored};
pub(super) use sorter::{Sortable, Sorted, Sorter};
pub(super) use store::{Kept, Store};
