//! Seeded streams of positions and queries, of any length, made faster than an engine can take them.

mod fleets;
mod format;
mod generator;
mod objects;
mod options;
mod queries;
mod sampler;
#[cfg(test)]
mod tests;

pub(crate) use fleets::{FLEETS, Fleet};
pub(crate) use format::RecordFormat;
pub(crate) use generator::Workload;
pub(crate) use options::WorkloadOptions;
