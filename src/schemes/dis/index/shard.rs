//! The operations on a shard's index: moving an object, and moving a query.

use super::cells::Cells;
use super::directory::QueryDirectory;
use super::forest::{Forest, IndexPolicy, NO_PARENT, NodeNo, SHORT_PL, Touched};
use super::lists::{ClippedShape, ListedObject};
use super::queries::{EntryNo, IndexedQuery, MOVING, QueryTable};
use crate::geometry::{Kernels, Level, Point, Shape, prefetch};
use crate::schemes::dis::cells::{CELL_BITS, CellKey, GridPoint, Layer};
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::CellOp;
use smallvec::SmallVec;
use std::{mem, sync::Arc};

/// The roots or leaves that a move was found to leave and enter, ahead of its turn.
pub(in crate::schemes::dis) type NodePair = [Option<NodeNo>; 2];

pub(in crate::schemes::dis) struct ShardIndex {
    pub layout: Arc<Layout>,
    pub queries: QueryTable,
    pub(super) cells: Cells,
    pub(super) forest: Forest,
    directory: QueryDirectory,
    /// The queries that a move between leaves meets, with its levels in each.
    crossed: Vec<(EntryNo, [Level; 2])>,
    /// How many objects have left a leaf since the last sweep.
    pub(super) departures: usize,
    /// How many nodes the last sweep left.
    swept_nodes: usize,
}

/// Whether the test of a move against a query can wait. It can for a fence, if the object matches its filter both before
/// and after, or neither.
#[inline(always)]
fn can_postpone(op: &CellOp, no: EntryNo) -> bool {
    no & MOVING == 0 && !op.attrs_changed
}

impl ShardIndex {
    pub fn new(layout: Arc<Layout>, policy: IndexPolicy) -> ShardIndex {
        ShardIndex {
            layout,
            queries: Default::default(),
            cells: Default::default(),
            forest: Forest::new(policy),
            directory: Default::default(),
            crossed: Default::default(),
            departures: 0,
            swept_nodes: 0,
        }
    }

    /// The roots of the cells that a move leaves and enters, made if need be.
    #[inline(always)]
    pub fn roots(&mut self, op: &CellOp) -> NodePair {
        let grid = self.layout.grid(op.layer());
        let (from, to) = (grid.point(op.from), grid.point(op.to));
        if op.leaves && op.enters && from.shares_square(to, CELL_BITS) {
            return [Some(self.make_root(from.cell(op.layer()))); 2];
        }
        let mut root = |counts: bool, point: GridPoint| counts.then(|| self.make_root(point.cell(op.layer())));
        [root(op.leaves, from), root(op.enters, to)]
    }

    /// Finds a move's leaves below its roots. It is the first of two stages that bring what a move needs into the cache.
    #[inline(always)]
    pub fn locate(&self, op: &CellOp, [old, new]: NodePair) -> NodePair {
        let grid = self.layout.grid(op.layer());
        let (from, to) = (grid.point(op.from), grid.point(op.to));
        let left = if let Some(root) = old { self.forest.leaf(root, from, op.from) } else { None };
        if let Some((leaf, bits)) = left {
            self.forest.prefetch(leaf);
            if old == new && bits.is_some_and(|bits| from.shares_square(to, bits)) {
                return [Some(leaf); 2];
            }
        }
        let entered = if let Some(root) = new { self.forest.leaf(root, to, op.to) } else { None };
        let leaves = [left.map(|(leaf, _)| leaf), entered.map(|(leaf, _)| leaf)];
        for leaf in leaves.into_iter().flatten() {
            self.forest.prefetch_whole(leaf);
        }
        leaves
    }

    /// The second stage: prefetches the leaves' lists, and if `for_probe` is set, what a probe there will read.
    #[inline(always)]
    pub fn prefetch_lists(&self, [old, new]: NodePair, for_probe: bool) {
        if old != new {
            if let Some(leaf) = old {
                self.forest.nodes[leaf as usize].objects.prefetch_end();
            }
            if let Some(leaf) = new {
                self.forest.nodes[leaf as usize].partial.prefetch();
                self.forest.nodes[leaf as usize].objects.prefetch_end();
            }
        }
        if let Some(node) = old.map(|leaf| &self.forest.nodes[leaf as usize]) {
            if for_probe {
                node.objects.prefetch_whole()
            } else {
                node.objects.prefetch()
            }
            node.partial.prefetch();
        }
    }

    /// The leaf for a position, made if need be. A hint holds for as long as it is a leaf.
    #[inline]
    fn leaf_for(&mut self, layer: Layer, at: Point, hint: Option<NodeNo>) -> NodeNo {
        hint.filter(|&leaf| self.forest.is_leaf(leaf)).unwrap_or_else(|| self.find_or_create_leaf(layer, at))
    }

    #[inline(never)]
    fn find_or_create_leaf(&mut self, layer: Layer, at: Point) -> NodeNo {
        let grid = *self.layout.grid(layer);
        let root = self.make_root(grid.point(at).cell(layer));
        let found = self.forest.leaf(root, grid.point(at), at).map(|(leaf, _)| leaf);
        found.unwrap_or_else(|| self.forest.create_leaf(root, &grid, at, &self.queries))
    }

    #[inline(always)]
    fn make_root(&mut self, cell: CellKey) -> NodeNo {
        self.cells.root(cell).unwrap_or_else(|| self.add_cell(cell))
    }

    #[cold]
    fn add_cell(&mut self, cell: CellKey) -> NodeNo {
        let grid = self.layout.grid(cell.layer);
        let root = self.forest.add(grid.bounds(cell.corner(), CELL_BITS), NO_PARENT);
        let near: Vec<EntryNo> = self.directory.near(cell).collect();
        for (index, &no) in near.iter().enumerate() {
            if let Some(&ahead) = near.get(index + 8) {
                self.queries.prefetch(ahead);
            }
            // This is the test that `refile` picks cells with, so it will find the query listed where it expects.
            let cell_range = grid.cell_range(cell.layer, &self.queries.get(no).shape.bounds());
            if cell_range.is_some_and(|cell_range| cell_range.contains(cell)) {
                self.forest.insert_query(root, no, &self.queries);
            }
        }
        self.cells.insert(cell, root);
        root
    }

    /// Files an object without a look at any query.
    pub fn load(&mut self, op: &CellOp, hint: NodePair) {
        let leaf = self.leaf_for(op.layer(), op.to, hint[1]);
        self.forest.nodes[leaf as usize].objects.push(op.id.clone(), op.to, op.attrs.clone());
        self.forest.split_if_needed(leaf, self.layout.grid(op.layer()), op.to, &self.queries);
    }

    /// Applies the usual move: one within a leaf that has a short PL, in a shard that has only fences. Gives those that
    /// it may enter or leave to `postpone`. For any other move it does nothing, and gives false.
    #[inline(always)]
    pub fn try_move_within_leaf(
        &mut self,
        kernels: Kernels,
        op: &CellOp,
        leaf: NodeNo,
        postpone: impl FnMut(EntryNo),
    ) -> bool {
        if op.attrs_changed || self.queries.has_circles() || !self.forest.is_leaf(leaf) {
            return false;
        }
        let node = &mut self.forest.nodes[leaf as usize];
        if node.partial.lanes() > SHORT_PL {
            return false;
        }
        node.objects.set_position(node.objects.find(kernels, &op.id, op.from), op.to);
        node.partial.stab(kernels, op.from, op.to, postpone);
        true
    }

    /// Applies a move, or one half of it. Visits the queries in which the object's level changes, with its levels
    /// by shape alone; also queries that it stays in, if its attributes changed.
    /// Fences that it may enter or leave can go to `postpone` instead.
    #[inline(always)]
    pub fn apply_move(
        &mut self,
        kernels: Kernels,
        op: &CellOp,
        hint: NodePair,
        mut postpone: impl FnMut(EntryNo),
        mut visit: impl FnMut(EntryNo, IndexedQuery, [Level; 2]),
    ) {
        let old = op.leaves.then(|| self.leaf_for(op.layer(), op.from, hint[0]));
        let new = op.enters.then(|| self.leaf_for(op.layer(), op.to, hint[1]));
        let mut report = |no: EntryNo, entry: IndexedQuery, levels: [Level; 2]| {
            if levels[0] != levels[1] || levels[0] != Level::Out && op.attrs_changed {
                visit(no, entry, levels);
            }
        };
        if let Some(leaf) = old.filter(|_| old == new) {
            let node = &mut self.forest.nodes[leaf as usize];
            let index = node.objects.find(kernels, &op.id, op.from);
            node.objects.set_position(index, op.to);
            if op.attrs_changed {
                node.objects.set_attrs(index, op.attrs.clone());
            }
            node.partial.stab(
                kernels,
                op.from,
                op.to,
                #[inline(always)]
                |no| {
                    if can_postpone(op, no) {
                        postpone(no);
                    } else {
                        let entry = self.queries.get(no);
                        report(no, entry, entry.shape.levels(op.from, op.to));
                    }
                },
            );
            if op.attrs_changed {
                let covering = self.forest.path(leaf).flat_map(|node| &self.forest.nodes[node as usize].full);
                for &no in covering {
                    report(no, self.queries.get(no), [Level::In; 2]);
                }
            }
        } else {
            self.move_between_leaves(kernels, op, [old, new]);
            for crossed in self.crossed.chunk_by(|a, b| a.0 == b.0) {
                let ((no, first), (_, last)) = (crossed[0], crossed[crossed.len() - 1]);
                if can_postpone(op, no) {
                    postpone(no);
                } else {
                    report(no, self.queries.get(no), [first[0].max(last[0]), first[1].max(last[1])]);
                }
            }
        }
        if let Some(leaf) = new {
            self.forest.split_if_needed(leaf, self.layout.grid(op.layer()), op.to, &self.queries);
        }
    }

    /// Takes an object from one leaf to another, and sorts the queries that it meets into `crossed`. Those that
    /// can be postponed are not tested.
    #[inline(always)]
    fn move_between_leaves(&mut self, kernels: Kernels, op: &CellOp, leaves: [Option<NodeNo>; 2]) {
        let forest = &self.forest;
        self.crossed.clear();
        for (side, at) in [op.from, op.to].into_iter().enumerate() {
            let Some(leaf) = leaves[side] else { continue };
            let mut meet = |no, level| {
                self.crossed.push((no, if side == 0 { [level, Level::Out] } else { [Level::Out, level] }));
            };
            forest.nodes[leaf as usize].partial.stab(kernels, at, at, |no| {
                meet(no, if can_postpone(op, no) { Level::Out } else { self.queries.get(no).shape.level(at) });
            });
            for node in forest.path(leaf).filter(|&node| !forest.nodes[node as usize].full.is_empty()) {
                // What covers both leaves cannot change.
                if !op.attrs_changed
                    && leaves[1 - side].is_some_and(|other| forest.path(other).any(|shared| shared == node))
                {
                    break;
                }
                for &no in &forest.nodes[node as usize].full {
                    meet(no, Level::In);
                }
            }
        }
        self.crossed.sort_unstable_by_key(|&(no, _)| no);
        if let Some(leaf) = leaves[0] {
            let objects = &mut self.forest.nodes[leaf as usize].objects;
            objects.remove(objects.find(kernels, &op.id, op.from), &op.id);
            self.departures += 1;
        }
        if let Some(leaf) = leaves[1] {
            self.forest.nodes[leaf as usize].objects.push(op.id.clone(), op.to, op.attrs.clone());
        }
    }

    /// Gives a moving circle a new shape, as [`refile`](Self::refile) does.
    pub fn move_circle(&mut self, no: EntryNo, shape: Shape, mut visit: impl FnMut(ListedObject, [Level; 2])) {
        let circle = self.queries.circle_mut(no);
        let (old, layers) = (mem::replace(&mut circle.shape, shape.clone()), circle.layers.clone());
        self.refile(no, &layers, [&old, &shape], &mut visit);
    }

    pub fn remove_circle(&mut self, no: EntryNo, visit: impl FnMut(ListedObject, [Level; 2])) {
        self.move_circle(no, Shape::NOTHING, visit);
        self.queries.remove_circle(no);
    }

    /// Moves a query from one shape to another, and visits the objects whose level in it changes.
    /// Before the next move of an object, the table must have the new shape.
    pub fn refile(
        &mut self,
        no: EntryNo,
        layers: &[Layer],
        [old, new]: [&Shape; 2],
        mut visit: impl FnMut(ListedObject, [Level; 2]),
    ) {
        let touched = &mut Touched::new();
        let bounds = [old.bounds(), new.bounds()];
        for &layer in layers {
            let grid = self.layout.grid(layer);
            let (before, after) = (grid.cell_range(layer, &bounds[0]), grid.cell_range(layer, &bounds[1]));
            self.directory.update(no, before, after);
            if let Some(cell_range) = before {
                self.cells.for_each_in(&cell_range, |cell, root| {
                    let stays = after.is_some_and(|after| after.contains(cell));
                    let new = if stays { ClippedShape::Within(new) } else { ClippedShape::Nothing };
                    self.forest.move_query(root, no, [ClippedShape::Within(old), new], touched);
                });
            }
            if let Some(cell_range) = after.filter(|_| after != before) {
                self.cells.for_each_in(&cell_range, |cell, root| {
                    if !before.is_some_and(|before| before.contains(cell)) {
                        self.forest.move_query(root, no, [ClippedShape::Nothing, ClippedShape::Within(new)], touched);
                    }
                });
            }
        }
        if touched.is_empty() {
            return;
        }
        // The boxes are updated only now, so that the leaves' cache misses have overlapped.
        for &(leaf, _) in
            touched.iter().filter(|(_, regions)| matches!(regions, [ClippedShape::Within(_), ClippedShape::Within(_)]))
        {
            self.forest.update_bounds(leaf, no, &bounds[1]);
        }
        let mut found = SmallVec::<[(ListedObject, [Level; 2]); 32]>::new();
        self.forest.policy.kernels.within(
            #[inline(always)]
            |kernels| {
                for &(leaf, [old, new]) in touched.iter() {
                    self.forest.nodes[leaf as usize].objects.compare(kernels, old, new, &mut |object, levels| {
                        prefetch(object.id);
                        found.push((object, levels));
                    });
                    if found.len() > 16 {
                        for (object, _) in &found {
                            object.id.prefetch_text();
                        }
                        for (object, levels) in found.drain(..) {
                            visit(object, levels);
                        }
                    }
                }
            },
        );
        for (object, _) in &found {
            object.id.prefetch_text();
        }
        for &(object, levels) in &found {
            visit(object, levels);
        }
    }

    /// Merges thin leaves and drops empty cells, when enough has changed to pay for it. Hints do not survive it.
    pub fn sweep(&mut self) {
        let nodes = self.forest.live_nodes();
        if self.departures > 4 * nodes || self.departures > 0 && nodes > self.swept_nodes * 5 / 4 {
            self.cells.retain(|root| !self.forest.prune_away(root, &self.queries));
            self.departures = 0;
            self.swept_nodes = self.forest.live_nodes();
        }
    }
}
