//! Unpacks input that is compressed with gzip or zstd.

use flate2::bufread::MultiGzDecoder;
use std::io::{self, BufRead, Read};
use std::mem;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";
/// The most that is unpacked at once, so that a small input cannot ask for much memory.
const MAX_INFLATED: u64 = 512 << 10;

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
    /// Too few bytes have come to tell, and are kept here.
    Undecided(Vec<u8>),
    None,
    Gzip(Box<MultiGzDecoder<CompressedInput>>),
    Zstd(Box<zstd::Decoder<'static, CompressedInput>>),
}

/// Takes the bytes of an input as they come, and gives them unpacked. It does no I/O.
pub(crate) struct Unpacker {
    compression: Compression,
    /// Zstd may ask for this many bytes as its window.
    max_window: u64,
    has_ended: bool,
}

impl Unpacker {
    pub fn new(max_window: u64) -> Unpacker {
        Unpacker { compression: Compression::Undecided(Vec::new()), max_window, has_ended: false }
    }

    /// Whether bytes would pass unchanged, so that they may as well be read straight to where they go.
    pub fn is_transparent(&self) -> bool {
        matches!(self.compression, Compression::None)
    }

    /// Appends what it can to `unpacked`. Compressed bytes are only stored, until [`inflate`](Self::inflate) is called.
    pub fn push(&mut self, bytes: &[u8], is_last: bool, unpacked: &mut Vec<u8>) {
        let input = match &mut self.compression {
            Compression::Undecided(start) => {
                start.extend(bytes);
                let is_cut = |magic: &[u8]| start.len() < magic.len() && magic.starts_with(start);
                if is_last || !is_cut(GZIP_MAGIC) && !is_cut(ZSTD_MAGIC) {
                    let start = mem::take(start);
                    self.compression = self.compression_of(&start);
                    self.push(&start, is_last, unpacked);
                }
                return;
            }
            Compression::None => {
                self.has_ended = is_last;
                return unpacked.extend_from_slice(bytes);
            }
            Compression::Gzip(decoder) => decoder.get_mut(),
            Compression::Zstd(decoder) => decoder.get_mut(),
        };
        input.bytes.drain(..mem::take(&mut input.used));
        input.bytes.extend(bytes);
        input.is_all = is_last;
    }

    fn compression_of(&self, start: &[u8]) -> Compression {
        if start.starts_with(GZIP_MAGIC) {
            Compression::Gzip(Box::new(MultiGzDecoder::new(CompressedInput::default())))
        } else if start.starts_with(ZSTD_MAGIC) {
            let mut decoder = zstd::Decoder::with_buffer(CompressedInput::default()).expect("it has no dictionary");
            decoder.window_log_max(self.max_window.ilog2().clamp(20, 30)).expect("zstd allows these sizes");
            Compression::Zstd(Box::new(decoder))
        } else {
            Compression::None
        }
    }

    /// Unpacks some more, if it can. False if it needs more input first, or has ended.
    pub fn inflate(&mut self, unpacked: &mut Vec<u8>) -> io::Result<bool> {
        let decoder: &mut dyn Read = match &mut self.compression {
            Compression::Gzip(decoder) if !self.has_ended => decoder,
            Compression::Zstd(decoder) if !self.has_ended => decoder,
            _ => return Ok(false),
        };
        let length = unpacked.len();
        let result = decoder.take(MAX_INFLATED).read_to_end(unpacked);
        self.has_ended = matches!(result, Ok(0));
        match result {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(unpacked.len() > length || self.has_ended),
        }
    }

    /// Whether all the bytes have been given.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }
}
