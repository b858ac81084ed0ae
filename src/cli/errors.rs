//! The errors that commands end with.

/// Flags that cannot work as given. The process then exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct UsageError(pub String);

/// Several faults as one error, a line each.
pub(super) fn faults(lines: Vec<String>) -> anyhow::Error {
    anyhow::Error::msg(lines.join("\n"))
}
