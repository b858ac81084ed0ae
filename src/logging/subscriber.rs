//! Takes the events of `tracing`, and writes those that pass the level and the rate limit to stderr.

use super::limiter::RateLimiter;
use super::line::{LogFields, LogLine};
use super::options::{LogFormat, LogOptions};
use parking_lot::Mutex;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::time::{Duration, Instant};
use std::{sync::Arc, thread};
use tracing::{Event, Level, Subscriber, span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::{filter::Targets, registry::LookupSpan};

/// The `tracing` target of the lines that come through [`log_note`].
const NOTES: &str = concat!(env!("CARGO_CRATE_NAME"), "::notes");
/// The `tracing` target of lines that the rate limit must not hold back. No client may be able to cause them.
pub(crate) const UNLIMITED: &str = concat!(env!("CARGO_CRATE_NAME"), "::unlimited");
/// How often the rate limiter is asked for the summaries that are due.
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct StderrLayer {
    format: LogFormat,
    limiter: Arc<Mutex<RateLimiter>>,
}

/// When it is dropped, it logs the counts of suppressed lines that are still outstanding.
pub(crate) struct LogGuard(StderrLayer);

impl Drop for LogGuard {
    fn drop(&mut self) {
        let summaries = self.0.limiter.lock().end_all_periods();
        self.0.write(&summaries);
    }
}

/// Starts the log, for the rest of the process's life.
pub(crate) fn start(options: LogOptions) -> anyhow::Result<LogGuard> {
    let layer = StderrLayer { format: options.log_format.unwrap_or_default(), limiter: Arc::default() };
    // Libraries trace whole requests and handshakes, credentials included, so only this crate's events pass.
    let level = Level::from(options.log_level.unwrap_or_default());
    let filter = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer.clone()).with(filter))?;

    let guard = LogGuard(layer.clone());
    thread::Builder::new().name("log".into()).spawn(move || {
        loop {
            thread::sleep(SUMMARY_INTERVAL);
            let summaries = layer.limiter.lock().end_elapsed_periods(Instant::now());
            layer.write(&summaries);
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

impl StderrLayer {
    fn write(&self, lines: &[LogLine]) {
        for line in lines {
            // A closed stderr is no reason to stop serving.
            let _ = io::stderr().write_all(line.render(self.format, jiff::Timestamp::now()).as_bytes());
        }
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for StderrLayer {
    fn on_new_span(&self, attributes: &span::Attributes, id: &span::Id, context: Context<S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = LogFields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let mut fields = LogFields::default();
        if let Some(scope) = context.event_scope(event) {
            for span in scope.from_root() {
                if let Some(of_span) = span.extensions().get() {
                    fields.inherit(of_span);
                }
            }
        }
        event.record(&mut fields);
        let kind = kind_of(event, &fields);
        let line = LogLine { level: *event.metadata().level(), fields };
        if event.metadata().target() == UNLIMITED {
            return self.write(&[line]);
        }
        let admitted = self.limiter.lock().admit(kind, line, Instant::now());
        self.write(admitted.as_slice());
    }
}

/// Lines are repeats if they come from one place in the code and concern the same connector, if any.
///
/// The peer does not count, or a client could get round the limit by connecting again.
fn kind_of(event: &Event, fields: &LogFields) -> u64 {
    let mut hasher = DefaultHasher::new();
    event.metadata().callsite().hash(&mut hasher);
    fields.get("connector").hash(&mut hasher);
    // All notes pass through the same place, so only their text tells them apart.
    if event.metadata().target() == NOTES {
        fields.message.hash(&mut hasher);
    }
    hasher.finish()
}
