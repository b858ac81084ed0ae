//! How far a connector has got: a file `cursors/NAME` that holds `STREAM:SEQ`.

use super::Error;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

#[derive(Clone)]
pub(crate) struct Cursor {
    path: PathBuf,
    stream: String,
}

impl Cursor {
    pub fn new(folder: &Path, name: &str, stream: &str) -> Cursor {
        Cursor { path: folder.join("cursors").join(name), stream: stream.into() }
    }

    /// The stored `seq`, given that of the last event. A new cursor is stored at that.
    pub fn load_or_begin(&self, last: u64) -> Result<u64, Error> {
        let text = match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return self.begin(last).map(|()| last),
            text => text.map_err(|error| Error::at(&self.path, error))?,
        };
        match text.trim().split_once(':').and_then(|(stream, seq)| Some((stream, seq.parse::<u64>().ok()?))) {
            Some((stream, seq)) if stream == self.stream && seq <= last => Ok(seq),
            _ => Err(Error::at(&self.path, "it is no place in this folder's events; delete it to go on from now")),
        }
    }

    fn begin(&self, seq: u64) -> Result<(), Error> {
        let folders = || self.path.ancestors().skip(1).take(2).filter(|folder| folder.is_dir());
        self.path.parent().map_or(Ok(()), fs::create_dir_all).map_err(|error| Error::at(&self.path, error))?;
        self.store(seq)?;
        // Were the file to vanish with the power, the connector would start anew and skip events.
        folders().try_for_each(super::folder::sync)
    }

    /// After a loss of power the file may hold an earlier `seq`, but never a torn one.
    pub fn store(&self, seq: u64) -> Result<(), Error> {
        let draft = self.path.with_extension("new");
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(format!("{}:{seq}\n", self.stream).as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &self.path)
        };
        write().map_err(|error| Error::at(&self.path, error))
    }
}
