//! A stable sort of the input by time, within a window or over all of it.

use crate::model::{Block, Span, Time, parse_duration};
use std::collections::{BinaryHeap, VecDeque};
use std::{cmp::Reverse, str::FromStr, time::Duration};

const BLOCK_ROWS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Window {
    Within(Duration),
    All,
}

impl Window {
    /// Every record keeps its place.
    pub const OFF: Window = Window::Within(Duration::ZERO);
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Window, String> {
        match text {
            "all" => Ok(Window::All),
            "off" => Ok(Window::OFF),
            _ => parse_duration(text).map(Window::Within),
        }
    }
}

/// When a held record is due, then its block's number and its row.
type Due = (Time, u64, u32);

/// A priority queue that costs little for the records that come in order, as most do.
#[derive(Default)]
struct DueRecords {
    in_order: VecDeque<Due>,
    others: BinaryHeap<Reverse<Due>>,
}

impl DueRecords {
    fn push(&mut self, record: Due) {
        if self.in_order.back().is_none_or(|last| *last <= record) {
            self.in_order.push_back(record);
        } else {
            self.others.push(Reverse(record));
        }
    }

    fn pop_until(&mut self, horizon: Time) -> Option<Due> {
        match self.others.peek() {
            Some(&Reverse(other)) if self.in_order.front().is_none_or(|first| other < *first) => {
                if other.0 <= horizon {
                    self.others.pop().map(|Reverse(other)| other)
                } else {
                    None
                }
            }
            _ => self.in_order.pop_front_if(|first| first.0 <= horizon),
        }
    }

    /// When all are about to leave, one sort is several times as fast as emptying the heap.
    fn sort_all(&mut self) {
        if !self.others.is_empty() {
            self.in_order.extend(std::mem::take(&mut self.others).into_iter().map(|Reverse(record)| record));
            self.in_order.make_contiguous().sort_unstable();
        }
    }
}

pub(crate) struct Reorder {
    window: Option<Span>,
    latest: Time,
    /// Records up to this time are due, whatever the window.
    released: Time,
    held: DueRecords,
    /// The blocks that have come, each with the count of its rows that are still held.
    blocks: VecDeque<(Block, usize)>,
    first_block: u64,
    footprint: usize,
}

impl Reorder {
    pub fn new(window: Window) -> Reorder {
        let window = match window {
            Window::Within(duration) => Some(duration.into()),
            Window::All => None,
        };
        Reorder {
            window,
            latest: Time::NONE,
            released: Time::NONE,
            held: DueRecords::default(),
            blocks: VecDeque::new(),
            first_block: 0,
            footprint: 0,
        }
    }

    /// About how many bytes it holds.
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    /// The time up to which records are due. It never goes back.
    pub fn horizon(&self) -> Time {
        self.window.map_or(Time::NONE, |window| self.latest.minus(window)).max(self.released)
    }

    /// The latest time of any record so far.
    pub fn latest(&self) -> Time {
        self.latest
    }

    /// Makes the records up to a time due now, also those that have yet to come.
    pub fn release_until(&mut self, t: Time) {
        self.released = self.released.max(t);
    }

    /// How many blocks have been pushed, and how many of the first of them have left altogether.
    pub fn blocks_pushed_and_gone(&self) -> (u64, u64) {
        (self.first_block + self.blocks.len() as u64, self.first_block)
    }

    /// A record that is later than the window allows, or has no time, keeps its place among what has arrived.
    pub fn push(&mut self, block: Block) {
        let number = self.first_block + self.blocks.len() as u64;
        for (row, &t) in block.times().iter().enumerate() {
            self.latest = self.latest.max(t);
            let due = t.known().unwrap_or(self.latest).max(self.horizon());
            self.held.push((due, number, row as u32));
        }
        let rows = block.len();
        self.footprint += block.footprint();
        self.blocks.push_back((block, rows));
    }

    /// The next records that nothing can precede any more; with `flush`, the next of all that are held.
    pub fn pop(&mut self, flush: bool) -> Option<Block> {
        let horizon = if flush { Time::NEVER } else { self.horizon() };
        let mut sorted = Block::default();
        if flush {
            self.held.sort_all();
        }
        while sorted.len() < BLOCK_ROWS
            && let Some((_, number, row)) = self.held.pop_until(horizon)
        {
            let (block, left) = &mut self.blocks[(number - self.first_block) as usize];
            sorted.push_copy(block, row as usize);
            *left -= 1;
            if *left == 0 {
                self.footprint -= std::mem::take(block).footprint();
            }
        }
        while self.blocks.pop_front_if(|(_, left)| *left == 0).is_some() {
            self.first_block += 1;
        }
        (!sorted.is_empty()).then_some(sorted)
    }
}
