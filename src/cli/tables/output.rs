//! Writes to files so that a failure or a signal leaves no part of a table, which could be taken for the whole.

use crate::process::{say, stop_signal};
use parking_lot::Mutex;
use std::io::{self, Seek, SeekFrom, Write};
use std::{fs::File, sync::Arc, thread};

/// A shell gives this for a command that Ctrl-C has ended.
const INTERRUPTED: i32 = 130;
#[cfg(unix)]
const SIGXFSZ: i32 = 25;

/// The files that are being written, each with the length that it had before.
type Files = Arc<Mutex<Vec<(File, u64)>>>;

/// Unless it is [committed](Self::commit), it cuts its files back to what they were.
pub(in crate::cli) struct Transaction {
    files: Files,
    /// Whether it may catch signals. A program that has called us has handlers of its own.
    catches_signals: bool,
}

struct Writer {
    files: Files,
    index: usize,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.files.lock()[self.index].0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn roll_back(files: &mut Vec<(File, u64)>) {
    for (mut file, length) in files.drain(..) {
        // Stderr may be the same file, and must go on from there.
        if let Err(error) = file.set_len(length).and_then(|()| file.seek(SeekFrom::Start(length))) {
            say(format_args!("warning: a part of the output could not be taken back: {error}"));
        }
    }
}

impl Transaction {
    pub fn new(catches_signals: bool) -> Transaction {
        Transaction { files: Files::default(), catches_signals }
    }

    /// What a pipe or a terminal has been given cannot be taken back, so those are written to as they are.
    pub fn add(&mut self, file: File) -> io::Result<Box<dyn Write + Send>> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(Box::new(file));
        }
        if std::mem::take(&mut self.catches_signals) {
            self.roll_back_on_signal()?;
        }
        let mut files = self.files.lock();
        files.push((file, metadata.len()));
        Ok(Box::new(Writer { files: self.files.clone(), index: files.len() - 1 }))
    }

    pub fn add_stdout(&mut self) -> io::Result<Box<dyn Write + Send>> {
        #[cfg(unix)]
        let file = File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?);
        #[cfg(windows)]
        let file = File::from(std::os::windows::io::AsHandle::as_handle(&io::stdout()).try_clone_to_owned()?);
        if file.metadata().is_ok_and(|metadata| metadata.is_file()) {
            self.add(file)
        } else {
            Ok(Box::new(io::stdout()))
        }
    }

    fn roll_back_on_signal(&self) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let within = runtime.enter();
        let (signal, files) = (stop_signal()?, self.files.clone());
        // A file that passes `ulimit -f` must fail as on a full disk, and not end the process.
        #[cfg(unix)]
        drop(tokio::signal::unix::signal(tokio::signal::unix::SignalKind::from_raw(SIGXFSZ))?);
        drop(within);
        let wait = move || {
            runtime.block_on(signal);
            // The lock is held to the end, so that nothing more is written.
            let mut files = files.lock();
            roll_back(&mut files);
            std::process::exit(INTERRUPTED)
        };
        thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
    }

    pub fn commit(self) {
        self.files.lock().clear();
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        roll_back(&mut self.files.lock());
    }
}
