//! The files that make a copy of a data folder, read while its server runs.
//!
//! It takes no lock. A checkpoint is never changed in place and a log only grows, so files that are open stay
//! consistent with each other even if the server deletes them meanwhile.

use super::cursor::{CURSORS, read_cursors};
use super::folder::{CHECKPOINT, HISTORY, UNDELIVERED, files_below, log_name, log_numbers};
use super::frames::{self, FrameReader, NextFrame};
use super::lineage::LINEAGE;
use super::{AcknowledgedMark, CheckpointReader, GroupPlace, StorageError, StoredLineage};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// A try fails only if the server finishes a checkpoint in the moment in which the files are opened.
const TRIES: usize = 5;
const PIECE_BYTES: u64 = 1 << 20;

/// The size of a file, and when it was written.
pub(crate) type FileVersion = (u64, SystemTime);

enum Contents {
    Text(String),
    /// The whole frames that begin before a limit.
    Log(FrameReader, u64),
    Checkpoint(FrameReader),
    /// A file of history. It is opened only when its turn comes, since there may be thousands.
    Kept(PathBuf, Option<File>),
}

pub(crate) struct ImageFile {
    /// Its path within the folder.
    pub name: PathBuf,
    contents: Contents,
    bytes_read: u64,
}

/// All that was acknowledged before it was opened. The checkpoint comes last.
pub(crate) struct FolderImage {
    pub files: Vec<ImageFile>,
    /// What the checkpoint says of the folder's group.
    pub group: Option<GroupPlace>,
}

impl FolderImage {
    pub fn open(folder: &Path) -> Result<FolderImage, StorageError> {
        // The cursors are read first, so that none is ahead of the events in the copy.
        let cursors = read_cursors(folder)?;
        let mut opened = FolderImage::open_frames(folder);
        for _ in 1..TRIES {
            if opened.is_err() {
                opened = FolderImage::open_frames(folder);
            }
        }
        let FolderImage { files: framed, group } = opened?;
        let mut files = Vec::new();
        for (name, text) in cursors {
            files.push(ImageFile::new(Path::new(CURSORS).join(name), Contents::Text(text)));
        }
        // These are listed after the checkpoint was opened, so they have all that came before it.
        for kept in [HISTORY, UNDELIVERED] {
            for path in files_below(&folder.join(kept))?.into_iter().filter(|path| path.extension().is_some()) {
                let name = path.strip_prefix(folder).expect("it was found there").to_owned();
                files.push(ImageFile::new(name, Contents::Kept(path, None)));
            }
        }
        files.extend(framed);
        Ok(FolderImage { files, group })
    }

    fn open_frames(folder: &Path) -> Result<FolderImage, StorageError> {
        let acknowledged = AcknowledgedMark::new(folder).read();
        let CheckpointReader { header, frames: mut checkpoint, .. } =
            CheckpointReader::new(FrameReader::open(&folder.join(CHECKPOINT))?)?;
        checkpoint.rewind()?;
        let lineage = StoredLineage::read(folder, &header.stream).into_inner();
        let mut files = vec![ImageFile::new(LINEAGE, Contents::Text(lineage.to_text(None)))];
        let last = log_numbers(folder)?.pop().unwrap_or(0).max(header.next_log);
        for number in header.next_log..=last {
            // What lies past the mark may not have been flushed, and a power cut could still take it from the original.
            // That is so only while a server runs, since a mark may also be behind from before a power cut.
            let mark = acknowledged.filter(|mark| mark.number == number && number == last && is_in_use(folder));
            let log = FrameReader::open(&folder.join(log_name(number)))?;
            files.push(ImageFile::new(log_name(number), Contents::Log(log, mark.map_or(u64::MAX, |mark| mark.offset))));
        }
        files.push(ImageFile::new(CHECKPOINT, Contents::Checkpoint(checkpoint)));
        Ok(FolderImage { files, group: header.group })
    }
}

impl ImageFile {
    fn new(name: impl Into<PathBuf>, contents: Contents) -> ImageFile {
        ImageFile { name: name.into(), contents, bytes_read: 0 }
    }

    /// It must come before the first piece. False for a file of history that has given way since it was listed.
    pub fn open(&mut self) -> Result<bool, StorageError> {
        if let Contents::Kept(path, file) = &mut self.contents {
            match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
                opened => *file = Some(opened.map_err(|error| StorageError::at(path, error))?),
            }
        }
        Ok(true)
    }

    /// Only files of history have one. While it is the same, so are their bytes.
    pub fn version(&self) -> Option<FileVersion> {
        let Contents::Kept(_, Some(file)) = &self.contents else { return None };
        let facts = file.metadata().ok()?;
        Some((facts.len(), facts.modified().ok()?))
    }

    /// The next of its bytes, or none at its end. Each frame is checked.
    pub fn next_piece(&mut self) -> Result<Vec<u8>, StorageError> {
        let mut piece = Vec::new();
        match &mut self.contents {
            Contents::Text(text) => piece = std::mem::take(text).into_bytes(),
            Contents::Log(_, limit) if self.bytes_read >= *limit => {}
            Contents::Log(log, _) => {
                if let NextFrame::Frame(payload) = log.next()? {
                    piece = frame_of(&payload);
                }
            }
            Contents::Checkpoint(checkpoint) => match checkpoint.next()? {
                NextFrame::Frame(payload) => piece = frame_of(&payload),
                NextFrame::Torn => return Err(checkpoint.damage("it ends too early")),
                NextFrame::End => {}
            },
            Contents::Kept(path, file) => {
                let file = file.as_mut().expect("it has been opened");
                file.take(PIECE_BYTES).read_to_end(&mut piece).map_err(|error| StorageError::at(path, error))?;
            }
        }
        self.bytes_read += piece.len() as u64;
        Ok(piece)
    }
}

fn frame_of(payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    frames::write(&mut frame, &[payload]).expect("a Vec takes any bytes");
    frame
}

fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join("lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}
