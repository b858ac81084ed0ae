//! `rangewatch run`
//!
//! A source thread cuts the input into chunks, which the workers decode. A driver thread takes them in order and
//! cuts epochs for the workers. The main thread writes the events. Every queue between them is bounded.

mod args;
mod command;
mod disorder;
mod driver;
mod hints;
mod order;
mod repeats;
mod source;
mod stats;

pub(super) use args::Args;
pub(super) use command::{Consumer, create, execute, run_into};
pub(super) use driver::EpochRows;
pub(super) use order::FileSorter;
