//! Feeds a job from the input, writes its table, and sums it up.

use super::args::Args;
use super::bar::JobBar;
use super::output::Transaction;
use crate::cli::errors::UsageError;
use crate::cli::front::Remark;
use crate::cli::notes::SeenNotes;
use crate::cli::run::{self, Arrival, Hints, InputCounts, Intake, Source};
use crate::formats::{DroppedCounts, InputOptions};
use crate::process::keep_freed_blocks;
use crate::runtime::Workers;
use crate::tables::{Error, Finding, Job, Kind, Summary, Table};
use anyhow::{Context, bail};
use std::io::{self, IsTerminal, Write};
use std::{fmt, fs::File, path::Path, time::Instant};

pub(in crate::cli) fn execute(kind: Kind, args: &Args) -> anyhow::Result<()> {
    let is_terminal = io::stdout().is_terminal();
    if args.format().is_columnar() && is_terminal {
        bail!("this --output is binary; send it to a file with > FILE");
    }
    make_table(kind, args, is_terminal, |table, transaction| {
        table.write(args.format(), transaction.add_stdout().map_err(Error::Output)?)
    })
}

fn explained(error: Error) -> anyhow::Error {
    match error {
        // A closed pipe must stay an `io::Error`, since that is no failure.
        Error::Output(cause) => anyhow::Error::new(cause).context("cannot write the table"),
        error if error.is_in_request() => UsageError(error.to_string()).into(),
        error => error.into(),
    }
}

/// Nothing is delivered unless the whole input has been read, as the rows of a part would look like a result.
/// The bar is cleared first if they would run through it.
pub(in crate::cli) fn make_table<T>(
    kind: Kind,
    args: &Args,
    clears_bar: bool,
    deliver: impl FnOnce(&Table, &mut Transaction) -> Result<T, Error>,
) -> anyhow::Result<T> {
    let (started, run, front) = (Instant::now(), &args.run, &args.run.engine.front);
    let request = args.request(kind);
    let mut setup = run.engine.load(&run.input, run.max_ahead.0)?;
    // The columns of the table come beside those that filters read, and not in their place.
    setup.context.spelt_attrs = request.input_columns();
    let kept = setup.context.default_attrs.get_or_insert_default();
    kept.retain(|name| !setup.context.spelt_attrs.contains(name));
    kept.extend(setup.context.spelt_attrs.iter().cloned());
    let options = InputOptions { attrs: None, ..run.input.clone() };
    let source = Source::new(&run.files, front, options, setup.context, true)?;
    for written in run.stats.iter().chain(&run.rejects).chain(&args.html) {
        run.check_is_no_input(written)?;
    }
    let mut hints = Hints::new(&run.engine, false);
    setup.queries.iter().for_each(|block| hints.sample(block));
    let queries = (!setup.queries.is_empty()).then_some(setup.queries);
    let mut job = Job::new(request, queries, args.resources(), front.progress.clone()).map_err(explained)?;
    args.html.as_deref().map(check_can_write).transpose()?;
    let stats_file = run.stats.as_deref().map(run::create).transpose()?;
    let _metrics = run::serve_metrics(run)?;

    keep_freed_blocks();
    let bar = JobBar::start(kind, front, source.progress())?;
    let mut intake = Intake::new(run, &source, SeenNotes::default(), bar.0.clone())?;
    // Of these workers only the threads are needed, which decode the input.
    let (workers, outputs) = Workers::start(&setup.topology, &setup.settings, setup.workers)?;
    let read = intake.read(&source.start(workers.pool(), setup.workers)?, &mut |arrival| {
        match arrival {
            Arrival::Records(block) => {
                hints.sample(&block);
                job.push(&block)?;
            }
            Arrival::GuessedIds => job.doubt_ids(),
            Arrival::EndOfFile { .. } => job.end_file(),
            Arrival::Pause => {}
        }
        Ok(())
    });
    drop((workers, outputs));
    read.and(intake.finish())?;
    let table = job.finish().map_err(explained)?;

    let stats = |summary: &Summary| Stats::new(&intake.counts, summary, started.elapsed().as_secs_f64());
    if intake.counts.records == 0 {
        drop(bar);
        front.tell(Remark::Summary, stats(&table.summary));
        bail!("the input held no usable record");
    }
    let mut transaction = Transaction::new(front.caller.is_none());
    if let Some(path) = &args.html {
        let page = table.html_page(&args.title())?;
        let written = transaction.add(run::create(path)?).and_then(|mut file| file.write_all(page.as_bytes()));
        written.context("cannot write the file of --html")?;
    }
    if clears_bar {
        bar.0.finish_and_clear();
    }
    let delivered = deliver(&table, &mut transaction).map_err(explained);
    // Whoever has closed the pipe has seen enough of the table, and still wants the page.
    let is_broken_pipe = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe)
    };
    if delivered.as_ref().map_or_else(is_broken_pipe, |_| true) {
        transaction.commit();
    }
    let delivered = delivered?;
    drop(bar);

    let stats = stats(&table.summary);
    if let Some(mut file) = stats_file {
        writeln!(file, "{}", serde_json::to_string(&stats)?).context("cannot write the file of --stats")?;
    }
    for finding in &table.findings {
        front.tell(if matches!(finding, Finding::SharedId(_)) { Remark::Warning } else { Remark::Note }, finding);
    }
    if matches!(kind, Kind::Visits { .. }) && table.summary.rows + table.summary.short_rows == 0 {
        front.tell(Remark::Note, format_args!("no stays: {}", hints.why_nothing(table.summary.positions)));
    }
    front.tell(Remark::Summary, table.summary);
    front.tell(Remark::Summary, stats);
    Ok(delivered)
}

/// Fails before the work is done, and not after it. A page that is there already stays until the new one is ready.
fn check_can_write(path: &Path) -> anyhow::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let tried = match path.metadata() {
        Ok(metadata) if metadata.is_file() || metadata.is_dir() => File::options().write(true).open(path).map(drop),
        Ok(_) => Ok(()),
        Err(_) => tempfile::tempfile_in(folder).map(drop),
    };
    tried.with_context(|| format!("cannot write {}", path.display()))
}

/// As JSON for `--stats`, and as the last line on stderr.
#[derive(serde::Serialize)]
struct Stats {
    positions: u64,
    rejected: u64,
    too_fast: u64,
    #[serde(flatten)]
    dropped: DroppedCounts,
    objects: u64,
    rows: u64,
    seconds: f64,
}

impl Stats {
    fn new(input: &InputCounts, summary: &Summary, seconds: f64) -> Stats {
        let (&InputCounts { rejected, dropped, .. }, &Summary { positions, too_fast, objects, rows, .. }) =
            (input, summary);
        Stats { positions, rejected, too_fast, dropped, objects, rows, seconds }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} positions of {} objects", self.positions, self.objects)?;
        run::write_losses(&[(self.rejected, "rejected"), (self.too_fast, "too fast")], &self.dropped, f)?;
        write!(f, " in {:.2} s", self.seconds)
    }
}
