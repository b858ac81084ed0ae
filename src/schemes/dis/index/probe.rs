//! Compares two shapes that are not filed, such as an object's circle before and after its move.

use super::forest::NodeNo;
use super::lists::{ClippedShape, ListedObject};
use super::shard::ShardIndex;
use crate::geometry::{Disc, Kernels, Level, Rect, Shape};
use crate::schemes::dis::cells::{CELL_BITS, CellKey, CellRange, GridPoint, Layer};
use smallvec::SmallVec;

/// Where a probe looks.
#[derive(Clone, Copy)]
pub(in crate::schemes::dis) enum ProbeScope<'a> {
    Layers(&'a [Layer]),
    /// In the cell with this root.
    Cell(NodeNo),
}

impl ShardIndex {
    /// Visits the objects whose level differs between two shapes.
    #[inline(always)]
    pub fn probe(
        &self,
        kernels: Kernels,
        scope: ProbeScope,
        shapes: [Option<&Shape>; 2],
        mut visit: impl FnMut(ListedObject, [Level; 2]),
    ) {
        let (old, new) = (
            shapes[0].map_or(ClippedShape::Nothing, ClippedShape::Within),
            shapes[1].map_or(ClippedShape::Nothing, ClippedShape::Within),
        );
        let (before, after) =
            (shapes[0].map_or(Rect::EMPTY, Shape::bounds), shapes[1].map_or(Rect::EMPTY, Shape::bounds));
        let (whole, halves) = (
            [(before.union(&after), old, new)],
            [(before, old, ClippedShape::Nothing), (after, ClippedShape::Nothing, new)],
        );
        let mut leaves = SmallVec::<[NodeNo; 8]>::new();
        for (bounds, old, new) in if before.intersects(&after) { &whole[..] } else { &halves } {
            leaves.clear();
            self.leaves_in(scope, bounds, |leaf| leaves.push(leaf));
            let list = |leaf: NodeNo| &self.forest.nodes[leaf as usize].objects;
            if leaves.len() > 1 {
                for &leaf in &leaves {
                    list(leaf).prefetch_positions();
                }
            }
            for &leaf in &leaves {
                list(leaf).compare(kernels, *old, *new, &mut visit);
            }
        }
    }

    /// As [`probe`](Self::probe), for a circle that has moved so little that one box serves both, within one cell.
    #[inline(always)]
    pub fn probe_moved_circle(
        &self,
        kernels: Kernels,
        root: NodeNo,
        likely_leaf: Option<NodeNo>,
        [old, new]: [&Disc; 2],
        mut visit: impl FnMut(ListedObject, [Level; 2]),
    ) {
        let bounds = &old.bounds().union(&new.bounds());
        let mut leaves = SmallVec::<[NodeNo; 8]>::new();
        if let Some(leaf) = likely_leaf.filter(|&leaf| self.forest.is_only_leaf_for(leaf, bounds)) {
            leaves.push(leaf);
        } else {
            let cell = self.cells.key(root);
            let corners = self.layout.grid(cell.layer).corners(bounds);
            self.leaves_of_cell(cell, root, corners, &mut |leaf| leaves.push(leaf));
        }
        for &leaf in &leaves {
            self.forest.nodes[leaf as usize].objects.compare_circles(kernels, [old, new], &mut visit);
        }
    }

    #[inline(always)]
    fn leaves_in(&self, scope: ProbeScope, bounds: &Rect, mut visit: impl FnMut(NodeNo)) {
        match scope {
            _ if bounds.is_empty() => {}
            ProbeScope::Cell(root) => {
                let cell = self.cells.key(root);
                self.leaves_of_cell(cell, root, self.layout.grid(cell.layer).corners(bounds), &mut visit);
            }
            ProbeScope::Layers(layers) => {
                for &layer in layers {
                    let points = self.layout.grid(layer).corners(bounds);
                    let cell_range = CellRange { min: points[0].cell(layer), max: points[1].cell(layer) };
                    self.cells
                        .for_each_in(&cell_range, |cell, root| self.leaves_of_cell(cell, root, points, &mut visit));
                }
            }
        }
    }

    #[inline(always)]
    fn leaves_of_cell(&self, cell: CellKey, root: NodeNo, [min, max]: [GridPoint; 2], visit: &mut impl FnMut(NodeNo)) {
        let (corner, last) = (cell.corner(), (1 << CELL_BITS) - 1);
        let min = GridPoint { x: min.x.max(corner.x), y: min.y.max(corner.y) };
        let max = GridPoint { x: max.x.min(corner.x + last), y: max.y.min(corner.y + last) };
        if min.x <= max.x && min.y <= max.y {
            self.forest.leaves_near(root, [min, max], visit);
        }
    }
}
