//! `rangewatch bench cluster`

use crate::lab::WorkloadOptions;
use crate::lab::bench::cluster::ClusterBench;
use std::io;

#[derive(clap::Args)]
#[command(mut_arg("objects", |arg| arg.default_value("20000000")), mut_arg("queries", |arg| arg.default_value("1000")))]
#[command(mut_arg("size", |arg| arg.default_value("200000")))]
pub(in crate::cli) struct Args {
    /// A NATS server with JetStream. The benchmark makes streams of its own there, and deletes them
    #[arg(long, value_name = "URL")]
    nats: String,
    /// The numbers of processes to try
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "1,2,4")]
    processes: Vec<usize>,
    /// How often every object reports
    #[arg(long, value_name = "N", default_value_t = 1)]
    rounds: usize,
    #[command(flatten)]
    workload: WorkloadOptions,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let bench = ClusterBench { nats: &args.nats, workload: &args.workload, rounds: args.rounds };
    bench.run(&args.processes, &mut io::stdout())
}
