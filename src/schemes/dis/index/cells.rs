//! The cells that exist in a shard, and the root of each one's tree.

use super::forest::NodeNo;
use crate::schemes::dis::layout::{CellKey, Layer, Patch};
use hashbrown::HashMap;

/// A patch this small is looked up cell by cell without further thought.
const SMALL: u64 = 9;

#[derive(Default)]
pub(super) struct Cells {
    roots: HashMap<CellKey, NodeNo>,
    /// The same again, for patches that are larger than their layer.
    by_layer: HashMap<Layer, Vec<(CellKey, NodeNo)>>,
}

impl Cells {
    #[inline]
    pub fn root(&self, cell: CellKey) -> Option<NodeNo> {
        self.roots.get(&cell).copied()
    }

    pub fn len(&self) -> usize {
        self.roots.len()
    }

    pub fn insert(&mut self, cell: CellKey, root: NodeNo) {
        self.roots.insert(cell, root);
        self.by_layer.entry(cell.layer).or_default().push((cell, root));
    }

    pub fn retain(&mut self, mut keep: impl FnMut(NodeNo) -> bool) {
        self.by_layer.retain(|_, cells| {
            cells.retain(|(cell, root)| keep(*root) || self.roots.remove(cell).is_none());
            !cells.is_empty()
        });
    }

    #[inline]
    fn of_layer(&self, layer: Layer) -> &[(CellKey, NodeNo)] {
        self.by_layer.get(&layer).map_or(&[], Vec::as_slice)
    }

    /// Whether going through a patch costs as much as going through its whole layer.
    #[inline]
    pub fn is_vast(&self, patch: &Patch) -> bool {
        patch.count() > SMALL && patch.count() * 4 > self.of_layer(patch.min.layer).len() as u64
    }

    #[inline]
    pub fn for_each_in(&self, patch: &Patch, mut visit: impl FnMut(CellKey, NodeNo)) {
        if self.is_vast(patch) {
            let cells = self.of_layer(patch.min.layer).iter().filter(|(cell, _)| patch.contains(*cell));
            cells.for_each(|&(cell, root)| visit(cell, root));
        } else {
            patch.for_each(|cell| self.root(cell).into_iter().for_each(|root| visit(cell, root)));
        }
    }
}
