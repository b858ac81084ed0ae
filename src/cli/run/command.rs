//! Starts the threads of a run, hands on its events, and sums it up.

use super::args::Args;
use super::driver::{Driver, EpochRows, Outcome, Outlet, Withdrawal};
use super::hints::Hints;
use super::order::{FileSorter, HELD_BYTES, Order, OrderWatch};
use super::source::Source;
use super::stats::Stats;
use crate::cli::notes::SeenNotes;
use crate::cli::options::EngineSetup;
use crate::dssp::{Counters, Output, Reorder, Role, Sequencer, Window};
use crate::formats::{Encoder, OutputFormat, RejectLog};
use crate::process::{keep_freed_blocks, say};
use crate::runtime::{Sink, Workers};
use anyhow::{Context, anyhow, bail};
use crossbeam_channel::unbounded;
use std::io::{self, IsTerminal, Stdout, Write};
use std::{fs::File, path::Path, thread, time::Instant};

/// What becomes of a run's events.
pub(in crate::cli) trait Consumer {
    /// Takes the outcome of an epoch, with the records that it had.
    fn take(&mut self, rows: EpochRows, output: &mut Output) -> anyhow::Result<()>;

    /// Whether nothing has been written yet, so that dropping it would take back all that it has had.
    fn is_holding(&self) -> bool;

    /// Comes after the last epoch. The input `is_whole` unless reading it has failed.
    fn finish(self, is_whole: bool) -> anyhow::Result<()>;
}

impl Consumer for Sink<Stdout> {
    fn take(&mut self, _: EpochRows, output: &mut Output) -> anyhow::Result<()> {
        self.write(output).context("cannot write the events")
    }

    fn is_holding(&self) -> bool {
        Sink::is_holding(self)
    }

    fn finish(self, _: bool) -> anyhow::Result<()> {
        Sink::finish(self).map(drop).context("cannot write the events")
    }
}

pub(in crate::cli) fn execute(args: Args) -> anyhow::Result<()> {
    run_into(&args, |setup, held_bytes| {
        let mut encoder = Encoder::new(&args.output, setup.settings.space);
        let mut queries = setup.queries.iter().flat_map(|block| block.queries());
        encoder.has_extra_columns |= queries.any(|query| query.options().has_extras());
        Ok(Sink::new(encoder, io::stdout()).holding(held_bytes))
    })
}

pub(in crate::cli) fn create(path: &Path) -> anyhow::Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

/// Runs the input through the engine. The consumer is made once the flags and the queries have been found good, and
/// is told how many bytes to hold back.
pub(in crate::cli) fn run_into<C: Consumer>(
    args: &Args,
    new_consumer: impl Fn(&EngineSetup, usize) -> anyhow::Result<C>,
) -> anyhow::Result<()> {
    let started = Instant::now();
    if args.output.output.is_some_and(OutputFormat::is_columnar) && io::stdout().is_terminal() {
        bail!("this --output is binary; send it to a file with > FILE");
    }
    let mut setup = args.engine.load(&args.input, args.max_ahead.0)?;
    let (context, window) = (setup.context.clone(), args.engine.reorder);
    let open = || Source::new(&args.files, args.input.clone(), context.clone(), window == Some(Window::All));
    let source = open()?;
    for written in args.stats.iter().chain(&args.rejects) {
        args.check_is_no_input(written)?;
    }
    let can_begin_again =
        source.has_only_named_files() && args.engine.queries.iter().all(|it| it.is_file() || it.is_dir());
    let order = match window {
        Some(Window::OFF) => Order::AsGiven,
        Some(Window::All) => Order::Files(FileSorter::new(true)),
        Some(window) => Order::Window(Reorder::new(window)),
        None if can_begin_again => Order::FirstAttempt(OrderWatch::default()),
        None if source.has_named_files() => Order::Files(FileSorter::new(false)),
        None => Order::AsGiven,
    };
    let is_held = matches!(order, Order::FirstAttempt(_)) || window == Some(Window::All);
    let mut consumer = new_consumer(&setup, if is_held { HELD_BYTES } else { 0 })?;
    let stats_file = args.stats.as_deref().map(create).transpose()?;

    let metrics = args
        .metrics
        .map(|address| crate::server::serve_metrics(address, || Ok(())))
        .transpose()
        .context("cannot listen on --metrics")?;
    if let Some((address, _)) = &metrics {
        say(format_args!("note: metrics are at http://{address}/metrics"));
    }
    keep_freed_blocks();
    let mut attempt = run_once(args, &mut setup, (source, order), SeenNotes::default(), &mut consumer)?;
    if attempt.outcome.result.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(Withdrawal::Unsorted))) {
        setup.queries = args.engine.reload_queries(&args.input, &context)?;
        consumer = new_consumer(&setup, HELD_BYTES)?;
        let (input, notes) = ((open()?, Order::Files(FileSorter::new(false))), attempt.outcome.notes);
        attempt = run_once(args, &mut setup, input, notes, &mut consumer)?;
    }
    let Attempt { outcome: Outcome { counts, hints, result, .. }, counters, events } = attempt;
    if !result.as_ref().is_err_and(|error| error.is::<Withdrawal>()) {
        consumer.finish(result.is_ok())?;
    }

    let has_devices = setup.topology.has(Role::Devices);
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
    if let Some(error) = hints.about_late_disorder(&stats, counts.late_reports) {
        bail!(error);
    }
    if let Some(warning) = hints.about_stale(&stats) {
        say(format_args!("warning: {warning}"));
    }
    if counts.records == 0 {
        bail!("the input held no usable record");
    }
    Ok(())
}

struct Attempt {
    outcome: Outcome,
    counters: Counters,
    events: u64,
}

/// It takes the queries out of the setup.
fn run_once(
    args: &Args,
    setup: &mut EngineSetup,
    (source, order): (Source, Order),
    mut notes: SeenNotes,
    consumer: &mut impl Consumer,
) -> anyhow::Result<Attempt> {
    let rejects = RejectLog::new(args.rejects.as_deref()).context("cannot write the file of --rejects")?;
    source.findings.iter().filter_map(|(folder, finding)| notes.about(folder, finding)).for_each(say);
    let (workers, mut outputs) = Workers::start(&setup.topology, &setup.settings, setup.workers)?;
    let progress = source.progress();
    let chunks = source.start(workers.pool(), setup.workers)?;
    let ((epoch_rows, rows_of_epochs), (answers, holding)) = (unbounded(), unbounded());
    let outlet = Outlet { workers, epoch_rows, holding, unanswered: 0 };
    let (hints, sequencer) =
        (Hints::new(&args.engine, setup.topology.has(Role::Devices)), Sequencer::new(&setup.settings));
    let driver = Driver::new(args, hints, (outlet, order), sequencer, (rejects, notes), progress.clone());
    let queries = std::mem::take(&mut setup.queries);
    let driver = thread::Builder::new().name("driver".into()).spawn(move || driver.run(queries, chunks))?;

    let (mut counters, mut events, mut answers) = (Counters::default(), 0, Some(answers));
    let taken = outputs.try_for_each(|output| {
        let mut output = output?;
        counters += &output.counters;
        output.counters.publish();
        events += output.event_count() as u64;
        consumer.take(rows_of_epochs.recv()?, &mut output)?;
        answers = answers.take().filter(|answers| consumer.is_holding() && answers.send(()).is_ok());
        anyhow::Ok(())
    });
    progress.finish_and_clear();
    // After a failure the driver may be waiting for input that never comes, so it is left to end with the process.
    taken?;
    let outcome = driver.join().map_err(|_| anyhow!("internal error while reading the input"))?;
    if outcome.result.is_ok() {
        // Freeing millions of objects would only delay the exit.
        std::mem::forget(outputs);
    }
    Ok(Attempt { outcome, counters, events })
}
