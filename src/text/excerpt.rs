//! Input quoted in messages. Binary data never is.

const BINARY: &str = "(binary data)";

/// Whether bytes hold control characters that no text has.
pub(crate) fn is_binary(bytes: &[u8]) -> bool {
    // The last two end a DOS file, and begin a record of a JSON text sequence.
    bytes.iter().any(|byte| byte.is_ascii_control() && !b"\t\n\r\x1a\x1e".contains(byte))
}

/// The start of some input, for a message: short, on one line, and in quotes.
pub(crate) fn excerpt(text: &str) -> String {
    if is_binary(text.as_bytes()) {
        return BINARY.into();
    }
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}

/// A field's name for a message: on one line and of bounded length, but without quotes.
pub(crate) fn printable(name: &str) -> String {
    if is_binary(name.as_bytes()) {
        return BINARY.into();
    }
    name.chars().take(200).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}

/// The start of a library's message, less any quotation that has escaped control characters in it.
pub(crate) fn without_binary(message: &str) -> String {
    match message.split_once('"') {
        Some((head, quoted)) if quoted.contains("\\u{") || quoted.contains("\\0") => format!("{head}{BINARY}"),
        _ => message.chars().take(300).collect(),
    }
}

/// The first of some names, for a message.
pub(crate) fn listed<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    names.into_iter().take(24).map(|name| excerpt(name.as_ref())).collect::<Vec<_>>().join(", ")
}
