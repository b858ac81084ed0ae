//! Repeats requests to NATS that fail. An outage is waited out, however long it is.

use super::stalls::Waiting;
use crate::brokers::Backoff;
use crate::telemetry::CLUSTER_RETRIES;
use crate::{logging, process::say};
use parking_lot::Mutex;
use std::time::{Duration, Instant};

/// `feed` has no log to limit its repeats, so it prints one failure in this time.
const NOTE_INTERVAL: Duration = Duration::from_secs(30);

/// `action` completes the sentence "cannot …" in the warning about a failure.
pub(super) async fn retry_forever<T, F: Future<Output = anyhow::Result<T>>>(
    action: &str,
    mut attempt: impl FnMut() -> F,
) -> T {
    let mut retries = Retries::default();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => retries.warn_and_wait(action, &error).await,
        }
    }
}

/// The failures of one request. From the first of them until this is dropped, the process counts as waiting.
#[derive(Default)]
pub(super) struct Retries {
    backoff: Backoff,
    waiting: Option<Waiting>,
}

impl Retries {
    pub async fn warn_and_wait(&mut self, action: &str, error: &anyhow::Error) {
        CLUSTER_RETRIES.add(1);
        self.waiting.get_or_insert_with(Waiting::begin);
        let message = format!("cannot {action}: {error:#}; it keeps trying");
        if logging::is_started() {
            tracing::warn!("{message}");
        } else if is_note_due() {
            say(format_args!("warning: {message}"));
        }
        self.backoff.wait().await;
    }
}

fn is_note_due() -> bool {
    static LAST_NOTE: Mutex<Option<Instant>> = Mutex::new(None);
    let mut last_note = LAST_NOTE.lock();
    let is_due = last_note.is_none_or(|then| then.elapsed() >= NOTE_INTERVAL);
    if is_due {
        *last_note = Some(Instant::now());
    }
    is_due
}
