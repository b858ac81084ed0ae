//! Takes a line apart: the sentence, its checksum, and what loggers write before and after it.

use crate::formats::decoding::{DecodeResult, Fault};

pub(super) struct Sentence<'a> {
    /// Such as `RMC`, without the talker. It is empty for a maker's own sentence.
    pub kind: &'a str,
    /// The fields after the address.
    pub fields: Vec<&'a str>,
    pub has_checksum: bool,
    /// When it was received, if a tag block or a logger says so.
    pub received: Option<&'a str>,
}

/// Where the first sentence begins: `$` or `!`, an address of capitals and digits, and a comma.
pub(super) fn find_start(line: &[u8]) -> Option<usize> {
    memchr::memchr2_iter(b'$', b'!', line).find(|&start| {
        let rest = &line[start + 1..];
        let length = rest.iter().take(10).take_while(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()).count();
        let is_address = length == 5 || length >= 4 && rest[0] == b'P';
        is_address && rest[0].is_ascii_uppercase() && rest.get(length) == Some(&b',')
    })
}

/// Whether any line of the text has a sentence that is surely one, by its checksum or its kind.
pub(crate) fn has_sentence(text: &[u8]) -> bool {
    text.split(|byte| b"\r\n".contains(byte)).any(|line| {
        let Some(start) = find_start(line) else { return false };
        // A string of JSON may quote a sentence, as the `raw` field of a decoded message does.
        !line.starts_with(b"{")
            && Sentence::parse(line, start)
                .is_ok_and(|sentence| sentence.has_checksum || ["RMC", "GGA", "VDM", "VDO"].contains(&sentence.kind))
    })
}

/// Checks `body` against the two hexadecimal digits that `rest` begins with, and gives what follows them.
fn verify<'a>(body: &str, rest: &'a str, what: &str) -> DecodeResult<&'a str> {
    let computed = body.bytes().fold(0, |sum, byte| sum ^ byte);
    match rest.split_at_checked(2) {
        Some((digits, after)) if u8::from_str_radix(digits, 16) == Ok(computed) => Ok(after),
        _ => Err((Fault::Syntax, format!("the {what}'s checksum is wrong, so it was damaged on its way"))),
    }
}

/// Loggers also write signal strengths and counters, which are shorter than any time.
fn as_time(field: &str) -> Option<&str> {
    let field = field.trim_matches(|c: char| c.is_whitespace() || "[](),;:\"".contains(c));
    let is_long = field.bytes().take_while(|byte| *byte != b'.').count() >= 9 || field.matches('.').count() >= 2;
    (is_long && field.starts_with(|c: char| c.is_ascii_digit())).then_some(field)
}

/// The time of a tag block such as `\s:station,c:1700000000*5C\`, or else a time that stands by itself.
fn time_before(prefix: &str) -> DecodeResult<Option<&str>> {
    let mut parts = prefix.split('\\');
    let outside = parts.next().unwrap_or_default();
    for block in parts {
        let (body, checksum) = block.split_once('*').unwrap_or((block, ""));
        if !checksum.is_empty() {
            verify(body, checksum, "tag block")?;
        }
        if let Some(time) = body.split(',').find_map(|tag| tag.strip_prefix("c:")) {
            return Ok(Some(time));
        }
    }
    Ok(outside.split([',', ';', '\t']).find_map(as_time))
}

impl<'a> Sentence<'a> {
    /// `start` is from [`find_start`].
    pub fn parse(line: &'a [u8], start: usize) -> DecodeResult<Sentence<'a>> {
        // A receiver may send binary messages of its own between the sentences.
        let text = line[start + 1..].utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let prefix = str::from_utf8(&line[..start]).unwrap_or_default();
        let (body, suffix) = match text.split_once('*') {
            Some((body, rest)) => (body, Some(verify(body, rest, "sentence")?)),
            None => (text.trim_end(), None),
        };
        let time_after = || suffix?.rsplit([',', ';', '\t']).find_map(as_time);
        let mut fields = body.split(',');
        let address = fields.next().unwrap_or_default();
        Ok(Sentence {
            kind: if address.starts_with('P') { "" } else { address.get(2..).unwrap_or_default() },
            fields: fields.collect(),
            has_checksum: suffix.is_some(),
            received: time_before(prefix)?.or_else(time_after),
        })
    }

    /// Empty if the sentence has fewer fields.
    pub fn field(&self, index: usize) -> &'a str {
        self.fields.get(index).map_or("", |field| field.trim())
    }

    pub fn require_fields(&self, count: usize) -> DecodeResult {
        if self.fields.len() < count {
            let cause =
                format!("the {} sentence has {} fields, and {count} were expected", self.kind, self.fields.len());
            return Err((Fault::Syntax, cause));
        }
        Ok(())
    }
}
