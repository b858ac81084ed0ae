//! Picks a shard's own rows out of an epoch, and prefetches what they will need.

use super::EntrancePe;
use crate::dssp::{Epoch, shard_of};
use crate::schemes::id_table::Slot;
use std::mem;

/// What this many rows need is prefetched together. Fewer would each wait for their own walk of the page tables, and
/// of many more the processor would drop some.
const GROUP: usize = 8;
/// How many rows, from the next one on, are looked at for that.
const WINDOW: usize = 4 * GROUP;

/// The rows of a group at which each stage of prefetching has its turn. They lie apart, so that their misses overlap
/// with work.
const BUCKETS_TURN: usize = 0;
const OBJECTS_TURN: usize = 3;

/// One of this shard's rows of the epoch.
#[derive(Clone, Copy)]
pub(super) struct OwnRow {
    pub row: u32,
    /// The hash of its id in the table of objects.
    pub hash: u32,
    /// The slot that its object most likely has, once it has been prefetched.
    pub likely: Slot,
}

impl OwnRow {
    const PADDING: OwnRow = OwnRow { row: u32::MAX, hash: 0, likely: 0 };
}

impl EntrancePe {
    /// This shard's rows of the epoch. They are padded with rows that no step reaches, to look ahead into.
    #[inline(always)]
    pub(super) fn own_rows(&mut self, epoch: &Epoch) -> Vec<OwnRow> {
        let (mut rows, mut count) = (mem::take(&mut self.rows), 0);
        rows.resize(rows.len().max(epoch.rows().len() + WINDOW), OwnRow::PADDING);
        // A branch here would be mispredicted for every other row.
        for (row, &key) in epoch.rows().zip(&epoch.block.keys()[epoch.rows()]) {
            rows[count].row = row as u32;
            count += usize::from(shard_of(key, self.shards) == self.shard);
        }
        for own in &mut rows[..count] {
            own.hash = self.store.objects.hash(&epoch.block.rows()[own.row as usize].id);
        }
        rows[count..count + WINDOW].fill(OwnRow::PADDING);
        rows
    }

    /// Brings later rows nearer to the cache, in two stages that take turns: their buckets, and then their objects.
    /// The window begins with this shard's row number `index`.
    #[inline(always)]
    pub(super) fn prefetch_ahead(&mut self, window: &mut [OwnRow; WINDOW], index: usize) {
        match index % GROUP {
            BUCKETS_TURN => {
                for own in &window[3 * GROUP..] {
                    self.store.objects.prefetch_bucket(own.hash);
                }
            }
            OBJECTS_TURN => {
                let group = &mut window[2 * GROUP - OBJECTS_TURN..][..GROUP];
                for own in group.iter_mut() {
                    own.likely = self.store.objects.likely_slot(own.hash);
                }
                for own in group {
                    self.store.objects.prefetch_object(own.likely);
                }
            }
            _ => {}
        }
    }
}
