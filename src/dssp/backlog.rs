//! Sorts the positions of one body or message by time, since a device may upload its backlog in any order.

use crate::model::{Block, Time};
use std::mem;

/// Holds a message's records for as long as all are positions with a time. Any other record keeps them in their order.
pub(crate) struct Backlog {
    /// `None` once it holds no more.
    held: Option<Vec<Block>>,
    bytes: usize,
}

impl Backlog {
    pub fn new() -> Backlog {
        Backlog { held: Some(Vec::new()), bytes: 0 }
    }

    /// About how many bytes it holds.
    pub fn footprint(&self) -> usize {
        self.bytes
    }

    /// Gives the blocks that need not wait.
    pub fn push(&mut self, block: Block) -> Vec<Block> {
        let Some(held) = &mut self.held else { return vec![block] };
        let is_sortable = block.rows().iter().all(|row| row.at.is_somewhere()) && !block.times().contains(&Time::NONE);
        self.bytes += block.footprint();
        held.push(block);
        if is_sortable {
            return Vec::new();
        }
        self.bytes = 0;
        self.held.take().unwrap_or_default()
    }

    /// Gives all that it holds, in order. It goes on to sort what comes after, unless that is `is_last`.
    pub fn release(&mut self, is_last: bool) -> Vec<Block> {
        self.bytes = 0;
        let blocks = self.held.as_mut().map(mem::take).unwrap_or_default();
        self.held.take_if(|_| is_last);
        let times = || blocks.iter().flat_map(Block::times);
        if times().is_sorted() {
            return blocks;
        }
        let mut rows: Vec<(Time, u32, u32)> = Vec::new();
        for (block, number) in blocks.iter().zip(0..) {
            rows.extend(block.times().iter().zip(0..).map(|(&t, row)| (t, number, row)));
        }
        // What runs from newest to oldest does so within equal times too.
        if times().rev().is_sorted() {
            rows.reverse();
        } else {
            rows.sort_unstable();
        }
        let mut sorted = Block::default();
        for (_, number, row) in rows {
            sorted.push_copy(&blocks[number as usize], row as usize);
        }
        vec![sorted]
    }

    pub fn into_unsorted(self) -> Vec<Block> {
        self.held.unwrap_or_default()
    }

    /// As for a message that is one block.
    pub fn sort(block: Block) -> Block {
        let mut backlog = Backlog::new();
        backlog.push(block).pop().or_else(|| backlog.release(true).pop()).expect("the block comes back")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Point;

    /// Each record is a letter with a time. A capital is a removal.
    fn order_of(blocks: &[&[(&str, i64)]]) -> String {
        let (mut backlog, mut out) = (Backlog::new(), Vec::new());
        for records in blocks {
            let mut block = Block::default();
            for &(id, t) in *records {
                let at = if id.to_lowercase() == id { Point::new(0.0, 0.0) } else { Point::NOWHERE };
                block.push_position(id.into(), Time::from_micros(t), at);
            }
            out.extend(backlog.push(block));
        }
        out.extend(backlog.release(true));
        out.iter().flat_map(Block::rows).map(|row| row.id.as_str()).collect()
    }

    #[test]
    fn only_positions_are_sorted_and_ties_follow_the_direction_of_the_whole() {
        assert_eq!(order_of(&[&[("b", 2), ("a", 1)], &[("c", 2), ("d", 3)]]), "abcd");
        assert_eq!(order_of(&[&[("d", 3), ("c", 2)], &[("b", 2), ("a", 1)]]), "abcd");
        assert_eq!(order_of(&[&[("a", 1), ("b", 1)]]), "ab");
        assert_eq!(order_of(&[&[("c", 3), ("b", 2)], &[("X", 9)], &[("d", 5), ("a", 1)]]), "cbXda");
    }
}
