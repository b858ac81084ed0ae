//! Merges the parts of nearest lists, where each shard of NearestPE has only some of the objects.

use super::messages::{ListPart, Ranking};
use crate::dssp::QueryNo;
use crate::model::Id;
use hashbrown::HashMap;
use std::mem;

#[derive(Default)]
struct MergedList {
    /// As the last event had it.
    published: Vec<Id>,
    /// The objects of all parts, each with its measure and its shard.
    candidates: Vec<(f64, Id, usize)>,
}

/// The answers that have parts. It is empty while all lists come whole.
#[derive(Default)]
pub(super) struct MergedLists(HashMap<(QueryNo, Id), MergedList>);

impl MergedLists {
    /// Takes all rankings of one answer in one step, and gives its list of at most `k` if that has changed.
    #[inline]
    pub fn merge(&mut self, rankings: &mut [Ranking], k: impl FnOnce() -> usize) -> Option<Vec<Id>> {
        if let Some(whole) = rankings.iter_mut().find(|ranking| ranking.part.is_none()) {
            let merged = if self.0.is_empty() { None } else { self.0.remove(&(whole.no, whole.focal.clone())) };
            let is_new = merged.is_none_or(|merged| merged.published != whole.objects);
            return is_new.then(|| mem::take(&mut whole.objects));
        }
        let key = (rankings[0].no, rankings[0].focal.clone());
        let MergedList { published, candidates } = self.0.entry(key.clone()).or_default();
        for ranking in rankings {
            let ListPart { shard, measures, last_whole } = *ranking.part.take().expect("none is whole");
            if !last_whole.is_empty() {
                *published = last_whole;
            }
            candidates.retain(|(.., own)| *own != shard);
            candidates
                .extend(measures.into_iter().zip(ranking.objects.drain(..)).map(|(measure, id)| (measure, id, shard)));
        }
        candidates.sort_by(|a, b| a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1)));
        let nearest = candidates.iter().take(k()).map(|(_, id, _)| id);
        let changed = (!nearest.clone().eq(&*published)).then(|| nearest.cloned().collect::<Vec<Id>>());
        if candidates.is_empty() {
            self.0.remove(&key);
        } else if let Some(list) = &changed {
            published.clone_from(list);
        }
        changed
    }
}
