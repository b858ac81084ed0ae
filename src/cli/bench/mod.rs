//! `rangewatch bench`. The benchmarks themselves are in `lab::bench`.

mod cluster;
mod command;
mod fleets;
#[cfg(feature = "kafka")]
mod kafka;
mod options;
mod paper;
mod rounds;
mod saturation;

pub(super) use command::{Command, execute};
