//! Benchmarks: the rate at which the engine saturates, a baseline, and the papers' experiments.

pub(crate) mod baseline;
pub(crate) mod experiments;
pub(crate) mod papers;
pub(crate) mod saturation;
pub(crate) mod targets;
pub(crate) mod usage;
