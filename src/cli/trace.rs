//! Reads an input on the caller's thread, for the commands that do not go at the engine's pace.

use super::notes::SeenNotes;
use super::run::FileSorter;
use crate::dssp::{Reorder, Window};
use crate::formats::{Context, Delivery, Fault, Framer, InputOptions, Reader, RejectLog, RepeatedHours};
use crate::model::Block;
use crate::process::say;
use anyhow::{Context as _, anyhow, bail};
use std::io;
use std::{fs::File, path::Path, sync::Arc};

/// Gives each block to `take`. Bad records are named on stderr and skipped. `-` is stdin.
pub(super) fn read(
    path: &Path,
    options: &InputOptions,
    context: &Context,
    mut take: impl FnMut(Block) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let is_stdin = path.as_os_str() == "-";
    let input = if is_stdin { "stdin".into() } else { path.display().to_string() };
    let delivery = if path.is_file() { Delivery::File } else { Delivery::Live };
    let framer = Framer::new(&input, delivery, options, context);
    let mut reader = match delivery {
        _ if is_stdin => Reader::new(Box::new(io::stdin()), framer),
        Delivery::File => {
            File::open(path).and_then(|file| Reader::for_file(file, path, framer)).context(input.clone())?
        }
        _ => Reader::new(Box::new(File::open(path).context(input.clone())?), framer),
    };
    let mut name = input.clone();
    let mut rejects = RejectLog::new(None)?;
    let mut notes = SeenNotes::default();
    let mut hours = RepeatedHours::new(delivery);
    let (mut records, mut lines) = (0, 0);
    while let Some(chunk) = reader.next_chunk().context(input.clone())? {
        let mut block = Block::default();
        let decoded = chunk.decode(&mut block);
        if let Some(member) = &decoded.member {
            (name, lines) = (format!("{input}/{member}"), 0);
        }
        decoded
            .findings
            .iter()
            .filter_map(|finding| notes.about(&name, finding))
            .for_each(|note| say(format_args!("note: {note}")));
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
        take(hours.push(block, &decoded.folds).map_err(|cause| anyhow!("{name}: {cause}"))?)?;
    }
    take(hours.finish().map_err(|cause| anyhow!("{name}: {cause}"))?)?;
    if let Some(summary) = rejects.finish()? {
        say(summary);
    }
    if records == 0 {
        bail!("{input}: it holds no usable record");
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
    let is_sorted = |blocks: &[Block]| blocks.iter().flat_map(Block::times).filter_map(|t| t.known()).is_sorted();
    if let Some(window @ Window::Within(_)) = window {
        let mut reorder = Reorder::new(window);
        blocks.drain(..).for_each(|block| reorder.push(block));
        blocks.extend(std::iter::from_fn(|| reorder.pop(true)));
    } else if !is_sorted(&blocks) {
        let mut sorter = FileSorter::new(window.is_some());
        blocks.drain(..).for_each(|block| sorter.push(block));
        blocks.extend(std::iter::from_fn(|| sorter.pop(true)));
    }
    if !is_sorted(&blocks) {
        bail!("{}: devices need their trace in order of time; --reorder all sorts it", path.display());
    }
    Ok(blocks.into_iter().map(Arc::new).collect())
}
