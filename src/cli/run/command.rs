//! Starts the threads of a run, hands on its events, and sums it up.

use super::args::Args;
use super::driver::{Driver, Outcome, Outlet, Withdrawal};
use super::hints::Hints;
use super::intake::Intake;
use super::order::{FileSorter, HELD_BYTES, Order, OrderWatch};
use super::source::Source;
use super::stats::Stats;
use crate::cli::front::Remark;
use crate::cli::notes::SeenNotes;
use crate::cli::options::EngineSetup;
use crate::dssp::{Counters, Reorder, Role, Sequencer, Window};
use crate::formats::{Encoder, OutputFormat};
use crate::process::keep_freed_blocks;
use crate::runtime::{Sink, Workers};
use anyhow::{Context, anyhow, bail};
use crossbeam_channel::unbounded;
use std::io::{self, IsTerminal, Write};
use std::{fs::File, path::Path, thread, time::Instant};

type EventSink = Sink<Box<dyn Write>>;

/// It holds back the first `held_bytes`.
fn new_sink(args: &Args, setup: &EngineSetup, held_bytes: usize) -> EventSink {
    let mut encoder = Encoder::new(&args.output, setup.settings.space);
    let mut queries = setup.queries.iter().flat_map(|block| block.queries());
    encoder.has_extra_columns |= queries.any(|query| query.options().has_extras());
    Sink::new(encoder, args.engine.front.output()).holding(held_bytes)
}

pub(in crate::cli) fn create(path: &Path) -> anyhow::Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

/// They are served until what this gives is dropped.
pub(in crate::cli) fn serve_metrics(args: &Args) -> anyhow::Result<impl Sized> {
    let metrics = args
        .metrics
        .map(|address| crate::server::serve_metrics(address, || Ok(())))
        .transpose()
        .context("cannot listen on --metrics")?;
    if let Some((address, _)) = &metrics {
        args.engine.front.tell(Remark::Note, format_args!("metrics are at http://{address}/metrics"));
    }
    Ok(metrics)
}

pub(in crate::cli) fn execute(args: Args) -> anyhow::Result<()> {
    let (started, args, front) = (Instant::now(), &args, &args.engine.front);
    if args.output.output.is_some_and(OutputFormat::is_columnar) && front.caller.is_none() && io::stdout().is_terminal()
    {
        bail!("this --output is binary; send it to a file with > FILE");
    }
    let mut setup = args.engine.load(&args.input, args.max_ahead.0)?;
    let (context, window) = (setup.context.clone(), args.engine.reorder);
    let open = || Source::new(&args.files, front, args.input.clone(), context.clone(), window == Some(Window::All));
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
    let mut sink = new_sink(args, &setup, if is_held { HELD_BYTES } else { 0 });
    let stats_file = args.stats.as_deref().map(create).transpose()?;

    let _metrics = serve_metrics(args)?;
    keep_freed_blocks();
    let mut attempt = run_once(args, &mut setup, (source, order), SeenNotes::default(), &mut sink)?;
    if attempt.outcome.result.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(Withdrawal::Unsorted))) {
        setup.queries = args.engine.reload_queries(&args.input, &context)?;
        sink = new_sink(args, &setup, HELD_BYTES);
        let (input, notes) = ((open()?, Order::Files(FileSorter::new(false))), attempt.outcome.notes);
        attempt = run_once(args, &mut setup, input, notes, &mut sink)?;
    }
    let Attempt { outcome: Outcome { counts, hints, result, .. }, counters, events } = attempt;
    if !result.as_ref().is_err_and(|error| error.is::<Withdrawal>()) {
        sink.finish().context("cannot write the events")?;
    }

    let has_devices = setup.topology.has(Role::Devices);
    let stats = Stats::new(&counts, &counters, has_devices, events, started.elapsed());
    if let Some(mut file) = stats_file {
        writeln!(file, "{}", serde_json::to_string(&stats)?).context("cannot write the file of --stats")?;
    }
    result?;
    for hint in hints.after_run(&stats) {
        front.tell(Remark::Note, hint);
    }
    if let Some(warning) = counters.about_refused_attrs() {
        front.tell(Remark::Warning, warning);
    }
    front.tell(Remark::Summary, &stats);
    if let Some(error) = hints.about_late_disorder(&stats, counts.late_reports) {
        bail!(error);
    }
    if let Some(warning) = hints.about_stale(&stats) {
        front.tell(Remark::Warning, warning);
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
    notes: SeenNotes,
    sink: &mut EventSink,
) -> anyhow::Result<Attempt> {
    let intake = Intake::new(args, &source, notes, source.progress())?;
    let (workers, mut outputs) = Workers::start(&setup.topology, &setup.settings, setup.workers)?;
    let progress = source.progress();
    let chunks = source.start(workers.pool(), setup.workers)?;
    let (answers, holding) = unbounded();
    let outlet = Outlet { workers, holding, unanswered: 0 };
    let (hints, sequencer) =
        (Hints::new(&args.engine, setup.topology.has(Role::Devices)), Sequencer::new(&setup.settings));
    let driver = Driver::new(args, hints, (outlet, order), sequencer, progress.clone());
    let queries = std::mem::take(&mut setup.queries);
    let driver = thread::Builder::new().name("driver".into()).spawn(move || driver.run(queries, intake, chunks))?;

    let (mut counters, mut events, mut answers) = (Counters::default(), 0, Some(answers));
    let taken = outputs.try_for_each(|output| {
        let output = output?;
        args.engine.front.progress.check()?;
        counters += &output.counters;
        output.counters.publish();
        events += output.event_count() as u64;
        sink.write(&output).context("cannot write the events")?;
        answers = answers.take().filter(|answers| sink.is_holding() && answers.send(()).is_ok());
        anyhow::Ok(())
    });
    progress.finish_and_clear();
    // After a failure the driver may be waiting for input that never comes, so it is left to end with the process.
    taken?;
    let outcome = driver.join().map_err(|_| anyhow!("internal error while reading the input"))?;
    if outcome.result.is_ok() && args.engine.front.caller.is_none() {
        // Freeing millions of objects would only delay the exit.
        std::mem::forget(outputs);
    }
    Ok(Attempt { outcome, counters, events })
}
