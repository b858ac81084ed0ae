//! A whole trace in memory, for the commands that go through one more than once or at their own pace.

use super::say;
use crate::dssp::{Reorder, Window};
use crate::formats::{Context, Fault, Framer, InputOptions, Reader, RejectLog};
use crate::model::Block;
use anyhow::{Context as _, bail};
use std::{collections::HashSet, fs::File, path::Path, sync::Arc};

/// Bad records are reported and skipped.
pub(super) fn load(
    path: &Path,
    options: &InputOptions,
    context: &Context,
    window: Option<Window>,
) -> anyhow::Result<Vec<Arc<Block>>> {
    let name = path.display().to_string();
    let mut reader =
        Reader::new(Box::new(File::open(path).context(name.clone())?), Framer::new(&name, options, context));
    let (mut blocks, mut rejects, mut notes, mut lines) = (Vec::new(), RejectLog::new(None)?, HashSet::new(), 0);
    while let Some(chunk) = reader.next_chunk().context(name.clone())? {
        let mut block = Block::default();
        let decoded = chunk.decode(&mut block);
        decoded
            .notes
            .into_iter()
            .filter(|note| notes.insert(note.clone()))
            .for_each(|note| say(format_args!("note: {name}: {note}")));
        for reject in &decoded.rejects {
            if reject.fault == Fault::Fatal {
                bail!("{name}:{}: {}", lines + reject.line, reject.cause);
            }
            rejects.record(&name, lines + reject.line, reject)?.into_iter().for_each(say);
        }
        lines += decoded.lines;
        blocks.extend((!block.is_empty()).then_some(block));
    }
    if blocks.is_empty() {
        bail!("{name}: it holds no usable record");
    }
    if let Some(mut reorder) = window.map(Reorder::new) {
        blocks.drain(..).for_each(|block| reorder.push(block));
        blocks.extend(std::iter::from_fn(|| reorder.pop(true)));
    }
    if !blocks.iter().flat_map(Block::times).filter_map(|t| t.known()).is_sorted() {
        bail!("{name}: devices need their trace in order of time; --reorder all sorts it");
    }
    Ok(blocks.into_iter().map(Arc::new).collect())
}
