//! Tells a JSON document from a record on each line.

use crate::formats::options::Format;
use crate::text::line_end;
use memchr::memmem;

/// Tells JSON from NDJSON, for text that begins with `{`. `None` if it needs more text, unless that `is_enough`.
///
/// A first line that is merely cut short is taken for a bad record of NDJSON.
pub(crate) fn sniff_object(text: &[u8], is_enough: bool) -> Option<Format> {
    let (line, rest) = line_end(text).map_or((text, None), |(end, next)| (&text[..end], Some(&text[next..])));
    if memmem::find(line, b"\"FeatureCollection\"").is_some() {
        return Some(Format::Json);
    }
    let line = line.trim_ascii();
    let has_list = memchr::memchr_iter(b'[', line).any(|at| line[at + 1..].trim_ascii_start().starts_with(b"{"));
    let Some(rest) = rest else {
        // A wrapper on one line may be longer than any record, and may never be followed by a line end.
        if has_list && (is_enough || is_closed(line)) {
            return Some(Format::Json);
        }
        return is_enough.then_some(Format::Ndjson);
    };
    let is_continued = line.last().is_some_and(|last| b"{[,:".contains(last));
    if line.ends_with(b"[") || has_list && (is_continued || line.ends_with(b"}")) && !is_closed(line) {
        return Some(Format::Json);
    }
    if line.ends_with(b"}") || rest.starts_with(b"{") {
        return Some(Format::Ndjson);
    }
    if !rest.is_empty() {
        Some(if is_continued { Format::Json } else { Format::Ndjson })
    } else if line == b"{" {
        Some(Format::Json)
    } else if is_continued && !is_enough {
        None
    } else {
        Some(Format::Ndjson)
    }
}

/// Whether the text begins with a whole value.
fn is_closed(text: &[u8]) -> bool {
    !first_fault(text).is_some_and(|error| error.is_eof())
}

/// A wrapper with a place on each line looks like NDJSON whose first line is cut short. In that, though, the second
/// line cannot continue the first.
pub(crate) fn first_value_spans_lines(whole: &[u8]) -> bool {
    line_end(whole).is_some_and(|(end, _)| !is_closed(&whole[..end]))
        && first_fault(whole).is_none_or(|error| error.line() > 2)
}

fn first_fault(text: &[u8]) -> Option<serde_json::Error> {
    serde_json::Deserializer::from_slice(text).into_iter::<serde::de::IgnoredAny>().next()?.err()
}
