//! `rangewatch run`
//!
//! A source thread cuts the input into chunks, which the workers decode. A driver thread takes them in order and
//! cuts epochs for the workers. The main thread writes the events. Every queue between them is bounded.

mod driver;
mod hints;
mod source;
mod stats;

use super::options::{EngineOptions, Limit};
use crate::dssp::{Counters, Role, Sequencer};
use crate::formats::{Encoder, InputOptions, OutputOptions, RejectLog};
use crate::runtime::{Sink, Workers};
use anyhow::{Context, anyhow, bail};
use driver::Driver;
use source::Source;
use stats::Stats;
use std::{fs::File, io, io::Write, path::PathBuf, thread, time::Instant};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Files of locations, read in turn. None, or -, is stdin
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// On a pipe, end the open step after this long without input
    #[arg(long, value_name = "DURATION|off", default_value = "250ms")]
    linger: Limit,
    /// Refuse a record that is dated further than this past the machine's time
    #[arg(long, value_name = "DURATION|off", default_value = "1d")]
    max_ahead: Limit,
    /// Stop at the first bad record
    #[arg(long)]
    strict: bool,
    /// Keep every bad record in this file
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// Write the run's counts to this file, as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Serve Prometheus metrics here while the run lasts. It has no token
    #[arg(long, value_name = "ADDR", value_parser = crate::server::parse_address)]
    metrics: Option<std::net::SocketAddr>,
    #[command(flatten)]
    engine: EngineOptions,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
    #[command(flatten, next_help_heading = "Output")]
    output: OutputOptions,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let started = Instant::now();
    let plan = args.engine.plan(&args.input, args.max_ahead.0)?;
    let source = Source::new(&args.files, args.input.clone(), plan.context)?;
    for written in args.stats.iter().chain(&args.rejects) {
        let is_read =
            |read: &PathBuf| read.canonicalize().ok().is_some_and(|read| written.canonicalize().ok() == Some(read));
        if written.is_file() && args.files.iter().chain(&args.engine.queries).any(is_read) {
            bail!(super::Usage(format!("{} is an input, and would be overwritten", written.display())));
        }
    }
    let create = |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
    let stats_file = args.stats.as_ref().map(create).transpose()?;
    let rejects = RejectLog::new(args.rejects.as_deref()).context("cannot write the file of --rejects")?;

    let metrics = args
        .metrics
        .map(|address| crate::server::serve_metrics(address, || Ok(())))
        .transpose()
        .context("cannot listen on --metrics")?;
    metrics.iter().for_each(|(address, _)| super::say(format_args!("note: metrics are at http://{address}/metrics")));
    let has_devices = plan.topology.has(Role::Devices);
    let (workers, outputs) = Workers::start(&plan.topology, &plan.settings, plan.workers)?;
    let progress = source.progress();
    let chunks = source.start(workers.pool(), plan.workers)?;
    let driver = Driver::new(&args, has_devices, workers, Sequencer::new(&plan.settings), rejects, progress.clone());
    let driver = thread::Builder::new().name("driver".into()).spawn(move || driver.run(plan.queries, chunks))?;

    let mut sink = Sink::new(Encoder::new(&args.output, plan.settings.space), io::stdout().lock());
    let (mut counters, mut outputs) = (Counters::default(), outputs);
    let written = outputs.try_for_each(|output| {
        let output = output?;
        counters += &output.counters;
        output.counters.publish();
        sink.write(&output).context("cannot write the events")
    });
    progress.finish_and_clear();
    // After a failure the driver may be waiting for input that never comes, so it is left to end with the process.
    written?;
    let events = sink.finish().context("cannot write the events")?;
    let (intake, outcome) = driver.join().map_err(|_| anyhow!("internal error while reading the input"))?;

    let stats = Stats::new(&intake, &counters, has_devices, events, started.elapsed());
    if let Some(mut file) = stats_file {
        writeln!(file, "{}", serde_json::to_string(&stats)?).context("cannot write the file of --stats")?;
    }
    outcome?;
    intake.hints.after_run(&stats).for_each(|hint| super::say(format_args!("note: {hint}")));
    super::say(&stats);
    if intake.records == 0 {
        bail!("the input held no usable record");
    }
    // Freeing millions of objects would only delay the exit.
    std::mem::forget(outputs);
    Ok(())
}
