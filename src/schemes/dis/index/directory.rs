//! Finds the queries of a cell that has just come to exist, however large or many they are.

use super::queries::EntryNo;
use crate::schemes::dis::cells::{CellKey, CellRange};
use hashbrown::{HashMap, HashSet};

/// Cells taken together in squares of `2^level`. A query is kept once: at the lowest level at which it meets at
/// most two squares each way, under the first of them. One that lies in a single cell is kept under that, as [`ALONE`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Square {
    level: u32,
    first: CellKey,
}

/// The level of the queries that concern no neighbour of their cell. Most small fences are such.
const ALONE: u32 = 31;

impl Square {
    #[inline]
    fn of(CellRange { min, max }: CellRange) -> Square {
        if min == max {
            return Square { level: ALONE, first: min };
        }
        let extent = (max.x - min.x).max(max.y - min.y).max(1) as u32;
        let level = extent.next_power_of_two().ilog2();
        Square { level, first: CellKey { layer: min.layer, x: min.x >> level, y: min.y >> level } }
    }
}

#[derive(Default)]
pub(super) struct QueryDirectory {
    squares: HashMap<Square, HashSet<EntryNo>>,
    /// How many squares each level has.
    levels: [u32; 32],
}

impl QueryDirectory {
    #[inline]
    pub fn update(&mut self, no: EntryNo, old: Option<CellRange>, new: Option<CellRange>) {
        let (old, new) = (old.map(Square::of), new.map(Square::of));
        if old == new {
            return;
        }
        if let Some(square) = old
            && let Some(listed) = self.squares.get_mut(&square)
            && listed.remove(&no)
            && listed.is_empty()
        {
            self.squares.remove(&square);
            self.levels[square.level as usize] -= 1;
        }
        if let Some(square) = new {
            let listed = self.squares.entry(square).or_default();
            self.levels[square.level as usize] += u32::from(listed.is_empty());
            listed.insert(no);
        }
    }

    /// Every query whose range of cells holds the cell, and some nearby.
    pub fn near(&self, cell @ CellKey { layer, x, y }: CellKey) -> impl Iterator<Item = EntryNo> {
        let squares = (0..ALONE).filter(|&level| self.levels[level as usize] > 0).flat_map(move |level| {
            let square =
                |(dx, dy)| Square { level, first: CellKey { layer, x: (x >> level) - dx, y: (y >> level) - dy } };
            [(0, 0), (0, 1), (1, 0), (1, 1)].map(square)
        });
        squares
            .chain([Square { level: ALONE, first: cell }])
            .filter_map(|square| self.squares.get(&square))
            .flatten()
            .copied()
    }
}
