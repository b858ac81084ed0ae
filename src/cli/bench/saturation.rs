//! `rangewatch bench saturation`

use super::Engine;
use crate::cli::{options::read_token, say};
use crate::lab::bench::saturation::{Harness, Load, Target, Trial};
use crate::lab::bench::targets::Remote;
use crate::lab::{Workload, WorkloadOptions, chart};
use crate::model::parse_duration;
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
    engine: Engine,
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
    let mut target: Box<dyn Target> = match args.connect {
        Some(address) => {
            Box::new(Remote::connect(address, read_token(args.token_file.as_deref())?.as_deref(), args.workload.space)?)
        }
        None => Box::new(args.engine.start(&args.workload, &workload)?),
    };
    let mut harness = Harness { target: &mut *target, workload, load: args.load, duration: args.duration };
    harness.warm_up(args.workload.objects as usize)?;
    let (unit, first_rate) = if args.load == Load::Reports { ("objects", 125_000.0) } else { ("queries", 5_000.0) };
    let describe = |Trial { rate, is_sustained, greatest_queue, latency: [median, p99, _] }: &Trial| {
        let verdict = if *is_sustained { "held" } else { "not held" };
        format!(
            "{rate} {unit}/s {verdict}: queue up to {greatest_queue}, latency {:.1} ms median, {:.1} ms at the 99th percentile",
            1e3 * median,
            1e3 * p99
        )
    };
    let trials = match args.rate {
        Some(rate) => vec![harness.trial(rate.into())?],
        None => harness.search(first_rate, |trial| say(describe(trial)))?,
    };
    if let Some(path) = &args.chart {
        let (labels, axis): (Vec<String>, _) =
            (trials.iter().map(|trial| chart::brief(trial.rate)).collect(), format!("{unit} offered a second"));
        let series = |name: &str, value: fn(&Trial) -> f64| (name.to_owned(), trials.iter().map(value).collect());
        let latencies = [
            series("median", |trial| 1e3 * trial.latency[0]),
            series("99th percentile", |trial| 1e3 * trial.latency[1]),
        ];
        let depths = [series("greatest depth", |trial| trial.greatest_queue as f64)];
        let charts = [
            chart::lines("Records in the queue", &axis, &labels, &depths),
            chart::lines("Latency, ms", &axis, &labels, &latencies),
        ];
        fs::write(path, chart::stacked(charts)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let best = trials.iter().rfind(|trial| trial.is_sustained);
    let summary = serde_json::json!({
        format!("{unit}_per_second"): best.map_or(0.0, |trial| trial.rate),
        "objects": args.workload.objects,
        "queries": args.workload.queries,
        "trials": trials,
    });
    Ok(writeln!(
        io::stdout(),
        "{}",
        if args.json { summary.to_string() } else { describe(best.unwrap_or(&trials[0])) }
    )?)
}
