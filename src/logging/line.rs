//! Makes a line of `tracing-subscriber` fit for the log. No value can break out of it, or show the credentials of a URL.

use super::options::LogFormat;
use serde_json::{Map, Value};
use std::fmt::Write;

/// Longer texts are cut, since a client can choose the length of some.
const MAX_TEXT_BYTES: usize = 2048;

/// The result has no line break.
pub(super) fn clean(line: &str, format: LogFormat) -> String {
    let line = line.strip_suffix('\n').unwrap_or(line);
    escape_controls(&match format {
        LogFormat::Text => shorten(hide_url_credentials(line)),
        LogFormat::Json => with_documented_keys(line),
    })
}

/// Adds to a clean line how many like it were left out.
pub(super) fn with_suppressed(line: &str, count: u64, format: LogFormat) -> String {
    match format {
        LogFormat::Text => format!("{line} suppressed={count}"),
        LogFormat::Json => format!(r#"{},"suppressed":{count}}}"#, line.strip_suffix('}').unwrap_or(line)),
    }
}

/// The library has its own name for the time and nests the fields of spans, and no setting changes that.
fn with_documented_keys(line: &str) -> String {
    let mut event: Map<String, Value> = serde_json::from_str(line).unwrap_or_default();
    let mut fields = Map::new();
    if let Some(Value::Array(spans)) = event.remove("spans") {
        // The outermost span comes first, so an inner one overrides it.
        for span in spans {
            if let Value::Object(of_span) = span {
                fields.extend(of_span.into_iter().filter(|(key, _)| key != "name"));
            }
        }
    }
    fields.insert("time".into(), event.remove("timestamp").unwrap_or_default());
    fields.extend(event);
    for (key, value) in &mut fields {
        if let Value::String(text) = value {
            *text = if key == "level" { text.to_lowercase() } else { shorten(hide_url_credentials(text)) };
        }
    }
    Value::Object(fields).to_string()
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
    use serde_json::json;

    #[test]
    fn no_text_breaks_out_of_its_line() {
        let message = "a\nERROR b\r\u{1b}[2J\u{85}\u{9b}\u{2028}\u{202e}\"}\\";
        let text = clean(message, LogFormat::Text);
        let json = clean(&json!({"message": message}).to_string(), LogFormat::Json);
        for line in [&text, &json] {
            assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        }
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["message"], message);
    }

    #[test]
    fn json_is_flat_and_an_inner_span_overrides_an_outer_one() {
        let spans = json!([{"name": "a", "protocol": "http", "peer": "p"}, {"name": "b", "protocol": "websocket"}]);
        let line = json!({"timestamp": "t", "level": "WARN", "message": "nats://me:pw@a", "spans": spans});
        let line = with_suppressed(&clean(&line.to_string(), LogFormat::Json), 3, LogFormat::Json);
        let expected = json!({
            "time": "t", "level": "warn", "protocol": "websocket", "peer": "p", "message": "nats://***@a", "suppressed": 3
        });
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), expected);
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
