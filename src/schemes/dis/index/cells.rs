//! The cells that exist in a shard, and the root of each one's tree.

use super::forest::NodeNo;
use crate::schemes::dis::cells::{CellKey, CellRange, Layer};
use hashbrown::HashMap;

/// A range of at most this many cells is always looked up cell by cell.
const SMALL: u64 = 9;

#[derive(Default)]
pub(super) struct Cells {
    roots: HashMap<CellKey, NodeNo>,
    /// By node. Only those of roots mean anything.
    keys: Vec<CellKey>,
    /// The same cells by layer, for ranges that span more cells than their layer has.
    by_layer: HashMap<Layer, Vec<(CellKey, NodeNo)>>,
}

impl Cells {
    #[inline]
    pub fn root(&self, cell: CellKey) -> Option<NodeNo> {
        self.roots.get(&cell).copied()
    }

    #[inline]
    pub fn key(&self, root: NodeNo) -> CellKey {
        self.keys[root as usize]
    }

    pub fn insert(&mut self, cell: CellKey, root: NodeNo) {
        self.roots.insert(cell, root);
        self.keys.resize(self.keys.len().max(root as usize + 1), cell);
        self.keys[root as usize] = cell;
        self.by_layer.entry(cell.layer).or_default().push((cell, root));
    }

    pub fn retain(&mut self, mut keep: impl FnMut(NodeNo) -> bool) {
        self.by_layer.retain(|_, cells| {
            cells.retain(|(cell, root)| {
                let is_kept = keep(*root);
                if !is_kept {
                    self.roots.remove(cell);
                }
                is_kept
            });
            !cells.is_empty()
        });
    }

    #[inline]
    fn of_layer(&self, layer: Layer) -> &[(CellKey, NodeNo)] {
        self.by_layer.get(&layer).map_or(&[], Vec::as_slice)
    }

    /// Whether going through a range costs as much as going through its whole layer.
    #[inline]
    pub fn is_vast(&self, cell_range: &CellRange) -> bool {
        cell_range.count() > SMALL && cell_range.count() * 4 > self.of_layer(cell_range.min.layer).len() as u64
    }

    #[inline]
    pub fn for_each_in(&self, cell_range: &CellRange, mut visit: impl FnMut(CellKey, NodeNo)) {
        if self.is_vast(cell_range) {
            let cells = self.of_layer(cell_range.min.layer).iter().filter(|(cell, _)| cell_range.contains(*cell));
            for &(cell, root) in cells {
                visit(cell, root);
            }
        } else {
            cell_range.for_each(|cell| {
                if let Some(root) = self.root(cell) {
                    visit(cell, root);
                }
            });
        }
    }
}
