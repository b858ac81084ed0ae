//! From other encodings to UTF-8.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::{borrow::Cow, mem, str::Utf8Error};

/// Written in place of bytes that are not valid in their encoding. It is invalid in UTF-8 and unassigned in
/// Windows-1252, so the record that holds it is refused. The usual U+FFFD could make two different ids equal.
const MALFORMED: u8 = 0x81;

/// An XML declaration is looked for in this many bytes.
const MAX_DECLARATION: usize = 256;

/// How zip, Parquet and Arrow begin. A named encoding is then that of some other file, or of those in the archive.
const BINARY_SIGNATURES: [&[u8]; 4] = [b"PK\x03\x04", b"PAR1", b"ARROW1\0", b"\xff\xff\xff\xff"];

/// Turns a stream into UTF-8, piece by piece.
pub(super) enum Transcoder {
    /// Too few bytes have come to tell whether they begin with a byte-order mark, which overrules `named`.
    Undecided {
        start: Vec<u8>,
        named: Option<&'static Encoding>,
    },
    /// The stream is XML that declares an encoding, and has been ASCII so far. An editor may have saved it as UTF-8
    /// since, so the first other bytes decide. They wait here until they are all there.
    Declared {
        waiting: Vec<u8>,
        encoding: &'static Encoding,
    },
    /// The stream is UTF-8 or binary. A field that is not UTF-8 is dealt with where it is read.
    Unchanged,
    Decoding(Decoder),
}

impl Transcoder {
    /// `named` is the encoding that the user gave, if any.
    pub fn new(named: Option<&'static Encoding>) -> Transcoder {
        Transcoder::Undecided { start: Vec::new(), named }
    }

    fn from_encoding(encoding: &'static Encoding) -> Transcoder {
        if encoding == UTF_8 {
            Transcoder::Unchanged
        } else {
            Transcoder::Decoding(encoding.new_decoder_without_bom_handling())
        }
    }

    /// Appends what it can to `text`.
    pub fn push(&mut self, bytes: &[u8], is_last: bool, text: &mut Vec<u8>) {
        match self {
            Transcoder::Unchanged => text.extend_from_slice(bytes),
            Transcoder::Decoding(decoder) => decode(decoder, bytes, is_last, text),
            Transcoder::Declared { waiting, encoding } => {
                waiting.extend(bytes);
                text.extend(waiting.drain(..Encoding::ascii_valid_up_to(waiting)));
                let run = waiting.iter().take(MAX_DECLARATION).take_while(|byte| !byte.is_ascii()).count();
                if run < waiting.len() || is_last {
                    let is_cut = |error: Utf8Error| error.error_len().is_none() && run == MAX_DECLARATION;
                    let is_utf_8 = str::from_utf8(&waiting[..run]).err().is_none_or(is_cut);
                    let waiting = mem::take(waiting);
                    *self = Transcoder::from_encoding(if is_utf_8 { UTF_8 } else { encoding });
                    self.push(&waiting, is_last, text);
                }
            }
            Transcoder::Undecided { start, named } => {
                start.extend(bytes);
                if named.is_none() && !is_last && is_in_declaration(start) {
                    return;
                }
                let is_cut = |signature: &&[u8]| signature.len() > start.len() && signature.starts_with(start);
                if named.is_some() && !is_last && BINARY_SIGNATURES.iter().any(is_cut) {
                    return;
                }
                if BINARY_SIGNATURES.iter().any(|signature| start.starts_with(signature)) {
                    text.append(start);
                    *self = Transcoder::Unchanged;
                } else if let Some(encoding) = declared_encoding(start).filter(|_| named.is_none()) {
                    let start = mem::take(start);
                    *self = Transcoder::Declared { waiting: Vec::new(), encoding };
                    self.push(&start, is_last, text);
                } else if start.len() >= 3 || is_last || start.ends_with(b"\n") && start.len() > 1 {
                    let start = mem::take(start);
                    let (encoding, bom_length) =
                        Encoding::for_bom(&start).unwrap_or_else(|| (named.unwrap_or(guess_without_bom(&start)), 0));
                    *self = Transcoder::from_encoding(encoding);
                    self.push(&start[bom_length..], is_last, text);
                }
            }
        }
    }
}

fn decode(decoder: &mut Decoder, mut rest: &[u8], is_last: bool, text: &mut Vec<u8>) {
    loop {
        let length = text.len();
        text.resize(length + rest.len().min(16 << 10) * 3 + 16, 0);
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(rest, &mut text[length..], is_last);
        text.truncate(length + written);
        rest = &rest[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => text.push(MALFORMED),
        }
    }
}

/// Whether the bytes so far may be the start of an XML declaration, but not all of it.
fn is_in_declaration(start: &[u8]) -> bool {
    b"<?xml".starts_with(&start[..start.len().min(5)]) && start.len() < MAX_DECLARATION && !start.contains(&b'>')
}

/// The encoding in `<?xml version="1.0" encoding="…"?>`, unless that is UTF-8 or belied by being legible as ASCII.
fn declared_encoding(start: &[u8]) -> Option<&'static Encoding> {
    let rest = start[..start.len().min(MAX_DECLARATION)].strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&rest[..memchr::memchr(b'>', rest)?]).ok()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|encoding| *encoding != UTF_8 && encoding.is_ascii_compatible())
}

/// UTF-16 shows even without a byte-order mark, since ASCII in it has a zero in every other byte.
fn guess_without_bom(start: &[u8]) -> &'static Encoding {
    match start {
        [1..0x80, 0, ..] => UTF_16LE,
        [0, 1..0x80, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

/// A whole text as UTF-8. `None` if any of it is not valid in the encoding.
pub(crate) fn transcode_exactly(bytes: &[u8], encoding: &'static Encoding) -> Option<String> {
    let mut text = Vec::new();
    Transcoder::from_encoding(encoding).push(bytes, true, &mut text);
    String::from_utf8(text).ok()
}

/// The bytes as text: borrowed if they are UTF-8, and owned if they were read as Windows-1252, which `may_guess` allows.
pub(crate) fn text_of(bytes: &[u8], may_guess: bool) -> Option<Cow<'_, str>> {
    const UNASSIGNED: [u8; 5] = [MALFORMED, 0x8d, 0x8f, 0x90, 0x9d];
    if let Ok(text) = str::from_utf8(bytes) {
        return Some(Cow::Borrowed(text));
    }
    if !may_guess || bytes.iter().any(|byte| UNASSIGNED.contains(byte)) {
        return None;
    }
    Some(WINDOWS_1252.decode_without_bom_handling(bytes).0)
}
