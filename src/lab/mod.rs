//! Simulated worlds: a town to look at, and workloads to measure with. Benchmarks and comparisons run on them.

pub(crate) mod bench;
pub(crate) mod chart;
pub(crate) mod compare;
mod projection;
mod roads;
mod town;
mod traveller;
mod workload;

pub(crate) use town::Town;
pub(crate) use workload::{FLEETS, Fleet, RecordFormat, Workload, WorkloadOptions};
