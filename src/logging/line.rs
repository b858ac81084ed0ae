//! One line of the log, as text or JSON. No value can break out of its line, or show the credentials of a URL.

use super::options::LogFormat;
use jiff::Timestamp;
use serde_json::Value;
use std::fmt::{self, Write};
use tracing::Level;
use tracing::field::{Field, Visit};

/// Longer texts are cut, since a client can choose the length of some.
const MAX_TEXT_BYTES: usize = 2048;

/// The message and the named values of an event or a span.
#[derive(Clone, Default)]
pub(super) struct LogFields {
    pub message: String,
    values: Vec<(&'static str, Value)>,
}

impl LogFields {
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.values.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    /// Replaces any earlier value of that name, so an inner span overrides an outer one.
    pub fn set(&mut self, name: &'static str, value: Value) {
        match self.values.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value,
            None => self.values.push((name, value)),
        }
    }

    pub fn inherit(&mut self, span: &LogFields) {
        for (name, value) in &span.values {
            self.set(name, value.clone());
        }
    }
}

impl Visit for LogFields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value.into());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field.name(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        let text = shorten(hide_url_credentials(value));
        if field.name() == "message" {
            self.message = text;
        } else {
            self.set(field.name(), text.into());
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[derive(Clone)]
pub(super) struct LogLine {
    pub level: Level,
    pub fields: LogFields,
}

impl LogLine {
    /// The result ends with its only line break.
    pub fn render(&self, format: LogFormat, now: Timestamp) -> String {
        let time = format!("{now:.3}");
        let line = match format {
            LogFormat::Text => self.as_text(&time),
            LogFormat::Json => self.as_json(&time),
        };
        escape_controls(&line) + "\n"
    }

    /// The fields come before the message, so that nothing in a message can pass for one.
    fn as_text(&self, time: &str) -> String {
        let mut pairs = Vec::new();
        for (name, value) in &self.fields.values {
            match value.as_str() {
                Some(word) if !word.contains([' ', '"', '=']) => pairs.push(format!("{name}={word}")),
                _ => pairs.push(format!("{name}={value}")),
            }
        }
        let fields = if pairs.is_empty() { String::new() } else { format!("[{}] ", pairs.join(" ")) };
        format!("{time} {:<5} {fields}{}", self.level.as_str(), self.fields.message)
    }

    fn as_json(&self, time: &str) -> String {
        let level = self.level.as_str().to_lowercase();
        let mut json = format!(r#"{{"time":"{time}","level":"{level}""#);
        for (name, value) in &self.fields.values {
            write!(json, r#","{name}":{value}"#).expect("a String takes any text");
        }
        format!(r#"{json},"message":{}}}"#, Value::from(self.fields.message.as_str()))
    }
}

/// Writes as `\uXXXX` whatever could end a line, command a terminal, or reverse the text. That is also valid JSON.
fn escape_controls(line: &str) -> String {
    let mut escaped = String::with_capacity(line.len() + 1);
    for c in line.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            write!(escaped, "\\u{:04x}", u32::from(c)).expect("a String takes any text");
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Turns every `scheme://user:password@host` into `scheme://***@host`.
fn hide_url_credentials(text: &str) -> String {
    let mut parts = text.split("://");
    let mut hidden = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        hidden.push_str("://");
        // A password may hold an unescaped `/` or `@`, so everything up to the last `@` of the word is hidden.
        let word = part.split(char::is_whitespace).next().unwrap_or_default();
        match word.rfind('@') {
            Some(at) => hidden.extend(["***", &part[at..]]),
            None => hidden.push_str(part),
        }
    }
    hidden
}

fn shorten(mut text: String) -> String {
    if text.len() > MAX_TEXT_BYTES {
        text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
        text.push('…');
        text.shrink_to_fit();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(message: &str) -> LogLine {
        let mut fields = LogFields { message: message.into(), ..LogFields::default() };
        fields.set("peer", "127.0.0.1:9".into());
        fields.set("path", "a b".into());
        LogLine { level: Level::WARN, fields }
    }

    #[test]
    fn text_has_time_level_fields_and_message() {
        assert_eq!(
            line("hello").render(LogFormat::Text, Timestamp::UNIX_EPOCH),
            "1970-01-01T00:00:00.000Z WARN  [peer=127.0.0.1:9 path=\"a b\"] hello\n"
        );
    }

    #[test]
    fn no_text_breaks_out_of_its_line() {
        let message = "a\nERROR b\r\u{1b}[2J\u{85}\u{9b}\u{2028}\u{202e}\"}\\";
        let [text, json] =
            [LogFormat::Text, LogFormat::Json].map(|format| line(message).render(format, Timestamp::UNIX_EPOCH));
        for rendered in [&text, &json] {
            assert!(rendered.strip_suffix('\n').unwrap().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        }
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["message"], message);
    }

    #[test]
    fn credentials_of_urls_are_hidden() {
        assert_eq!(
            hide_url_credentials("nats://me:p/w@d@a:1,nats://token@b failed; see http://c/ or me@d"),
            "nats://***@a:1,nats://***@b failed; see http://c/ or me@d"
        );
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert!(shorten("€".repeat(MAX_TEXT_BYTES)).len() <= MAX_TEXT_BYTES + '…'.len_utf8());
    }
}
