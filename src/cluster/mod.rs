//! The pipeline on several machines. `docs/cluster.md` describes it for its users.
//!
//! Work goes in *rounds*. The scheduler, in the first process, names a range of input messages, and each worker
//! fetches and decodes a part of it. The workers exchange the rows by object, run the PEs, exchange the events by
//! query, and publish them. Events depend on nothing but the input, so a replay can tell which are out already.

mod checkpoints;
mod config;
mod feeder;
mod input_mark;
mod meeting;
mod nats_io;
mod partition;
mod peers;
mod publisher;
mod retry;
mod run;
mod scheduler;
mod stalls;
mod state;
mod streams;
mod worker;

pub(crate) use config::Config;
pub(crate) use feeder::Feeder;
pub(crate) use run::run;
pub(crate) use streams::Streams;
