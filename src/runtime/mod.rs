//! The runtimes that host a pipeline's PEs.

mod actors;
mod dataflow;
mod inline;
mod matcher;
mod metrics;
mod restore;
mod sink;

pub(crate) use actors::{Outputs, Pending, Pool, WorkerError, Workers};
pub(crate) use dataflow::{DataflowHost, ExchangeLane};
pub(crate) use inline::InlineRuntime;
pub(crate) use matcher::{OutputMatcher, Submitter};
pub(crate) use restore::RestorePoint;
pub(crate) use sink::Sink;
