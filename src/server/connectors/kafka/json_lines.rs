//! Decodes many messages at once, where each is one small JSON object.
//!
//! Setting up a parser costs many times as much as such a message does. So they are joined and read as the lines of a
//! connection are. Whatever might come out otherwise than for a message on its own is left to be read on its own.

use crate::formats::{Decoded, Delivery, Finding, Format, Framer, InputOptions, Limits};
use crate::model::{Block, Control};
use crate::server::ingest::IngestSettings;
use hashbrown::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

const LONGEST_LINE: usize = 4096;
/// The readings of this many sets of keys are kept.
const MAX_READINGS: usize = 16;
/// After other keys than rangewatch's own, this many calls do not try for those.
const CALLS_BY_KEYS: u32 = 16;
/// Lines that do not give one record each are cut into this many parts, to find the odd ones.
const PARTS: usize = 16;

/// The line that a message amounts to, unless it may hold several records or none.
#[inline]
pub(super) fn as_line(message: &[u8]) -> Option<&[u8]> {
    let line = message.trim_ascii_end();
    let is_object = matches!(line, [b'{', b'"', .., b'}']) && line.len() <= LONGEST_LINE;
    (is_object && memchr::memchr3(b'\n', b'\r', b'[', line).is_none()).then_some(line)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LineOutcome {
    /// It has given the next row of the block.
    Record,
    /// It is left out, as by `--skip`, and has been counted.
    Dropped,
    /// It has to be read on its own.
    Unusual,
}

#[derive(Default)]
pub(super) struct DecodedLines {
    pub block: Block,
    pub outcomes: Vec<LineOutcome>,
    pub notes: Vec<String>,
}

/// The keys that all lines of a framer have. A framer reads each line by the fields that it has chosen for its first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Keys {
    Own,
    Hashed(u64),
}

fn keys_of(line: &[u8]) -> Keys {
    let mut hasher = DefaultHasher::new();
    for colon in memchr::memchr_iter(b':', line) {
        if let Some(before) = line[..colon].trim_ascii_end().strip_suffix(b"\"") {
            before[memchr::memrchr(b'"', before).unwrap_or(0)..].hash(&mut hasher);
        }
    }
    Keys::Hashed(hasher.finish())
}

pub(super) struct JsonLines {
    settings: IngestSettings,
    /// Whether the caller replaces each id, so that a line need not have one.
    replaces_ids: bool,
    framers: HashMap<Keys, Framer>,
    calls_by_keys: u32,
    text: Vec<u8>,
}

impl JsonLines {
    /// With `replaces_ids`, the settings must give an id. `None` if they say that the input is not JSON.
    pub fn new(settings: &IngestSettings, replaces_ids: bool) -> Option<JsonLines> {
        let is_json = matches!(settings.options.format, None | Some(Format::Ndjson | Format::Json));
        let mut settings = settings.clone();
        settings.options.format = Some(Format::Ndjson);
        is_json.then(|| JsonLines {
            settings,
            replaces_ids,
            framers: HashMap::new(),
            calls_by_keys: 0,
            text: Vec::new(),
        })
    }

    pub fn decode(&mut self, lines: &[&[u8]]) -> DecodedLines {
        let mut out = DecodedLines { outcomes: Vec::with_capacity(lines.len()), ..DecodedLines::default() };
        if self.calls_by_keys == 0 {
            self.decode_alike(Keys::Own, lines, &mut out);
        } else {
            self.calls_by_keys -= 1;
            self.decode_by_keys(lines, &mut out);
        }
        out
    }

    fn decode_by_keys(&mut self, mut lines: &[&[u8]], out: &mut DecodedLines) {
        let keys: Vec<Keys> = lines.iter().map(|line| keys_of(line)).collect();
        for alike in keys.chunk_by(PartialEq::eq) {
            self.decode_alike(alike[0], lines.split_off(..alike.len()).expect("each line has keys"), out);
        }
    }

    fn decode_alike(&mut self, keys: Keys, lines: &[&[u8]], out: &mut DecodedLines) {
        let (rows, controls) = (out.block.len(), out.block.controls().len());
        let decoded = self.decode_joined(keys, lines, &mut out.block);
        let Some(decoded) = decoded.filter(|decoded| keys != Keys::Own || decoded.fields.is_none()) else {
            out.block.truncate(rows);
            self.framers.remove(&keys);
            if keys == Keys::Own {
                self.calls_by_keys = CALLS_BY_KEYS;
                self.decode_by_keys(lines, out);
            } else {
                out.outcomes.extend(lines.iter().map(|_| LineOutcome::Unusual));
            }
            return;
        };

        // A query or a cancel has to be allowed, and must not get the id that stands in for a key.
        let has_only_ticks = out.block.controls()[controls..].iter().all(|(_, it)| matches!(it, Control::Tick));
        let is_usual = decoded.rejects.is_empty() && decoded.folds.is_empty() && has_only_ticks;
        let outcome = match out.block.len() - rows {
            added if is_usual && added == lines.len() => LineOutcome::Record,
            0 if is_usual => LineOutcome::Dropped,
            _ => {
                out.block.truncate(rows);
                if lines.len() == 1 {
                    out.outcomes.push(LineOutcome::Unusual);
                } else {
                    for part in lines.chunks(lines.len().div_ceil(PARTS)) {
                        self.decode_alike(keys, part, out);
                    }
                }
                return;
            }
        };
        decoded.dropped.publish();
        out.notes.extend(decoded.findings.iter().map(ToString::to_string));
        out.outcomes.extend(lines.iter().map(|_| outcome));
    }

    /// `None` if they might come out otherwise than on their own: the framer has held some lines back, say, or has
    /// concluded from their values what may not hold for others.
    fn decode_joined(&mut self, keys: Keys, lines: &[&[u8]], block: &mut Block) -> Option<Decoded> {
        // An id in the settings would close the fast path for rangewatch's own keys, so there it goes into the line.
        let adds_ids = self.replaces_ids && keys == Keys::Own;
        self.text.clear();
        for line in lines {
            self.text.extend_from_slice(if adds_ids { br#"{"id":"-","# } else { b"{" });
            self.text.extend_from_slice(&line[1..]);
            self.text.push(b'\n');
        }
        // A line's own id is an attribute once the settings give another, and the fast path would not keep it.
        if adds_ids && memchr::memmem::find_iter(&self.text, br#""id""#).count() > lines.len() {
            return None;
        }
        if self.framers.len() >= MAX_READINGS && !self.framers.contains_key(&keys) {
            self.framers.clear();
        }
        let framer = self.framers.entry(keys).or_insert_with(|| {
            let IngestSettings { options, context, .. } = &self.settings;
            let options = InputOptions { id: options.id.clone().filter(|_| !adds_ids), ..options.clone() };
            Framer::for_sender(None, Delivery::Live, Limits::SERVER, &options, context)
        });
        framer.push(&self.text);
        let mut whole = None;
        while let Some(chunk) = framer.next_chunk().ok()? {
            let decoded = chunk.decode(block);
            if decoded.lines == lines.len() as u64 {
                whole = Some(decoded);
            } else if decoded.lines > 0 || decoded.findings.iter().any(|it| matches!(it, Finding::Encoding(_))) {
                return None;
            }
        }
        whole.filter(|decoded| decoded.findings.iter().all(follows_from_keys))
    }
}

fn follows_from_keys(finding: &Finding) -> bool {
    matches!(finding, Finding::Fields { .. } | Finding::XyAsDegrees | Finding::NoAccuracy | Finding::NoSkippedField(_))
}
