//! Checksummed frames, of which every stored file is a sequence.

use super::StorageError;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::{fs::File, path::Path, path::PathBuf};

/// The payload's length, its CRC-32, and the CRC-32 of those twelve bytes.
const HEADER_BYTES: usize = 16;
/// A disk writes this much whole or not at all.
const SECTOR_BYTES: usize = 512;

/// Writes the concatenation of `pieces` as one frame, and gives its size.
pub(super) fn write(to: &mut impl Write, pieces: &[&[u8]]) -> io::Result<u64> {
    let length: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
    let mut checksum = crc32fast::Hasher::new();
    for piece in pieces {
        checksum.update(piece);
    }
    let mut header = [&length.to_le_bytes()[..], &checksum.finalize().to_le_bytes()].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    to.write_all(&header)?;
    for piece in pieces {
        to.write_all(piece)?;
    }
    Ok(HEADER_BYTES as u64 + length)
}

pub(super) enum NextFrame {
    Frame(Vec<u8>),
    End,
    /// The rest of the file is a write that never finished.
    Torn,
}

trait Source: Read + Seek + Send {}

impl<T: Read + Seek + Send> Source for T {}

pub(super) struct FrameReader {
    path: PathBuf,
    file: Box<dyn Source>,
    pub size: u64,
    /// Where the frame that was asked for last begins, and where the next does.
    pub offset: u64,
    next_offset: u64,
}

impl FrameReader {
    pub fn open(path: &Path) -> Result<FrameReader, StorageError> {
        let open = || File::open(path).and_then(|file| Ok((file.metadata()?.len(), BufReader::new(file))));
        let (size, file) = open().map_err(|error| StorageError::at(path, error))?;
        Ok(FrameReader { path: path.into(), file: Box::new(file), size, offset: 0, next_offset: 0 })
    }

    /// `name` stands for the path in errors.
    pub fn from_bytes(name: &Path, bytes: Vec<u8>) -> FrameReader {
        FrameReader {
            path: name.into(),
            size: bytes.len() as u64,
            file: Box::new(io::Cursor::new(bytes)),
            offset: 0,
            next_offset: 0,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Goes back to the first frame.
    pub fn rewind(&mut self) -> Result<(), StorageError> {
        self.next_offset = 0;
        self.file.rewind().map_err(|error| StorageError::at(&self.path, error))
    }

    /// After damage, this moves on to the next place where a frame's header passes its checksum. False if there is none.
    pub fn skip_damage(&mut self) -> Result<bool, StorageError> {
        let mut search = || -> io::Result<Option<u64>> {
            let mut window = [0; HEADER_BYTES];
            let mut end = self.file.seek(SeekFrom::Start(self.offset + 1))?;
            while end < self.size {
                window.copy_within(1.., 0);
                self.file.read_exact(&mut window[HEADER_BYTES - 1..])?;
                end += 1;
                let is_header = crc32fast::hash(&window[..12]).to_le_bytes() == window[12..];
                if is_header && end > self.offset + HEADER_BYTES as u64 {
                    return self.file.seek(SeekFrom::Start(end - HEADER_BYTES as u64)).map(Some);
                }
            }
            Ok(None)
        };
        let found = search().map_err(|error| StorageError::at(&self.path, error))?;
        self.next_offset = found.unwrap_or(self.size);
        Ok(found.is_some())
    }

    /// An error about the frame that was asked for last.
    pub fn damage(&self, cause: impl std::fmt::Display) -> StorageError {
        StorageError::damage(&self.path, self.offset, cause)
    }

    fn read(&mut self, length: u64) -> Result<Vec<u8>, StorageError> {
        let mut bytes = vec![0; length as usize];
        self.file.read_exact(&mut bytes).map_err(|error| StorageError::at(&self.path, error))?;
        Ok(bytes)
    }

    /// A killed process leaves a frame short. A lost power supply may also leave sectors of zeros in the last
    /// one. Anything else that fails its checksum was damaged after it was written.
    pub fn next(&mut self) -> Result<NextFrame, StorageError> {
        self.offset = self.next_offset;
        let Some(room) = (self.size - self.offset).checked_sub(HEADER_BYTES as u64) else {
            return Ok(if self.offset == self.size { NextFrame::End } else { NextFrame::Torn });
        };
        let header = self.read(HEADER_BYTES as u64)?;
        let field =
            |at: usize, width: usize| header[at..at + width].iter().rev().fold(0, |sum, &b| sum << 8 | u64::from(b));
        let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        if u64::from(crc32fast::hash(&header[..12])) != field(12, 4) {
            let never_written = is_blank(&header) && is_blank(&self.read(room)?);
            return if never_written {
                Ok(NextFrame::Torn)
            } else {
                Err(self.damage("a frame's header fails its checksum"))
            };
        }
        let length = field(0, 8);
        if length > room {
            return Ok(NextFrame::Torn);
        }
        let payload = self.read(length)?;
        if u64::from(crc32fast::hash(&payload)) != field(8, 4) {
            let to_boundary = (self.offset as usize + HEADER_BYTES).wrapping_neg() % SECTOR_BYTES;
            let mut sectors = payload.get(to_boundary..).unwrap_or_default().chunks(SECTOR_BYTES);
            let never_written =
                length == room && sectors.any(|sector| sector.len() >= HEADER_BYTES && is_blank(sector));
            return if never_written { Ok(NextFrame::Torn) } else { Err(self.damage("a frame fails its checksum")) };
        }
        self.next_offset += HEADER_BYTES as u64 + length;
        Ok(NextFrame::Frame(payload))
    }
}
