//! Turns the runs that are applied into the position of each partition.
//!
//! `--reorder` passes on just the records up to a horizon, in whatever order the partitions were merged. A record with
//! no time has its turn by that order, which a restart need not repeat, but those of one partition keep their own.

use super::merge::Advance;
use crate::model::Time;
use crate::storage::{PartitionPosition, PartlyApplied, RecordPlace, SourcePosition};
use std::collections::VecDeque;

/// Whether a position covers the record that has this place and time.
pub(super) fn has_applied(position: &PartitionPosition, horizon: Option<i64>, place: RecordPlace, t: Time) -> bool {
    if place < position.done || place >= position.read {
        return place < position.done;
    }
    if t == Time::NONE { place < position.untimed } else { horizon.is_none_or(|horizon| t.micros() <= horizon) }
}

pub(super) struct Progress {
    position: SourcePosition,
    /// How many runs there have been.
    runs: u64,
    /// The last of them, which are not done yet, and their records that have no time and are not applied.
    held: VecDeque<Vec<(usize, RecordPlace, i64)>>,
    untimed: VecDeque<(Time, usize, RecordPlace)>,
}

impl Progress {
    pub fn new(position: SourcePosition) -> Progress {
        Progress { position, runs: 0, held: VecDeque::new(), untimed: VecDeque::new() }
    }

    fn partition(&mut self, partition: usize) -> &mut PartitionPosition {
        let partitions = &mut self.position.topic.get_or_insert_default().partitions;
        partitions.resize(partitions.len().max(partition + 1), PartitionPosition::default());
        &mut partitions[partition]
    }

    /// Gives the number of the run, from 1.
    pub fn add_run(&mut self, advance: Advance) -> u64 {
        for &(partition, cursor, newest) in &advance.partitions {
            let position = self.partition(partition);
            (position.read, position.newest) = (position.read.max(cursor), newest);
        }
        self.held.push_back(advance.partitions);
        self.untimed.extend(advance.untimed);
        self.runs += 1;
        self.runs
    }

    /// The position once the runs up to `done` are applied, and of the later ones all that is due by the horizon.
    pub fn locate(&mut self, done: u64, horizon: Option<i64>) -> SourcePosition {
        while self.runs - (self.held.len() as u64) < done {
            for (partition, cursor, _) in self.held.pop_front().expect("no more are done than there have been") {
                self.partition(partition).done = cursor;
            }
        }
        let is_due = |(due, ..): &mut (Time, _, _)| horizon.is_none_or(|horizon| due.micros() <= horizon);
        while let Some((_, partition, place)) = self.untimed.pop_front_if(is_due) {
            self.partition(partition).untimed = RecordPlace { row: place.row + 1, ..place };
        }
        self.position.partial = horizon.map(|_| PartlyApplied { sequence: 0, rows: 0, horizon });
        self.position.clone()
    }
}
