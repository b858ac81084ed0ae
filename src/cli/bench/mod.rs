//! `rangewatch bench`

mod cluster;
mod rounds;
mod saturation;

use super::{Usage, options, say};
use crate::dssp::MAX_SHARDS;
use crate::lab::bench::experiments::{Case, median};
use crate::lab::bench::targets::Local;
use crate::lab::bench::{baseline, papers::PAPERS};
use crate::lab::{Workload, WorkloadOptions, chart};
use crate::model::Block;
use anyhow::{Context, ensure};
use std::io::{self, Write};
use std::{fs, path::PathBuf, time::Instant};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Find the highest rate at which a bounded queue in front of the engine does not grow
    #[command(after_help = "Example:\n  rangewatch bench saturation --objects 100000 --chart saturation.svg")]
    Saturation(Box<saturation::Args>),
    /// Time the rounds of a workload, in each of which every object reports
    #[command(after_help = "Example:\n  rangewatch bench rounds --pipeline mcq-mr --kinds each --radius 20")]
    Rounds(Box<rounds::Args>),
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

/// What is measured in this process.
#[derive(clap::Args)]
struct Engine {
    /// A built-in pipeline, or a pipeline file
    #[arg(long, value_name = "NAME|FILE", default_value = crate::schemes::DEFAULT_PIPELINE)]
    pipeline: String,
    /// Worker threads [default: the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_SHARDS as i64))]
    workers: Option<u16>,
}

impl Engine {
    /// Fails if the pipeline cannot answer the workload's queries.
    fn start(&self, options: &WorkloadOptions, workload: &Workload) -> anyhow::Result<Local> {
        let (topology, mut queries) = (options::pipeline(&self.pipeline)?, Block::default());
        let abilities = topology.abilities();
        workload.register(&mut queries);
        queries
            .queries()
            .flat_map(|query| query.features())
            .try_for_each(|feature| abilities.check(feature))
            .map_err(Usage)?;
        Local::start(&topology, &options.settings(), options::workers(self.workers))
    }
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
        Command::Saturation(args) => saturation::execute(&args),
        Command::Rounds(args) => rounds::execute(&args),
        Command::Baseline(Scale { scale }) => race(scale),
        Command::Paper(args) => paper(&args),
        Command::Cluster(args) => cluster::execute(&args),
        Command::Footprint { pipeline, settings, scale } => {
            Ok(writeln!(io::stdout(), "{}", Case::new(&pipeline, &settings, scale)?.footprint()?)?)
        }
    }
}

/// Each figure is the median of three runs, on reports that are in memory already.
fn race(scale: f64) -> anyhow::Result<()> {
    let workload = "size=50000 objects=500000 queries=10000 radius=100 placement=gaussian speed=15 rounds=12";
    let case = Case::new("dis", workload, scale)?;
    let (events, reports) = (
        case.replay().0.rows().len() as u64,
        case.blocks.iter().map(|block| block.len() - block.controls().len()).sum::<usize>(),
    );
    let loop_seconds = median(|| {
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
        line(name, median(|| case.wall_seconds(0, case.blocks.len()))?)?;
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
