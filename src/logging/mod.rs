//! The log that `serve` and `cluster` write to stderr. `docs/operating.md` describes it for its users.
//!
//! Code logs with the macros of `tracing`. A span gives its fields to every line within it, and is made with
//! `error_span!` so that no `--log-level` turns it off. What a client sent before it is known to be a valid record
//! may be a token, so it is never put in a message.

mod limiter;
mod line;
mod options;
mod subscriber;

pub(crate) use options::{LogFormat, LogLevel, LogOptions};
pub(crate) use subscriber::{UNLIMITED, is_started, log_note, start};
