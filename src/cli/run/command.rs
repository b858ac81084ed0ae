//! Starts the threads of a run, hands on its events, and sums it up.

use super::args::Args;
use super::driver::{Driver, EpochRows};
use super::source::Source;
use super::stats::Stats;
use crate::cli::options::EngineSetup;
use crate::dssp::{Counters, Output, Role, Sequencer};
use crate::formats::{Encoder, OutputFormat, RejectLog};
use crate::process::{keep_freed_blocks, say};
use crate::runtime::{Sink, Workers};
use anyhow::{Context, anyhow, bail};
use std::io::{self, IsTerminal, Stdout, Write};
use std::{fs::File, path::Path, thread, time::Instant};

/// What becomes of a run's events.
pub(in crate::cli) trait Consumer {
    /// Takes the outcome of an epoch, with the records that it had.
    fn take(&mut self, rows: EpochRows, output: &mut Output) -> anyhow::Result<()>;

    /// Comes after the last epoch. The input `is_whole` unless reading it has failed.
    fn finish(self, is_whole: bool) -> anyhow::Result<()>;
}

impl Consumer for Sink<Stdout> {
    fn take(&mut self, _: EpochRows, output: &mut Output) -> anyhow::Result<()> {
        self.write(output).context("cannot write the events")
    }

    fn finish(self, _: bool) -> anyhow::Result<()> {
        Sink::finish(self).map(drop).context("cannot write the events")
    }
}

pub(in crate::cli) fn execute(args: Args) -> anyhow::Result<()> {
    run_into(&args, |setup| {
        let mut encoder = Encoder::new(&args.output, setup.settings.space);
        let mut queries = setup.queries.iter().flat_map(|block| block.queries());
        encoder.has_extra_columns |= queries.any(|query| query.options().has_extras());
        Ok(Sink::new(encoder, io::stdout()))
    })
}

pub(in crate::cli) fn create(path: &Path) -> anyhow::Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

/// Runs the input through the engine. The consumer is made once the flags and the queries have been found good.
pub(in crate::cli) fn run_into<C: Consumer>(
    args: &Args,
    consumer: impl FnOnce(&EngineSetup) -> anyhow::Result<C>,
) -> anyhow::Result<()> {
    let started = Instant::now();
    if args.output.output.is_some_and(OutputFormat::is_columnar) && io::stdout().is_terminal() {
        bail!("this --output is binary; send it to a file with > FILE");
    }
    let setup = args.engine.load(&args.input, args.max_ahead.0)?;
    let source = Source::new(&args.files, args.input.clone(), setup.context.clone())?;
    for written in args.stats.iter().chain(&args.rejects) {
        args.check_is_no_input(written)?;
    }
    let mut consumer = consumer(&setup)?;
    let stats_file = args.stats.as_deref().map(create).transpose()?;
    let rejects = RejectLog::new(args.rejects.as_deref()).context("cannot write the file of --rejects")?;

    let metrics = args
        .metrics
        .map(|address| crate::server::serve_metrics(address, || Ok(())))
        .transpose()
        .context("cannot listen on --metrics")?;
    if let Some((address, _)) = &metrics {
        say(format_args!("note: metrics are at http://{address}/metrics"));
    }
    let has_devices = setup.topology.has(Role::Devices);
    keep_freed_blocks();
    let (workers, mut outputs) = Workers::start(&setup.topology, &setup.settings, setup.workers)?;
    let progress = source.progress();
    let chunks = source.start(workers.pool(), setup.workers)?;
    let (driver, epoch_rows) =
        Driver::new(args, has_devices, workers, Sequencer::new(&setup.settings), rejects, progress.clone());
    let driver = thread::Builder::new().name("driver".into()).spawn(move || driver.run(setup.queries, chunks))?;

    let mut counters = Counters::default();
    let mut events = 0;
    let taken = outputs.try_for_each(|output| {
        let mut output = output?;
        counters += &output.counters;
        output.counters.publish();
        events += output.event_count() as u64;
        consumer.take(epoch_rows.recv()?, &mut output)
    });
    progress.finish_and_clear();
    // After a failure the driver may be waiting for input that never comes, so it is left to end with the process.
    taken?;
    let (counts, hints, result) = driver.join().map_err(|_| anyhow!("internal error while reading the input"))?;
    consumer.finish(result.is_ok())?;

    let stats = Stats::new(&counts, &counters, has_devices, events, started.elapsed());
    if let Some(mut file) = stats_file {
        writeln!(file, "{}", serde_json::to_string(&stats)?).context("cannot write the file of --stats")?;
    }
    result?;
    for hint in hints.after_run(&stats) {
        say(format_args!("note: {hint}"));
    }
    if let Some(warning) = counters.about_refused_attrs() {
        say(format_args!("warning: {warning}"));
    }
    say(&stats);
    if let Some(warning) = hints.about_stale(&stats) {
        say(format_args!("warning: {warning}"));
    }
    if counts.records == 0 {
        bail!("the input held no usable record");
    }
    // Freeing millions of objects would only delay the exit.
    std::mem::forget(outputs);
    Ok(())
}
