//! Inflates input that is gzipped, and then transcodes it.

use super::encoding::{Transcoder, text_of};
use encoding_rs::Encoding;
use flate2::bufread::MultiGzDecoder;
use std::io::{self, BufRead, Read};
use std::{mem, path::Path};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The most that is inflated at once, so that a small input cannot ask for much memory.
const MAX_INFLATED: usize = 512 << 10;

/// No config, pipeline or token file unpacks to more.
const MAX_SETTINGS_FILE: usize = 64 << 20;

/// The compressed bytes that have come so far. When they run out before the input ends, a read gives `WouldBlock`.
#[derive(Default)]
struct CompressedInput {
    bytes: Vec<u8>,
    used: usize,
    is_all: bool,
}

impl Read for CompressedInput {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for CompressedInput {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let rest = &self.bytes[self.used..];
        if rest.is_empty() && !self.is_all { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(rest) }
    }

    fn consume(&mut self, count: usize) {
        self.used += count;
    }
}

enum Compression {
    /// At most the first byte has come, and is kept here.
    Undecided(Vec<u8>),
    None,
    Gzip(Box<MultiGzDecoder<CompressedInput>>),
}

/// Takes the bytes of an input as they come, and gives UTF-8 or binary data. It does no I/O.
pub(crate) struct Unpacker {
    compression: Compression,
    transcoder: Transcoder,
    has_ended: bool,
}

impl Unpacker {
    pub fn new(encoding: Option<&'static Encoding>) -> Unpacker {
        Unpacker {
            compression: Compression::Undecided(Vec::new()),
            transcoder: Transcoder::new(encoding),
            has_ended: false,
        }
    }

    /// Whether bytes would pass unchanged, so that they may as well be read straight to where they go.
    pub fn is_transparent(&self) -> bool {
        matches!((&self.compression, &self.transcoder), (Compression::None, Transcoder::Unchanged))
    }

    /// Appends what it can to `text`. Compressed bytes are only stored, until [`inflate`](Self::inflate) is called.
    pub fn push(&mut self, bytes: &[u8], is_last: bool, text: &mut Vec<u8>) {
        match &mut self.compression {
            Compression::Undecided(start) => {
                start.extend(bytes);
                let may_become_gzip = start.len() < GZIP_MAGIC.len() && GZIP_MAGIC.starts_with(start);
                if is_last || !may_become_gzip {
                    let start = mem::take(start);
                    self.compression = if start.starts_with(&GZIP_MAGIC) {
                        Compression::Gzip(Box::new(MultiGzDecoder::new(CompressedInput::default())))
                    } else {
                        Compression::None
                    };
                    self.push(&start, is_last, text);
                }
            }
            Compression::None => self.transcode(bytes, is_last, text),
            Compression::Gzip(decoder) => {
                let input = decoder.get_mut();
                input.bytes.drain(..input.used);
                input.used = 0;
                input.bytes.extend(bytes);
                input.is_all = is_last;
            }
        }
    }

    /// Inflates some more, if it can. False if it needs more input first, or has ended.
    pub fn inflate(&mut self, text: &mut Vec<u8>) -> io::Result<bool> {
        let Compression::Gzip(decoder) = &mut self.compression else { return Ok(false) };
        if self.has_ended {
            return Ok(false);
        }
        let mut inflated = Vec::with_capacity(MAX_INFLATED);
        let result = decoder.take(MAX_INFLATED as u64).read_to_end(&mut inflated);
        self.transcode(&inflated, matches!(result, Ok(0)), text);
        match result {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(!inflated.is_empty() || self.has_ended),
        }
    }

    /// Whether all the text has been given.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn transcode(&mut self, bytes: &[u8], is_last: bool, text: &mut Vec<u8>) {
        self.has_ended = is_last;
        self.transcoder.push(bytes, is_last, text);
    }
}

/// A whole file's bytes, unpacked and transcoded. It fails once they have grown past `limit`.
pub(crate) fn unpacked(bytes: Vec<u8>, limit: usize) -> io::Result<Vec<u8>> {
    // Most files need no unpacking, and a large one is then not worth a copy.
    let (mut unpacker, mut text) = (Unpacker::new(None), Vec::new());
    let (start, rest) = bytes.split_at(bytes.len().min(4096));
    unpacker.push(start, false, &mut text);
    if unpacker.is_transparent() && text == start {
        return Ok(bytes);
    }
    unpacker.push(rest, true, &mut text);
    while unpacker.inflate(&mut text)? {
        if text.len() > limit {
            return Err(io::Error::other(format!("it unpacks to more than the limit of {} MB", limit >> 20)));
        }
    }
    Ok(text)
}

/// A config, pipeline or token file as text with line feeds, whatever encoding and line ends it was saved with.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let bytes = unpacked(std::fs::read(path)?, MAX_SETTINGS_FILE)?;
    let text =
        text_of(&bytes, true).ok_or_else(|| io::Error::other("it is not text in UTF-8, UTF-16 or Windows-1252"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
