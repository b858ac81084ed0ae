//! `rangewatch visits`, `stops`, `trips` and `encounters`

mod args;
mod bar;
mod command;
mod output;

pub(super) use args::{Args, EncountersArgs, VisitsArgs};
pub(super) use command::execute;
#[cfg(feature = "columnar")]
pub(super) use command::make_table;
