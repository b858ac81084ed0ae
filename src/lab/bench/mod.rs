//! Benchmarks: the rate at which the engine saturates, the time of a round, a baseline, lopsided fleets, the
//! scaling of a cluster, and the papers' experiments.

pub(crate) mod baseline;
pub(crate) mod case;
pub(crate) mod cluster;
mod experiments;
pub(crate) mod failover;
pub(crate) mod fleets;
pub(crate) mod history;
#[cfg(feature = "kafka")]
pub(crate) mod kafka;
pub(crate) mod papers;
pub(crate) mod requests;
mod resources;
pub(crate) mod rounds;
pub(crate) mod rtree_loop;
pub(crate) mod saturation;
mod server;
pub(crate) mod targets;
#[cfg(test)]
mod tests;
