//! Parts the reports that one object has at one time.
//!
//! A step gives only its net change. Times that are rounded to the minute would so hide a stay that began and ended
//! within one, and a table of stays must have it.

use crate::model::{Block, Id, Time};
use hashbrown::HashMap;

/// Gives each object's second report of a time in a step after that of the first reports, and so on.
#[derive(Default)]
pub(super) struct Repeats {
    time: Option<Time>,
    /// How often each object has reported at that time.
    counts: HashMap<Id, usize>,
    /// The second reports, the third ones, and so on.
    later: Vec<Block>,
}

impl Repeats {
    pub fn part(&mut self, block: &Block) -> Block {
        let mut parted = Block::default();
        parted.reserve(block.len());
        for (index, (row, t)) in block.rows().iter().zip(block.times()).enumerate() {
            let time = t.known().filter(|_| row.at.is_somewhere());
            if time != self.time || time.is_none() {
                self.end_time(&mut parted);
                self.time = time;
            }
            let count = self.counts.entry_ref(&row.id).or_default();
            self.later.resize_with(self.later.len().max(*count), Block::default);
            count.checked_sub(1).map_or(&mut parted, |round| &mut self.later[round]).push_copy(block, index);
            *count += 1;
        }
        parted
    }

    /// Appends the reports that wait.
    pub fn end_time(&mut self, parted: &mut Block) {
        for round in self.later.drain(..) {
            parted.push_tick(Time::NONE);
            parted.extend_from(&round, 0..round.len());
        }
        // One crowded time must not make the clearing slow for all others.
        let count = self.counts.len();
        self.counts.clear();
        self.counts.shrink_to(2 * count + 16);
    }
}
