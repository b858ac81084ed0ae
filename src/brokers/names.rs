//! Users' text in topics, subjects and labels.

use crate::model::Id;
use std::fmt::Write;

/// Whether text can stand as it is in a subject, a file name or a metric's label.
pub(crate) fn is_plain_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(is_plain_byte)
}

fn is_plain_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

/// An id as one level of a topic or subject. Percent-encoded, so that it holds no separator or wildcard.
pub(crate) fn topic_level(id: &Id) -> String {
    let mut level = String::new();
    for &byte in id.as_bytes() {
        if is_plain_byte(byte) {
            level.push(byte.into());
        } else {
            write!(level, "%{byte:02X}").expect("a String takes any text");
        }
    }
    level
}
