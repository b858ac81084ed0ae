//! Sorts the records of a broker's messages for `--reorder`, and knows at each moment just which have been passed on.
//!
//! Of the records that have been read, those up to a horizon have been passed on, and no others. So three numbers say
//! where a connector stands, and after a restart it can read the same messages again and leave out just those.

use crate::dssp::{Reorder, Window};
use crate::model::{Block, Time};
use crate::storage::{MessageMark, PartlyApplied};
use std::{collections::VecDeque, time::Instant};

/// A message that has been read, and is not done yet.
struct HeldMessage {
    mark: MessageMark,
    arrived: Instant,
    /// How many blocks had been pushed at its end, and the latest time in them.
    blocks: u64,
    latest: Time,
}

pub(super) struct MessageOrder {
    reorder: Option<Reorder>,
    held: VecDeque<HeldMessage>,
    done: MessageMark,
    /// The sequence of the message that was begun last, and how many of its records have been read.
    read: (u64, u64),
    /// What an earlier run had applied beyond `done`.
    applied_before: Option<PartlyApplied>,
    /// The latest time among the records that are being read again.
    latest_reread: Time,
    ready: VecDeque<Block>,
}

impl MessageOrder {
    /// The next message must be the first one after `done`.
    pub fn new(window: Option<Window>, done: MessageMark, applied_before: Option<PartlyApplied>) -> MessageOrder {
        let mut reorder = window.map(Reorder::new);
        if let Some(reorder) = &mut reorder
            && let Some(horizon) = applied_before.and_then(|partial| partial.horizon)
        {
            reorder.release_until(load_time(horizon));
        }
        let (held, ready) = (VecDeque::new(), VecDeque::new());
        MessageOrder {
            reorder,
            held,
            done,
            read: (done.sequence, u64::MAX),
            applied_before,
            latest_reread: Time::NONE,
            ready,
        }
    }

    /// The sequence of the last message that was begun.
    pub fn last_sequence(&self) -> u64 {
        self.read.0
    }

    pub fn begin_message(&mut self, sequence: u64) {
        self.read = (sequence, 0);
    }

    pub fn push(&mut self, mut block: Block) {
        let (sequence, first_row) = self.read;
        self.read.1 += block.len() as u64;
        if let Some(before) = self.applied_before {
            let mut rest = Block::default();
            for (row, &t) in block.times().iter().enumerate() {
                self.latest_reread = self.latest_reread.max(t);
                let was_read = (sequence, first_row + row as u64) < (before.sequence, before.rows);
                let was_due =
                    before.horizon.is_none_or(|horizon| t.known().unwrap_or(self.latest_reread) <= load_time(horizon));
                if !(was_read && was_due) {
                    rest.push_copy(&block, row);
                } else if let Some(reorder) = &mut self.reorder {
                    // If the earlier run did not sort, this one's horizon must pass all that it applied.
                    reorder.release_until(t);
                }
            }
            block = rest;
        }
        match &mut self.reorder {
            Some(reorder) => reorder.push(block),
            None => self.ready.push_back(block),
        }
    }

    pub fn end_message(&mut self, mark: MessageMark, now: Instant) {
        self.read = (mark.sequence, u64::MAX);
        let (blocks, latest) = self
            .reorder
            .as_ref()
            .map_or((0, Time::NONE), |reorder| (reorder.blocks_pushed_and_gone().0, reorder.latest()));
        self.held.push_back(HeldMessage { mark, arrived: now, blocks, latest });
    }

    #[cfg(feature = "kafka")]
    pub fn push_whole(&mut self, sequence: u64, block: Block, now: Instant) {
        self.begin_message(sequence);
        self.push(block);
        self.end_message(MessageMark { sequence, time: 0 }, now);
    }

    /// Whether it is still reading again what an earlier run had read. Nothing may be committed until that is over,
    /// since no position could describe it.
    pub fn is_rereading(&self) -> bool {
        self.applied_before.is_some_and(|before| self.read < (before.sequence, before.rows))
    }

    /// Gives up on the rest of what an earlier run had read, since the broker no longer has it.
    pub fn stop_rereading(&mut self) {
        self.applied_before = None;
    }

    /// How many messages are not done, and about how many bytes wait to be sorted.
    pub fn held(&self) -> (usize, usize) {
        (self.held.len(), self.reorder.as_ref().map_or(0, Reorder::footprint))
    }

    pub fn oldest_arrival(&self) -> Option<Instant> {
        self.held.front().map(|message| message.arrived)
    }

    /// Makes all records of the first `count` held messages due.
    pub fn release_oldest(&mut self, count: usize) {
        if let Some(reorder) = &mut self.reorder
            && let Some(last) = self.held.iter().take(count).next_back()
        {
            reorder.release_until(last.latest);
        }
    }

    pub fn release_arrived_by(&mut self, moment: Instant) {
        self.release_oldest(self.held.partition_point(|message| message.arrived <= moment));
    }

    pub fn release_all(&mut self) {
        if let Some(reorder) = &mut self.reorder {
            reorder.release_until(reorder.latest());
        }
    }

    /// The next records that are due.
    pub fn pop(&mut self) -> Option<Block> {
        match &mut self.reorder {
            Some(reorder) => reorder.pop(false),
            None => self.ready.pop_front(),
        }
    }

    /// Where it stands, once [`pop`](Self::pop) has given all that is due.
    pub fn position(&mut self) -> (MessageMark, Option<PartlyApplied>) {
        self.applied_before = None;
        let gone = self.reorder.as_ref().map_or(0, |reorder| reorder.blocks_pushed_and_gone().1);
        while let Some(message) = self.held.pop_front_if(|message| message.blocks <= gone) {
            self.done = message.mark;
        }
        let (sequence, rows) = self.read;
        let horizon = self.reorder.as_ref().map(|reorder| reorder.horizon().micros());
        (self.done, (sequence != self.done.sequence).then_some(PartlyApplied { sequence, rows, horizon }))
    }
}

fn load_time(micros: i64) -> Time {
    if micros == Time::NONE.micros() { Time::NONE } else { Time::from_micros(micros) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Point;
    use std::time::Duration;

    /// A run commits at random moments, also within a message, and is killed at random. The window changes with it.
    #[test]
    fn each_record_is_passed_on_once_whenever_it_is_killed() {
        let windows = [None, Some(Window::Within(Duration::from_secs(9))), Some(Window::All)];
        for seed in 0..300 {
            let (mut rng, mut count) = (fastrand::Rng::with_seed(seed), 0);
            let mut messages: Vec<Vec<(u32, Time)>> = vec![Vec::new(); 30];
            for message in &mut messages {
                for _ in 0..rng.u8(..4) {
                    let t = Time::from_seconds(f64::from(count + rng.u32(..20)));
                    message.push((count, if rng.u8(..5) == 0 { Time::NONE } else { t }));
                    count += 1;
                }
            }
            let (mut stored, mut applied) = ((MessageMark::default(), None), Vec::new());
            while stored.0.sequence < 30 {
                let mut order = MessageOrder::new(windows[rng.usize(..3)], stored.0, stored.1);
                for sequence in stored.0.sequence + 1..=30 {
                    let mut commit = |order: &mut MessageOrder| {
                        if !order.is_rereading() {
                            while let Some(block) = order.pop() {
                                applied.extend(block.rows().iter().map(|row| row.at.x as u32));
                            }
                            stored = order.position();
                        }
                    };
                    order.begin_message(sequence);
                    for &(number, t) in &messages[sequence as usize - 1] {
                        let mut block = Block::default();
                        block.push_position("a".into(), t, Point::new(f64::from(number), 0.0));
                        order.push(block);
                        if rng.u8(..4) == 0 {
                            commit(&mut order);
                        }
                    }
                    if rng.u8(..12) == 0 {
                        break;
                    }
                    order.end_message(MessageMark { sequence, time: 0 }, Instant::now());
                    order.release_oldest(if sequence == 30 { usize::MAX } else { rng.usize(..8) / 6 });
                    commit(&mut order);
                }
            }
            applied.sort_unstable();
            assert!(applied.into_iter().eq(0..count), "seed {seed}");
        }
    }
}
