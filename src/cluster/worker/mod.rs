//! One worker of a cluster. Its loop takes each round through three stages: input, compute and output.

mod compute;
mod event_loop;
mod input;
mod output;

pub(super) use event_loop::run;
