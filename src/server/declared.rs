//! Applies `--queries` at a start. A query that the files say the same of as last time stays as clients have left it.

use super::core::{Core, Unavailable, fingerprint};
use crate::logging;
use crate::model::{Block, CompiledQuery, Control, Id, Time};
use crate::storage::DeclaredQueries;
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// What the files say of each query in the end. `None` cancels it.
type Declarations<'a> = HashMap<&'a Id, Option<&'a Arc<CompiledQuery>>>;

pub(super) async fn apply_query_files(core: &Arc<Core>, blocks: Vec<Block>, is_durable: bool) -> anyhow::Result<()> {
    let (blocks, declared) = if is_durable { changes_since_last_start(core, blocks) } else { (blocks, None) };
    if !blocks.is_empty() {
        core.submit_at_start(blocks, declared).await;
    }
    match core.sync().await {
        // The committer has said why the server starts read-only.
        Ok(_) | Err(Unavailable::Undecided(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// The records that have something new to say, and what the folder must remember of the files, if that has changed.
fn changes_since_last_start(core: &Core, mut blocks: Vec<Block>) -> (Vec<Block>, Option<DeclaredQueries>) {
    let mut declarations = Declarations::new();
    for (_, control) in blocks.iter().flat_map(Block::controls) {
        match control {
            Control::Query(query) => drop(declarations.insert(&query.id, Some(query))),
            Control::Cancel(id) => drop(declarations.insert(id, None)),
            Control::Tick => {}
        }
    }
    let view = core.view.read();
    // A start without the flag says nothing, and so the next one with it is compared with the last that had it.
    if declarations.is_empty() && view.declared.is_some() {
        return (Vec::new(), None);
    }
    // A folder of an earlier release does not tell what the files said, but they were applied at each of its starts.
    let was_applied_unrecorded =
        view.declared.is_none() && declarations.keys().any(|id| view.queries.contains_key(*id));

    let (mut fingerprints, mut changed, mut lines) = (Vec::new(), HashSet::new(), Vec::new());
    for (id, new) in declarations {
        let (stored, new) = (view.queries.get(id), new.map(|query| query.definition()));
        let said = fingerprint(&(id, &new));
        fingerprints.push(said);
        if view.declared.as_ref().is_some_and(|last| last.contains(said)) || stored.map(|it| it.definition()) == new {
            continue;
        }
        if was_applied_unrecorded {
            lines.push(format!("leaves {id:?} as it is stored; to take the file's word, POST it to /v1/queries"));
            continue;
        }
        changed.insert(id.clone());
        match (stored, new) {
            (Some(_), Some(_)) => lines.push(format!("replaces the stored query {id:?}, which the file has changed")),
            (Some(_), None) => lines.push(format!("cancels the stored query {id:?}")),
            (None, _) => {}
        }
    }
    lines.sort_unstable();
    for line in lines {
        tracing::warn!(target: logging::UNLIMITED, "--queries {line}");
    }

    let declared = Some(DeclaredQueries::new(fingerprints)).filter(|declared| Some(declared) != view.declared.as_ref());
    if declared.is_none() {
        return (Vec::new(), None);
    }
    for block in &mut blocks {
        keep_records_of(&changed, block);
    }
    // A batch needs a record, even if only the memory of the files changes.
    blocks.push_mut(Block::default()).push_tick(Time::NONE);
    (blocks, declared)
}

fn keep_records_of(queries: &HashSet<Id>, block: &mut Block) {
    let is_kept = |control: &Control| control.query_id().is_some_and(|id| queries.contains(id));
    if block.controls().iter().all(|(_, control)| is_kept(control)) {
        return;
    }
    let mut kept = Block::default();
    for (row, _) in block.controls().iter().filter(|(_, control)| is_kept(control)) {
        kept.push_copy(block, *row as usize);
    }
    *block = kept;
}
