//! The runtimes that host a pipeline's PEs.

mod actors;
mod dataflow;
mod inline;
mod metrics;
mod sink;

pub(crate) use actors::{Failure, Outputs, Pending, Pool, Workers};
pub(crate) use dataflow::{DataflowHost, ExchangeLane};
pub(crate) use inline::InlineRuntime;
pub(crate) use sink::Sink;
