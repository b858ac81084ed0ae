//! Reads the inputs in turn, and has their chunks decoded.

use crate::cli::front::Front;
use crate::formats::{Context, Decoded, Delivery, Finding, Folder, Framer, InputOptions, Reader};
use crate::model::Block;
use crate::runtime::{Pending, Pool};
use anyhow::{Context as _, anyhow};
use crossbeam_channel::{Receiver, Sender, bounded};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::{fs::File, fs::Metadata, path::Path, path::PathBuf, thread};

/// What the source thread tells the driver.
pub(in crate::cli) enum SourceMessage {
    /// The chunks that follow are of this input. A live one may pause, as a pipe does.
    Begin {
        name: String,
        is_live: bool,
        /// Whether it is a regular file that the user has named.
        is_named: bool,
        delivery: Delivery,
    },
    Chunk(Pending<(Block, Decoded)>),
    /// An input could not be read. Nothing follows.
    Failed(anyhow::Error),
    /// All inputs have been read.
    End,
}

struct Input {
    /// `None` is stdin, or the table of a program that has called the command.
    path: Option<PathBuf>,
    name: String,
    /// It is known only for a regular file.
    size: Option<u64>,
}

pub(in crate::cli) struct Source {
    inputs: Vec<Input>,
    #[cfg_attr(not(feature = "columnar"), expect(dead_code, reason = "only a table can be handed over"))]
    front: Front,
    options: InputOptions,
    context: Context,
    progress: ProgressBar,
    /// Whether nothing comes out before the input has ended, so that a pipe can be judged as a file is.
    waits_for_all: bool,
    /// Each folder that has files which are passed over.
    pub findings: Vec<(String, Finding)>,
}

#[cfg(unix)]
fn stdin_metadata() -> Option<Metadata> {
    File::from(std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().ok()?).metadata().ok()
}

#[cfg(windows)]
fn stdin_metadata() -> Option<Metadata> {
    File::from(std::os::windows::io::AsHandle::as_handle(&io::stdin()).try_clone_to_owned().ok()?).metadata().ok()
}

/// Counts the bytes that are read. Where in a file they lie says little, as Parquet is read from its end first.
struct CountedFile(File, ProgressBar);

impl Read for CountedFile {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).inspect(|&count| self.1.inc(count as u64))
    }
}

impl Seek for CountedFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

impl Input {
    fn is_named_file(&self) -> bool {
        self.path.is_some() && self.size.is_some()
    }

    fn new(path: &Path) -> anyhow::Result<Input> {
        if path.as_os_str() == "-" {
            if io::stdin().is_terminal() {
                crate::process::say("note: reading records from the terminal; name a file to read that instead");
            }
            let size = stdin_metadata().filter(Metadata::is_file).map(|file| file.len());
            return Ok(Input { path: None, name: "stdin".into(), size });
        }
        let name = path.display().to_string();
        let metadata = path.metadata().with_context(|| name.clone())?;
        Ok(Input { path: Some(path.into()), name, size: metadata.is_file().then_some(metadata.len()) })
    }
}

impl Source {
    /// Fails at once if a file is missing, and not after the files before it.
    pub fn new(
        paths: &[PathBuf],
        front: &Front,
        options: InputOptions,
        context: Context,
        waits_for_all: bool,
    ) -> anyhow::Result<Source> {
        let stdin = [PathBuf::from("-")];
        let paths = if paths.is_empty() && front.caller.is_none() { &stdin } else { paths };
        let (mut inputs, mut findings) = (Vec::new(), Vec::new());
        if paths.is_empty() {
            inputs.push(Input { path: None, name: "positions".into(), size: Some(0) });
        }
        for path in paths {
            if !path.is_dir() {
                inputs.push(Input::new(path)?);
                continue;
            }
            let folder = Folder::of_reports(path).map_err(|cause| anyhow!("{}: {cause}", path.display()))?;
            for file in &folder.files {
                inputs.push(Input::new(file)?);
            }
            if !folder.documents.is_empty() {
                findings.push((path.display().to_string(), Finding::OtherFiles(folder.documents)));
            }
        }
        // Events on the same terminal would run through the bar.
        let progress = match inputs.iter().map(|input| input.size).sum() {
            total if io::stdout().is_terminal() || front.caller.is_some() => {
                ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            }
            Some(total) => ProgressBar::new(total).with_style(ProgressStyle::with_template(
                "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
            )?),
            None => ProgressBar::new_spinner()
                .with_style(ProgressStyle::with_template("{spinner} {bytes}, {bytes_per_sec}")?),
        };
        Ok(Source { inputs, front: front.clone(), options, context, progress, waits_for_all, findings })
    }

    /// Whether it could be read a second time.
    pub fn has_only_named_files(&self) -> bool {
        self.inputs.iter().all(Input::is_named_file)
    }

    pub fn has_named_files(&self) -> bool {
        self.inputs.iter().any(Input::is_named_file)
    }

    pub fn progress(&self) -> ProgressBar {
        self.progress.clone()
    }

    pub fn start(self, pool: Pool, workers: usize) -> io::Result<Receiver<SourceMessage>> {
        let (sender, receiver) = bounded(workers);
        thread::Builder::new().name("source".into()).spawn(move || {
            let read =
                self.inputs.iter().try_for_each(|input| self.read(input, &pool, &sender).context(input.name.clone()));
            // The driver is gone if the run has ended early.
            let _ = sender.send(read.map_or_else(SourceMessage::Failed, |()| SourceMessage::End));
        })?;
        Ok(receiver)
    }

    fn read(&self, input: &Input, pool: &Pool, messages: &Sender<SourceMessage>) -> anyhow::Result<()> {
        let send = |message| messages.send(message).ok().context("the run has ended");
        let (is_live, is_named) = (input.size.is_none(), input.is_named_file());
        let delivery = if is_live && !self.waits_for_all { Delivery::Live } else { Delivery::File };
        send(SourceMessage::Begin { name: input.name.clone(), is_live, is_named, delivery })?;
        let framer = Framer::new(&input.name, delivery, &self.options, &self.context);
        let mut reader = match (&input.path, is_live) {
            (Some(path), false) => Reader::for_file(CountedFile(File::open(path)?, self.progress()), path, framer)?,
            (Some(path), _) => Reader::new(Box::new(self.progress.wrap_read(File::open(path)?)), framer),
            #[cfg(feature = "columnar")]
            (None, _) if let Some(caller) = &self.front.caller => {
                Reader::for_table(caller.positions.lock().take().context("there are none")?, framer)
            }
            (None, _) => Reader::new(Box::new(self.progress.wrap_read(io::stdin())), framer),
        };
        while let Some(chunk) = reader.next_chunk()? {
            send(SourceMessage::Chunk(pool.spawn(move || {
                let mut block = Block::default();
                let decoded = chunk.decode(&mut block);
                (block, decoded)
            })))?;
        }
        Ok(())
    }
}
