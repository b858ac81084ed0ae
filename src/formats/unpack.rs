//! From the bytes that arrive to UTF-8: gzip, byte-order marks, and other encodings.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::bufread::MultiGzDecoder;
use std::io::{self, BufRead, Read};
use std::{borrow::Cow, mem, path::Path};

/// The most that is inflated at once, so that a small input cannot ask for much memory.
const INFLATED: usize = 512 << 10;

/// Compressed bytes that have arrived. It asks its reader to come back when they run out.
#[derive(Default)]
struct Arrived {
    bytes: Vec<u8>,
    used: usize,
    is_all: bool,
}

impl Read for Arrived {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Arrived {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let rest = &self.bytes[self.used..];
        if rest.is_empty() && !self.is_all { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(rest) }
    }

    fn consume(&mut self, count: usize) {
        self.used += count;
    }
}

enum Packing {
    /// With the first byte, if only that has come.
    Unknown(Vec<u8>),
    None,
    Gzip(Box<MultiGzDecoder<Arrived>>),
}

enum Coding {
    Unknown(Vec<u8>),
    /// UTF-8 or binary. A field that is not UTF-8 is dealt with where it is read.
    None,
    Other(Decoder),
}

pub(super) struct Unpacker {
    packing: Packing,
    coding: Coding,
    encoding: Option<&'static Encoding>,
    has_ended: bool,
}

impl Unpacker {
    pub fn new(encoding: Option<&'static Encoding>) -> Unpacker {
        Unpacker {
            packing: Packing::Unknown(Vec::new()),
            coding: Coding::Unknown(Vec::new()),
            encoding,
            has_ended: false,
        }
    }

    /// Whether bytes would pass unchanged, so that they may as well be read straight to where they go.
    pub fn is_transparent(&self) -> bool {
        matches!((&self.packing, &self.coding), (Packing::None, Coding::None))
    }

    /// Appends what it can to `text`. `None` is the end of the input.
    pub fn push(&mut self, bytes: Option<&[u8]>, text: &mut Vec<u8>) {
        match &mut self.packing {
            Packing::Unknown(start) => {
                start.extend(bytes.unwrap_or_default());
                if bytes.is_none() || !matches!(start[..], [] | [0x1f]) {
                    let start = mem::take(start);
                    let gzip = || Packing::Gzip(Box::new(MultiGzDecoder::new(Arrived::default())));
                    self.packing = if start.starts_with(&[0x1f, 0x8b]) { gzip() } else { Packing::None };
                    self.push(Some(&start), text);
                    bytes.is_none().then(|| self.push(None, text));
                }
            }
            Packing::None => self.transcode(bytes, text),
            Packing::Gzip(decoder) => {
                let arrived = decoder.get_mut();
                arrived.bytes.drain(..mem::take(&mut arrived.used));
                arrived.bytes.extend(bytes.unwrap_or_default());
                arrived.is_all = bytes.is_none();
            }
        }
    }

    /// Inflates some more, if it can. False if it needs more input first, or has ended.
    pub fn pull(&mut self, text: &mut Vec<u8>) -> io::Result<bool> {
        let Packing::Gzip(decoder) = &mut self.packing else { return Ok(false) };
        if self.has_ended {
            return Ok(false);
        }
        let mut inflated = Vec::with_capacity(INFLATED);
        let outcome = decoder.take(INFLATED as u64).read_to_end(&mut inflated);
        self.transcode(Some(&inflated), text);
        match outcome {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            Ok(0) => self.transcode(None, text),
            _ => {}
        }
        Ok(!inflated.is_empty() || self.has_ended)
    }

    /// Whether all the text has been given.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn transcode(&mut self, bytes: Option<&[u8]>, text: &mut Vec<u8>) {
        self.has_ended = bytes.is_none();
        let mut rest = bytes.unwrap_or_default();
        match &mut self.coding {
            Coding::None => text.extend_from_slice(rest),
            Coding::Unknown(start) => {
                start.extend(rest);
                if start.len() >= 3 || bytes.is_none() || start.ends_with(b"\n") && start.len() > 1 {
                    let start = mem::take(start);
                    let (encoding, mark) =
                        Encoding::for_bom(&start).unwrap_or_else(|| (self.encoding.unwrap_or(unmarked(&start)), 0));
                    self.coding = if encoding == UTF_8 {
                        Coding::None
                    } else {
                        Coding::Other(encoding.new_decoder_without_bom_handling())
                    };
                    self.transcode(Some(&start[mark..]), text);
                    bytes.is_none().then(|| self.transcode(None, text));
                }
            }
            Coding::Other(decoder) => loop {
                let length = text.len();
                text.resize(length + rest.len().min(16 << 10) * 3 + 16, 0);
                let (result, read, written) =
                    decoder.decode_to_utf8_without_replacement(rest, &mut text[length..], bytes.is_none());
                text.truncate(length + written);
                rest = &rest[read..];
                match result {
                    DecoderResult::InputEmpty => break,
                    DecoderResult::OutputFull => {}
                    // U+FFFD could make two ids one. This byte has the record that it is in refused.
                    DecoderResult::Malformed(..) => text.push(MALFORMED),
                }
            },
        }
    }
}

/// Unassigned in Windows-1252, and invalid where it stands in UTF-8.
const MALFORMED: u8 = 0x81;

/// ASCII in UTF-16 has a zero in every other byte.
fn unmarked(start: &[u8]) -> &'static Encoding {
    match start {
        [1..0x80, 0, ..] => UTF_16LE,
        [0, 1..0x80, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

/// Text that is UTF-8; or owned, if it is not and may be taken as Windows-1252.
pub(super) fn text_of(bytes: &[u8], may_guess: bool) -> Option<Cow<'_, str>> {
    let is_western = || may_guess && !bytes.iter().any(|byte| [MALFORMED, 0x8d, 0x8f, 0x90, 0x9d].contains(byte));
    let guessed = || is_western().then(|| WINDOWS_1252.decode_without_bom_handling(bytes).0);
    str::from_utf8(bytes).ok().map(Cow::Borrowed).or_else(guessed)
}

/// A whole file, unpacked and transcoded.
pub(super) fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    unpacked(&std::fs::read(path)?, usize::MAX)
}

/// The same for a file's bytes, which may unpack to about `limit`.
pub(crate) fn unpacked(bytes: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let (mut unpacker, mut text) = (Unpacker::new(None), Vec::new());
    unpacker.push(Some(bytes), &mut text);
    unpacker.push(None, &mut text);
    while unpacker.pull(&mut text)? {
        if text.len() > limit {
            return Err(io::Error::other(format!("it unpacks to more than the limit of {limit} bytes")));
        }
    }
    Ok(text)
}

/// A config, pipeline or token file, however it was saved.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let bytes = read_bytes(path)?;
    let text =
        text_of(&bytes, true).ok_or_else(|| io::Error::other("it is not text in UTF-8, UTF-16 or Windows-1252"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
