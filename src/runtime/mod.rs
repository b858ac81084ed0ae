//! The runtimes that host a pipeline's PEs.

mod actors;
mod inline;

pub(crate) use actors::{Failure, Outputs, Pending, Pool, Workers};
pub(crate) use inline::Inline;
