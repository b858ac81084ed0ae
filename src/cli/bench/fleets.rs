//! `rangewatch bench fleets`

use super::options::{LocalOptions, ScaleOptions};
use crate::cli::options;
use crate::lab::{FLEETS, bench::fleets::FleetBench};
use clap::builder::PossibleValue;
use std::{io, path::PathBuf};

#[derive(clap::Args)]
#[command(mut_arg("scale", |arg| arg.help("Multiply the numbers of objects, reports and queries, and the area, by this")))]
pub(in crate::cli) struct Args {
    /// The fleets to run after the even one [default: all]
    #[arg(value_name = "NAME", value_parser = FLEETS.map(|fleet| PossibleValue::new(fleet.name).help(fleet.about)))]
    names: Vec<String>,
    #[command(flatten)]
    engine: LocalOptions,
    #[command(flatten)]
    scale: ScaleOptions,
    /// The same seed and scale give the same files
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Leave each fleet in this folder, for `run NAME.ndjson --queries NAME.queries.ndjson`
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    // A faulty pipeline is refused before any file is written.
    options::pipeline(&args.engine.pipeline)?;
    let bench = FleetBench {
        pipeline: &args.engine.pipeline,
        workers: options::workers(args.engine.workers),
        scale: args.scale.scale,
        seed: args.seed,
        keep: args.keep.as_deref(),
    };
    bench.run(&args.names, &mut io::stdout())
}
