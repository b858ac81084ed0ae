//! Starts the threads of a run, writes its events, and sums it up.

use super::args::Args;
use super::driver::Driver;
use super::source::Source;
use super::stats::Stats;
use crate::dssp::{Counters, Role, Sequencer};
use crate::formats::{Encoder, RejectLog};
use crate::process::say;
use crate::runtime::{Sink, Workers};
use anyhow::{Context, anyhow, bail};
use std::{fs::File, io, io::Write, path::PathBuf, thread, time::Instant};

pub(in crate::cli) fn execute(args: Args) -> anyhow::Result<()> {
    let started = Instant::now();
    let setup = args.engine.load(&args.input, args.max_ahead.0)?;
    let source = Source::new(&args.files, args.input.clone(), setup.context)?;
    args.check_inputs_are_kept()?;
    let create = |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
    let stats_file = args.stats.as_ref().map(create).transpose()?;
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
    let (workers, mut outputs) = Workers::start(&setup.topology, &setup.settings, setup.workers)?;
    let progress = source.progress();
    let chunks = source.start(workers.pool(), setup.workers)?;
    let mut encoder = Encoder::new(&args.output, setup.settings.space);
    let mut queries = setup.queries.iter().flat_map(|block| block.queries());
    encoder.has_extra_columns |= queries.any(|query| query.options().has_extras());
    drop(queries);
    let driver = Driver::new(&args, has_devices, workers, Sequencer::new(&setup.settings), rejects, progress.clone());
    let driver = thread::Builder::new().name("driver".into()).spawn(move || driver.run(setup.queries, chunks))?;

    let mut sink = Sink::new(encoder, io::stdout().lock());
    let mut counters = Counters::default();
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
    let (counts, hints, result) = driver.join().map_err(|_| anyhow!("internal error while reading the input"))?;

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
