//! Sets up `tracing-subscriber` to write the lines that pass the level and the rate limit to stderr.

use super::limiter::{RateLimiter, Summary};
use super::line;
use super::options::{LogFormat, LogOptions};
use parking_lot::Mutex;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::time::{Duration, Instant};
use std::{fmt, sync::Arc, thread};
use tracing::{Event, Level, field::Field};
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::fmt::{FmtContext, FormattedFields};
use tracing_subscriber::{Layer, Registry, filter::Targets, layer::SubscriberExt};

/// The `tracing` target of the lines that come through [`log_note`].
const NOTES: &str = concat!(env!("CARGO_CRATE_NAME"), "::notes");
/// The `tracing` target of lines that the rate limit must not hold back. No client may be able to cause them.
pub(crate) const UNLIMITED: &str = concat!(env!("CARGO_CRATE_NAME"), "::unlimited");
/// How often the rate limiter is asked for the summaries that are due.
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Log {
    format: LogFormat,
    limiter: Arc<Mutex<RateLimiter>>,
}

impl Log {
    fn write_summaries(&self, take: impl FnOnce(&mut RateLimiter) -> Vec<Summary>) {
        let summaries = take(&mut self.limiter.lock());
        for Summary { line, suppressed } in summaries {
            let line = line::with_suppressed(&line, suppressed, self.format) + "\n";
            // A closed stderr is no reason to stop serving.
            let _ = io::stderr().write_all(line.as_bytes());
        }
    }
}

/// When it is dropped, it logs the counts of suppressed lines that are still outstanding.
pub(crate) struct LogGuard(Log);

impl Drop for LogGuard {
    fn drop(&mut self) {
        self.0.write_summaries(RateLimiter::end_all_periods);
    }
}

/// Starts the log, for the rest of the process's life.
pub(crate) fn start(options: LogOptions) -> anyhow::Result<LogGuard> {
    let log = Log { format: options.log_format.unwrap_or_default(), limiter: Arc::default() };
    // The library would tell of a closed stderr on stderr, and panic.
    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false).with_target(false);
    let layer = match log.format {
        LogFormat::Text => layer.map_event_format(|inner| Guarded { inner, log: log.clone() }).boxed(),
        LogFormat::Json => {
            let layer = layer.json().flatten_event(true).with_current_span(false);
            layer.map_event_format(|inner| Guarded { inner, log: log.clone() }).boxed()
        }
    };
    // Libraries trace whole requests and handshakes, credentials included, so only this crate's events pass.
    let level = Level::from(options.log_level.unwrap_or_default());
    let filter = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer).with(filter))?;

    let guard = LogGuard(log.clone());
    thread::Builder::new().name("log".into()).spawn(move || {
        loop {
            thread::sleep(SUMMARY_INTERVAL);
            log.write_summaries(|limiter| limiter.end_elapsed_periods(Instant::now()));
        }
    })?;
    Ok(guard)
}

pub(crate) fn is_started() -> bool {
    tracing::dispatcher::has_been_set()
}

/// Logs a plain note of code that other commands share. Its prefix, such as `warning: `, gives the level.
pub(crate) fn log_note(note: &str) {
    if let Some(message) = note.strip_prefix("error: ") {
        tracing::error!(target: NOTES, "{message}");
    } else if let Some(message) = note.strip_prefix("warning: ") {
        tracing::warn!(target: NOTES, "{message}");
    } else {
        tracing::info!(target: NOTES, "{}", note.strip_prefix("note: ").unwrap_or(note));
    }
}

/// One of the library's formats, whose lines are cleaned and limited.
struct Guarded<F> {
    inner: F,
    log: Log,
}

impl<N: for<'a> FormatFields<'a> + 'static, F: FormatEvent<Registry, N>> FormatEvent<Registry, N> for Guarded<F> {
    fn format_event(&self, context: &FmtContext<Registry, N>, mut writer: Writer, event: &Event) -> fmt::Result {
        let mut line = String::new();
        self.inner.format_event(context, Writer::new(&mut line), event)?;
        let line = line::clean(&line, self.log.format);
        if event.metadata().target() == UNLIMITED {
            return writeln!(writer, "{line}");
        }
        let kind = kind_of(event, context);
        match self.log.limiter.lock().admit(kind, *event.metadata().level(), line, Instant::now()) {
            Some(line) => writeln!(writer, "{line}"),
            None => Ok(()),
        }
    }
}

/// Lines are repeats if they come from one place in the code and concern the same connector, if any.
///
/// The peer does not count, or a client could get round the limit by connecting again.
fn kind_of<N: for<'a> FormatFields<'a> + 'static>(event: &Event, context: &FmtContext<Registry, N>) -> u64 {
    let mut hasher = DefaultHasher::new();
    event.metadata().callsite().hash(&mut hasher);
    if let Some(span) = context.event_scope().into_iter().flatten().find(|span| span.name() == "connector") {
        span.extensions().get::<FormattedFields<N>>().map(|formatted| &formatted.fields).hash(&mut hasher);
    }
    // All notes pass through the same place, so only their text tells them apart.
    if event.metadata().target() == NOTES {
        event.record(&mut |_: &Field, text: &dyn fmt::Debug| format!("{text:?}").hash(&mut hasher));
    }
    hasher.finish()
}
