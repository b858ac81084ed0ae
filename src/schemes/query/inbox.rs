//! The changes that QueryPE has yet to net.
//!
//! They stay in the batches that they came in, unless the first step has very many. Those are sorted into parts by their
//! answers' hashes. Each part then fits into the cache while it is netted, and the events of the next take its memory.

use super::LevelChange;
use crate::dssp::PIECE;
use crate::geometry::prefetch;
use crate::model::push_in_place;

/// Batches that are shorter than this are joined.
const SHORT: usize = PIECE / 2;
const PART_BITS: u32 = 6;
const PAGE_BITS: u32 = 16;
const PLACE_BITS: u32 = 40;

/// The step, whether the change is its own and not that of a timer before it, the answer's hash, the object's hash, and the place of a change.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SortKey(u128);

impl SortKey {
    #[inline]
    fn new(place: u64, change: &LevelChange) -> SortKey {
        let hashes = u64::from(change.hash) << 32 | u64::from(change.object.stable_hash() as u32);
        let turn = change.when.step() << 1 | usize::from(!change.when.is_timer());
        SortKey(((turn as u128) << 64 | u128::from(hashes)) << PLACE_BITS | u128::from(place))
    }

    #[inline]
    pub fn step(self) -> usize {
        (self.0 >> (65 + PLACE_BITS)) as usize
    }

    #[inline]
    pub fn is_timer(self) -> bool {
        self.0 >> (64 + PLACE_BITS) & 1 == 0
    }

    /// Whether both may be about one object and one answer in one step.
    #[inline]
    pub fn is_like(self, other: SortKey) -> bool {
        self.0 >> PLACE_BITS == other.0 >> PLACE_BITS
    }
}

#[derive(Default)]
pub(super) struct Inbox(Vec<Vec<LevelChange>>);

/// All changes of the first step so far, in order of hash from part to part. There are no parts while it is small.
#[derive(Default)]
pub(super) struct Parts(pub Vec<Inbox>);

impl Parts {
    /// Takes the changes of the first step out of an inbox, from the time that there are about `large` of them.
    pub fn fill_from(&mut self, inbox: &mut Inbox, large: usize, shards: usize) {
        if self.0.is_empty() {
            let first_step = inbox.0.iter().map(|batch| estimate_of_first_step(batch));
            if first_step.sum::<usize>() < large {
                return;
            }
            self.0.resize_with(1 << PART_BITS, Inbox::default);
        }
        let mut later = Vec::new();
        for mut batch in inbox.0.drain(..) {
            for change in &mut batch {
                if change.when.step() == 0 && !change.when.is_timer() {
                    self.push(change, shards);
                } else {
                    later.push(change.take());
                }
            }
        }
        inbox.add(later);
    }

    #[inline(always)]
    fn push(&mut self, change: &mut LevelChange, shards: usize) {
        // This is the hash's place within the range of its shard.
        let Inbox(batches) = &mut self.0[(change.hash.wrapping_mul(shards as u32) >> (32 - PART_BITS)) as usize];
        if batches.last().is_none_or(|last| last.len() == PIECE) {
            batches.push(Vec::with_capacity(PIECE));
        }
        let batch = batches.last_mut().expect("a batch has just been added");
        if let Some(ahead) = batch.spare_capacity_mut().get(2) {
            prefetch(ahead);
        }
        push_in_place(batch, || change.take());
    }
}

/// A batch mostly lies within one step, or else has many steps, so its ends are enough to look at.
fn estimate_of_first_step(batch: &[LevelChange]) -> usize {
    let is_first = |change: Option<&LevelChange>| change.is_some_and(|change| change.when.step() == 0);
    if is_first(batch.first()) && is_first(batch.last()) { batch.len() } else { 0 }
}

/// The changes of an inbox, by their keys.
pub(super) struct Pages<'a>(Vec<&'a [LevelChange]>);

impl Inbox {
    pub fn add(&mut self, mut batch: Vec<LevelChange>) {
        match self.0.last_mut() {
            Some(last) if last.len().max(batch.len()) < SHORT => last.append(&mut batch),
            _ => self.0.push(batch),
        }
    }

    pub fn sorted(&self) -> (Vec<SortKey>, Pages<'_>) {
        let pages: Vec<&[LevelChange]> = self.0.iter().flat_map(|batch| batch.chunks(1 << PAGE_BITS)).collect();
        let mut keys = Vec::with_capacity(self.0.iter().map(Vec::len).sum());
        for (number, page) in pages.iter().enumerate() {
            let start = (number as u64) << PAGE_BITS;
            keys.extend(page.iter().enumerate().map(|(index, change)| SortKey::new(start + index as u64, change)));
        }
        keys.sort_unstable();
        (keys, Pages(pages))
    }

    /// Keeps only those of the step that goes on in the next epoch.
    pub fn carry(self, open_step: usize) -> Inbox {
        let open = self.0.into_iter().flatten().filter(|change| change.when.step() == open_step);
        Inbox(vec![open.map(|change| LevelChange { when: change.when.carried(), ..change }).collect()])
    }
}

impl<'a> Pages<'a> {
    #[inline]
    pub fn get(&self, SortKey(key): SortKey) -> &'a LevelChange {
        let place = key as u64 & ((1 << PLACE_BITS) - 1);
        &self.0[(place >> PAGE_BITS) as usize][(place & ((1 << PAGE_BITS) - 1)) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dssp::LogicalTime;
    use crate::geometry::{Level, Point};
    use crate::model::Id;

    #[test]
    fn every_change_is_found_once_and_in_order_and_the_open_step_is_kept() {
        let (mut rng, mut inbox, mut count) = (fastrand::Rng::with_seed(5), Inbox::default(), 0);
        for length in [3, 0, 70_000, 5, 7, SHORT] {
            let change = |no| {
                let (when, hash, object) = (LogicalTime::record(rng.usize(..3), 0), rng.u32(..), Id::new("a"));
                let (focal, at, levels) = (Id::default(), Point::NOWHERE, [Level::Out, Level::In]);
                LevelChange {
                    when,
                    no: no as u32,
                    hash,
                    focal,
                    object,
                    at,
                    lag: Default::default(),
                    levels,
                    is_kept: false,
                }
            };
            inbox.add((count..count + length).map(change).collect());
            count += length;
        }
        let (keys, pages) = inbox.sorted();
        assert!(keys.iter().map(|&key| (pages.get(key).when.step(), pages.get(key).hash)).is_sorted());
        assert!(keys.iter().all(|&key| key.step() == pages.get(key).when.step()));
        let mut numbers: Vec<usize> = keys.iter().map(|&key| pages.get(key).no as usize).collect();
        let open: Vec<u32> = keys.iter().filter(|key| key.step() == 2).map(|&key| pages.get(key).no).collect();
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..count));

        let carried = inbox.carry(2);
        let (keys, pages) = carried.sorted();
        assert!(keys.iter().all(|key| key.step() == 0) && keys.iter().map(|&key| pages.get(key).no).eq(open));
    }
}
