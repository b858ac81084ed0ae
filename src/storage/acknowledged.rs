//! The file `acknowledged`: how far the log is known to have been on disk.
//!
//! A log that has lost whole frames at its end looks sound by itself, and only this mark shows the loss. The mark is
//! not flushed. So after a power cut it may be behind, which hides nothing that a power cut can do.

use super::log::LogPosition;
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

pub(super) const ACKNOWLEDGED: &str = "acknowledged";

pub(crate) struct AcknowledgedMark {
    path: PathBuf,
    file: Option<File>,
}

impl AcknowledgedMark {
    pub fn new(folder: &Path) -> AcknowledgedMark {
        AcknowledgedMark { path: folder.join(ACKNOWLEDGED), file: None }
    }

    /// `None` if there is no mark, or it fails its checksum.
    pub fn read(&self) -> Option<LogPosition> {
        let bytes = fs::read(&self.path).ok()?;
        let (number, rest) = bytes.split_first_chunk()?;
        let (offset, checksum) = rest.split_first_chunk()?;
        let position = LogPosition { number: u64::from_le_bytes(*number), offset: u64::from_le_bytes(*offset) };
        (checksum == crc32fast::hash(&bytes[..16]).to_le_bytes()).then_some(position)
    }

    /// No mark is better than one that stays behind, which a backup would go by.
    pub fn remove(&mut self) {
        self.file = None;
        let _ = fs::remove_file(&self.path);
    }

    pub fn write(&mut self, position: LogPosition) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(File::options().write(true).create(true).truncate(false).open(&self.path)?),
        };
        let mut bytes = [position.number.to_le_bytes(), position.offset.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        file.rewind()?;
        file.write_all(&bytes)
    }
}
