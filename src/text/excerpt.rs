//! Input quoted in messages.

/// The start of some input, for a message: short, on one line, and with control characters escaped.
pub(crate) fn excerpt(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}
