//! `rangewatch bench rounds`

use super::options::LocalOptions;
use crate::lab::bench::rounds::time_rounds;
use crate::lab::{Workload, WorkloadOptions};
use crate::model::Block;
use std::io::{self, Write};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// How often every object reports
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(2..))]
    rounds: u32,
    #[command(flatten)]
    engine: LocalOptions,
    #[command(flatten)]
    workload: WorkloadOptions,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let workload = Workload::new(&args.workload)?;
    let mut queries = Block::default();
    workload.push_queries(&mut queries);
    let mut target = args.engine.start(&args.workload, &queries)?;
    let times = time_rounds(&mut target, workload, queries, args.rounds)?;
    Ok(write!(io::stdout(), "{times}")?)
}
