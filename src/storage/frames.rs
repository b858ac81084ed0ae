//! Checksummed frames, of which every stored file is a sequence.

use super::Error;
use std::io::{self, BufReader, Read, Write};
use std::{fs::File, path::Path, path::PathBuf};

/// The payload's length, its CRC-32, and the CRC-32 of those twelve bytes.
const HEADER: usize = 16;
/// A disk writes this much whole or not at all.
const SECTOR: usize = 512;

/// Writes pieces as one frame, and gives its size.
pub(super) fn write(to: &mut impl Write, pieces: &[&[u8]]) -> io::Result<u64> {
    let (length, mut checksum) = (pieces.iter().map(|piece| piece.len() as u64).sum::<u64>(), crc32fast::Hasher::new());
    pieces.iter().for_each(|piece| checksum.update(piece));
    let mut header = [&length.to_le_bytes()[..], &checksum.finalize().to_le_bytes()].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    [&header[..]].iter().chain(pieces).try_for_each(|piece| to.write_all(piece))?;
    Ok(HEADER as u64 + length)
}

pub(super) enum Next {
    Frame(Vec<u8>),
    End,
    /// The rest of the file is a write that never finished.
    Torn,
}

pub(super) struct Frames {
    path: PathBuf,
    file: Box<dyn Read>,
    size: u64,
    /// Where the frame that was asked for last begins, and where the next does.
    pub offset: u64,
    next_offset: u64,
}

impl Frames {
    pub fn open(path: &Path) -> Result<Frames, Error> {
        let open = || File::open(path).and_then(|file| Ok((file.metadata()?.len(), BufReader::new(file))));
        let (size, file) = open().map_err(|error| Error::at(path, error))?;
        Ok(Frames { path: path.into(), file: Box::new(file), size, offset: 0, next_offset: 0 })
    }

    /// Errors call it by `name`.
    pub fn of_bytes(name: &Path, bytes: Vec<u8>) -> Frames {
        Frames {
            path: name.into(),
            size: bytes.len() as u64,
            file: Box::new(io::Cursor::new(bytes)),
            offset: 0,
            next_offset: 0,
        }
    }

    /// An error about the frame that was asked for last.
    pub fn damage(&self, cause: impl std::fmt::Display) -> Error {
        Error::damage(&self.path, self.offset, cause)
    }

    fn read(&mut self, length: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length as usize];
        self.file.read_exact(&mut bytes).map_err(|error| Error::at(&self.path, error))?;
        Ok(bytes)
    }

    /// A killed process leaves a frame short. A lost power supply may also leave sectors of zeros in the last
    /// one. Anything else that fails its checksum was damaged after it was written.
    pub fn next(&mut self) -> Result<Next, Error> {
        self.offset = self.next_offset;
        let Some(room) = (self.size - self.offset).checked_sub(HEADER as u64) else {
            return Ok(if self.offset == self.size { Next::End } else { Next::Torn });
        };
        let header = self.read(HEADER as u64)?;
        let field =
            |at: usize, width: usize| header[at..at + width].iter().rev().fold(0, |sum, &b| sum << 8 | u64::from(b));
        let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        if u64::from(crc32fast::hash(&header[..12])) != field(12, 4) {
            let never_written = is_blank(&header) && is_blank(&self.read(room)?);
            return if never_written {
                Ok(Next::Torn)
            } else {
                Err(self.damage("a frame's header fails its checksum"))
            };
        }
        let length = field(0, 8);
        if length > room {
            return Ok(Next::Torn);
        }
        let payload = self.read(length)?;
        if u64::from(crc32fast::hash(&payload)) != field(8, 4) {
            let to_boundary = (self.offset as usize + HEADER).wrapping_neg() % SECTOR;
            let mut sectors = payload.get(to_boundary..).unwrap_or_default().chunks(SECTOR);
            let never_written = length == room && sectors.any(|sector| sector.len() >= HEADER && is_blank(sector));
            return if never_written { Ok(Next::Torn) } else { Err(self.damage("a frame fails its checksum")) };
        }
        self.next_offset += HEADER as u64 + length;
        Ok(Next::Frame(payload))
    }
}
