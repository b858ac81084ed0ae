//! The runtimes that host a pipeline's PEs.

#[cfg(feature = "cli")]
mod dataflow;
mod inline;
#[cfg(feature = "cli")]
mod matcher;
#[cfg(feature = "cli")]
mod metrics;
#[cfg(feature = "cli")]
mod pool;
#[cfg(feature = "cli")]
mod restore;
#[cfg(feature = "cli")]
mod sink;
#[cfg(feature = "cli")]
mod workers;

#[cfg(feature = "cli")]
pub(crate) use dataflow::{DataflowHost, ExchangeLane};
pub(crate) use inline::InlineRuntime;
#[cfg(feature = "cli")]
pub(crate) use matcher::{OutputMatcher, Submitter};
#[cfg(feature = "cli")]
pub(crate) use pool::{Pending, Pool, WorkerError};
#[cfg(feature = "cli")]
pub(crate) use restore::RestorePoint;
#[cfg(feature = "cli")]
pub(crate) use sink::Sink;
#[cfg(feature = "cli")]
pub(crate) use workers::{Outputs, Workers};
