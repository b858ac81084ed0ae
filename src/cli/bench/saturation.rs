//! `rangewatch bench saturation`

use super::options::LocalOptions;
use crate::cli::options::read_token;
use crate::lab::bench::saturation::{Harness, Load, Target, chart_of};
use crate::lab::bench::targets::Remote;
use crate::lab::{Workload, WorkloadOptions};
use crate::model::{Block, parse_duration};
use crate::process::say;
use anyhow::Context;
use std::io::{self, Write};
use std::{fs, net::SocketAddr, path::PathBuf, time::Duration};

#[derive(clap::Args)]
#[command(mut_arg("objects", |arg| arg.default_value("1000000")), mut_arg("queries", |arg| arg.default_value("10000")))]
#[command(mut_arg("timing", |arg| arg.default_value("feed")), mut_arg("radius", |arg| arg.default_value("100")))]
#[command(mut_arg("size", |arg| arg.default_value("50000")))]
pub(in crate::cli) struct Args {
    /// What is offered
    #[arg(long, default_value = "reports")]
    load: Load,
    /// Try this one rate, a second, and do not search
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long each rate is offered
    #[arg(long, value_name = "DURATION", default_value = "1500ms", value_parser = parse_duration)]
    duration: Duration,
    #[command(flatten)]
    engine: LocalOptions,
    /// Offer the load to a running server, which keeps the objects and queries, with a subscriber attached
    #[arg(long, value_name = "ADDR", value_parser = crate::server::parse_address, conflicts_with_all = ["pipeline", "workers"])]
    connect: Option<SocketAddr>,
    /// A file whose first line is the server's token
    #[arg(long, value_name = "FILE", requires = "connect")]
    token_file: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Write an SVG chart of queue depth and latency against the rate
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    #[command(flatten)]
    workload: WorkloadOptions,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let workload = Workload::new(&args.workload)?;
    let mut queries = Block::default();
    workload.push_queries(&mut queries);
    let mut target: Box<dyn Target> = match args.connect {
        Some(address) => {
            Box::new(Remote::connect(address, read_token(args.token_file.as_deref())?.as_deref(), args.workload.space)?)
        }
        None => Box::new(args.engine.start(&args.workload, &queries)?),
    };
    let mut harness = Harness { target: &mut *target, workload, load: args.load, duration: args.duration };
    harness.warm_up(queries)?;
    let trials = match args.rate {
        Some(rate) => vec![harness.trial(rate.into())?],
        None => harness.search(|trial| say(trial.describe(args.load)))?,
    };
    if let Some(path) = &args.chart {
        fs::write(path, chart_of(&trials, args.load)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let best = trials.iter().rfind(|trial| trial.is_sustained);
    if !args.json {
        return Ok(writeln!(io::stdout(), "{}", best.unwrap_or(&trials[0]).describe(args.load))?);
    }
    let summary = serde_json::json!({
        format!("{}_per_second", args.load.unit()): best.map_or(0.0, |trial| trial.rate),
        "objects": args.workload.objects,
        "queries": args.workload.queries,
        "trials": trials,
    });
    Ok(writeln!(io::stdout(), "{summary}")?)
}
