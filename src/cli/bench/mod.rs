//! `rangewatch bench`

mod cluster;

use super::{Usage, options, say};
use crate::dssp::{MAX_SHARDS, Settings};
use crate::lab::bench::experiments::Case;
use crate::lab::bench::saturation::{Harness, Load, Target, Trial};
use crate::lab::bench::targets::{Local, Remote};
use crate::lab::bench::{baseline, papers::PAPERS};
use crate::lab::{Workload, WorkloadOptions, chart};
use crate::model::parse_duration;
use anyhow::{Context, ensure};
use std::io::{self, Write};
use std::{fs, net::SocketAddr, path::PathBuf, time::Duration, time::Instant};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Find the highest rate at which a bounded queue in front of the engine does not grow
    #[command(after_help = "Example:\n  rangewatch bench saturation --objects 100000 --chart saturation.svg")]
    Saturation(Box<Saturation>),
    /// Race the engine against a single-threaded R-tree loop
    #[command(after_help = "Example:\n  rangewatch bench baseline")]
    Baseline(Scale),
    /// Repeat a paper's main comparisons
    #[command(after_help = "Example:\n  rangewatch bench paper plu --charts charts")]
    Paper(Paper),
    /// Show how memory and CPU time fall as a cluster gets more processes
    #[command(after_help = "Example:\n  rangewatch bench cluster --nats nats://127.0.0.1:4222")]
    Cluster(Box<cluster::Args>),
    /// Print the bytes that an index takes for each object. `paper` runs this, since it needs a fresh process
    #[command(hide = true)]
    Footprint { pipeline: String, settings: String, scale: f64 },
}

#[derive(clap::Args)]
#[command(mut_arg("objects", |arg| arg.default_value("1000000")), mut_arg("queries", |arg| arg.default_value("10000")))]
#[command(mut_arg("timing", |arg| arg.default_value("feed")), mut_arg("radius", |arg| arg.default_value("100")))]
#[command(mut_arg("size", |arg| arg.default_value("50000")))]
pub(super) struct Saturation {
    /// What is offered
    #[arg(long, default_value = "reports")]
    load: Load,
    /// Try this one rate, a second, and do not search
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long each rate is offered
    #[arg(long, value_name = "DURATION", default_value = "1500ms", value_parser = parse_duration)]
    duration: Duration,
    /// A built-in pipeline, or a pipeline file
    #[arg(long, value_name = "NAME|FILE", default_value = crate::schemes::DEFAULT_PIPELINE, conflicts_with = "connect")]
    pipeline: String,
    /// Worker threads [default: the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_SHARDS as i64), conflicts_with = "connect")]
    workers: Option<u16>,
    /// Offer the load to a running server, which keeps the objects and queries, with a subscriber attached
    #[arg(long, value_name = "ADDR", value_parser = crate::server::parse_address)]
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

#[derive(clap::Args)]
pub(super) struct Scale {
    /// Multiply the number of objects by this
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = parse_scale)]
    scale: f64,
}

fn parse_scale(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|scale| (1e-4..=100.0).contains(scale))
        .ok_or_else(|| "expected a number from 0.0001 to 100".into())
}

#[derive(clap::Args)]
pub(super) struct Paper {
    #[arg(value_parser = PAPERS.map(|paper| paper.name))]
    name: String,
    /// Write an SVG chart of each table to this folder
    #[arg(long, value_name = "DIR")]
    charts: Option<PathBuf>,
    #[command(flatten)]
    scale: Scale,
}

pub(super) fn execute(command: Command) -> anyhow::Result<()> {
    if cfg!(debug_assertions) {
        say("warning: this is a debug build, so its times mean little; build with --release");
    }
    match command {
        Command::Saturation(args) => saturation(&args),
        Command::Baseline(Scale { scale }) => race(scale),
        Command::Paper(args) => paper(&args),
        Command::Cluster(args) => cluster::execute(&args),
        Command::Footprint { pipeline, settings, scale } => {
            Ok(writeln!(io::stdout(), "{}", Case::new(&pipeline, &settings, scale)?.footprint()?)?)
        }
    }
}

fn saturation(args: &Saturation) -> anyhow::Result<()> {
    let settings = Settings {
        space: args.workload.space,
        max_speed: Some(args.workload.speed.max(1e-9) * 1.001),
        ..Settings::default()
    };
    let (workload, mut queries) = (Workload::new(&args.workload)?, crate::model::Block::default());
    let mut target: Box<dyn Target> = match args.connect {
        Some(address) => Box::new(Remote::connect(
            address,
            options::read_token(args.token_file.as_deref())?.as_deref(),
            settings.space,
        )?),
        None => {
            let topology = options::pipeline(&args.pipeline)?;
            workload.register(&mut queries);
            queries
                .queries()
                .flat_map(|query| query.features())
                .try_for_each(|feature| topology.abilities().check(feature))
                .map_err(Usage)?;
            Box::new(Local::start(&topology, &settings, options::workers(args.workers))?)
        }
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

/// Each figure is the median of three runs, on reports that are in memory already.
fn race(scale: f64) -> anyhow::Result<()> {
    let workload = "size=50000 objects=500000 queries=10000 radius=100 placement=gaussian speed=15 rounds=12";
    let median = |run: &dyn Fn() -> anyhow::Result<f64>| {
        let mut seconds = [run()?, run()?, run()?];
        seconds.sort_unstable_by(f64::total_cmp);
        anyhow::Ok(seconds[1])
    };
    let case = Case::new("dis", workload, scale)?;
    let (events, reports) = (
        case.replay().0.rows().len() as u64,
        case.blocks.iter().map(|block| block.len() - block.controls().len()).sum::<usize>(),
    );
    let loop_seconds = median(&|| {
        let started = Instant::now();
        ensure!(baseline::count_events(&case.blocks) == events, "the baseline and the engine disagree");
        Ok(started.elapsed().as_secs_f64())
    })?;
    let line = |name: &str, seconds: f64| {
        writeln!(
            io::stdout(),
            "| {name} | {} | {:.1} |",
            chart::brief(reports as f64 / seconds),
            loop_seconds / seconds
        )
    };
    writeln!(
        io::stdout(),
        "{reports} reports and {events} events\n\n| | reports/s | times the loop |\n| --- | ---: | ---: |"
    )?;
    line("R-tree loop, one thread", loop_seconds)?;
    let all = format!("workers={}", options::workers(None));
    let listed = format!("{all} pe.lazy_lists=false");
    for (name, settings) in [
        ("one worker", ""),
        ("all cores", &all),
        ("all cores, object lists", &listed),
        ("all cores, object lists, portable code", &format!("{listed} pe.vector_kernels=false")),
        ("all cores, object lists, VR-tree", &format!("{listed} pe.index='vr-tree'")),
    ] {
        let case = Case::new("dis", &format!("{workload} {settings}"), scale)?;
        line(name, median(&|| case.wall_seconds(0, case.blocks.len()))?)?;
    }
    Ok(())
}

fn paper(Paper { name, charts, scale: Scale { scale } }: &Paper) -> anyhow::Result<()> {
    let paper = PAPERS.into_iter().find(|paper| paper.name == name).context("no such paper")?;
    charts.iter().try_for_each(fs::create_dir_all).context("cannot make the folder of --charts")?;
    let factor =
        if *scale == 1.0 { String::new() } else { format!(" The numbers of objects are multiplied by {scale}.") };
    writeln!(io::stdout(), "Setup: {}{factor}", paper.scaling)?;
    let mut number = 0;
    for experiment in paper.experiments {
        for (table, chart) in experiment.run(paper.settings, *scale)? {
            number += 1;
            write!(io::stdout(), "\n{table}")?;
            charts.iter().try_for_each(|folder| fs::write(folder.join(format!("{name}-{number}.svg")), &chart))?;
        }
    }
    Ok(())
}
