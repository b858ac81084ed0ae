//! Takes a line apart: the sentence, its checksum, and what loggers write before and after it.

use crate::formats::decoding::{DecodeResult, Fault};

/// The sentences that may have a position.
pub(super) const POSITION_KINDS: [&str; 6] = ["RMC", "GGA", "GNS", "GLL", "VDM", "VDO"];

pub(super) struct Sentence<'a> {
    /// Such as `RMC`, without the talker. It is empty for a maker's own sentence.
    pub kind: &'a str,
    /// The fields after the address.
    pub fields: Vec<&'a str>,
    pub has_checksum: bool,
    /// When it was received, if a tag block or a logger says so.
    pub received: Option<String>,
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
                .is_ok_and(|sentence| sentence.has_checksum || POSITION_KINDS.contains(&sentence.kind))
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

/// The time among a logger's fields: a date with a time of day in one field or in two, or a number since 1970. Loggers
/// also write signal strengths, counters and addresses.
fn time_among(fields: &str) -> Option<String> {
    let parts = fields
        .split([',', ';', '\t', '|'])
        .map(|it| it.trim_matches(|c: char| c.is_whitespace() || "[]():\"".contains(c)));
    let parts: Vec<&str> = parts.filter(|part| part.starts_with(|c: char| c.is_ascii_digit())).collect();
    let is_clock = |part: &str| part.find(':').is_some_and(|at| at <= 2);
    let is_date = |part: &str| {
        let separators = part.split([' ', 'T']).next().unwrap_or_default().matches(['-', '/', '.']).count();
        !is_clock(part) && (separators == 2 || part.len() >= 8 && part.contains([' ', 'T']))
    };
    let is_epoch = |part: &str| part.find('.').unwrap_or(part.len()) >= 9 && part.parse::<f64>().is_ok();
    let clock = parts.iter().find(|part| is_clock(part));
    let is_digits = |part: &str| clock.is_some() && part.len() == 8 && part.parse::<u32>().is_ok();
    match (parts.iter().find(|part| is_date(part) || is_digits(part)), clock) {
        (Some(date), Some(clock)) if !date.contains(':') => Some(format!("{date} {clock}")),
        (Some(date), _) if date.len() > 10 => Some(date.to_string()),
        _ => parts.iter().rfind(|part| is_epoch(part)).map(|part| part.to_string()),
    }
}

/// The time of a tag block such as `\s:station,c:1700000000*5C\`, or else a time that stands by itself.
fn time_before(prefix: &str) -> DecodeResult<Option<String>> {
    let mut parts = prefix.split('\\');
    let outside = parts.next().unwrap_or_default();
    for block in parts {
        let (body, checksum) = block.split_once('*').unwrap_or((block, ""));
        if !checksum.is_empty() {
            verify(body, checksum, "tag block")?;
        }
        if let Some(time) = body.split(',').find_map(|tag| tag.strip_prefix("c:")) {
            return Ok(Some(time.into()));
        }
    }
    Ok(time_among(outside))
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
        let time_after = || time_among(suffix?);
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
