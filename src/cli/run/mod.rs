//! `rangewatch run`
//!
//! A source thread cuts the input into chunks, which the workers decode. A driver thread takes them in order and
//! cuts epochs for the workers. The main thread writes the events. Every queue between them is bounded.

mod args;
mod command;
mod disorder;
mod driver;
mod hints;
mod intake;
mod order;
mod source;
mod stats;

pub(super) use args::Args;
pub(super) use command::{create, execute, serve_metrics};
pub(super) use hints::Hints;
pub(super) use intake::{Arrival, Intake};
pub(super) use order::FileSorter;
pub(super) use source::Source;
pub(super) use stats::{InputCounts, write_losses};
