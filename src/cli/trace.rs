//! Reads an input on the caller's thread, for the commands that do not go at the engine's pace.

use super::notes::SeenNotes;
use crate::dssp::{Reorder, Window};
use crate::formats::{Context, Delivery, Fault, Framer, InputOptions, Reader, RejectLog};
use crate::model::Block;
use crate::process::say;
use anyhow::{Context as _, bail};
use std::io::{self, Read};
use std::{fs::File, path::Path, sync::Arc};

/// Gives each block to `take`. Bad records are named on stderr and skipped. `-` is stdin.
pub(super) fn read(
    path: &Path,
    options: &InputOptions,
    context: &Context,
    mut take: impl FnMut(Block) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (name, bytes): (String, Box<dyn Read + Send>) = match path.display().to_string() {
        name if name == "-" => ("stdin".into(), Box::new(io::stdin())),
        name => (name.clone(), Box::new(File::open(path).context(name)?)),
    };
    let delivery = if path.is_file() { Delivery::File } else { Delivery::Live };
    let mut reader = Reader::new(bytes, Framer::new(&name, delivery, options, context));
    let mut rejects = RejectLog::new(None)?;
    let mut notes = SeenNotes::default();
    let (mut records, mut lines) = (0, 0);
    while let Some(chunk) = reader.next_chunk().context(name.clone())? {
        let mut block = Block::default();
        let decoded = chunk.decode(&mut block);
        for note in decoded.notes {
            if notes.insert(&note) {
                say(format_args!("note: {name}: {note}"));
            }
        }
        for reject in &decoded.rejects {
            if reject.fault == Fault::Fatal {
                block.truncate(reject.row);
                take(block)?;
                bail!("{name}:{}: {}", lines + reject.line, reject.cause);
            }
            if let Some(example) = rejects.record(&name, lines + reject.line, reject)? {
                say(example);
            }
        }
        lines += decoded.lines;
        records += block.len();
        take(block)?;
    }
    if let Some(summary) = rejects.finish()? {
        say(summary);
    }
    if records == 0 {
        bail!("{name}: it holds no usable record");
    }
    Ok(())
}

/// A whole trace in memory, in order of time.
pub(super) fn load(
    path: &Path,
    options: &InputOptions,
    context: &Context,
    window: Option<Window>,
) -> anyhow::Result<Vec<Arc<Block>>> {
    let mut blocks = Vec::new();
    read(path, options, context, |block| {
        if !block.is_empty() {
            blocks.push(block);
        }
        Ok(())
    })?;
    if let Some(mut reorder) = window.map(Reorder::new) {
        for block in blocks.drain(..) {
            reorder.push(block);
        }
        while let Some(block) = reorder.pop(true) {
            blocks.push(block);
        }
    }
    if !blocks.iter().flat_map(Block::times).filter_map(|t| t.known()).is_sorted() {
        bail!("{}: devices need their trace in order of time; --reorder all sorts it", path.display());
    }
    Ok(blocks.into_iter().map(Arc::new).collect())
}
