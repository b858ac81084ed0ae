//! One shard of DHI: a grid of cells that exist where objects are, each with a local index of objects and queries.

mod cells;
mod directory;
mod forest;
mod lists;
mod neighbours;
#[cfg(test)]
mod tests;
mod watches;

pub(super) use forest::{LocalIndex, NodeNo, Policy};
pub(super) use lists::Resident;
pub(super) use neighbours::Neighbour;
pub(super) use watches::{CIRCLE, Watch, WatchNo, Watches};

use super::layout::{CELL_BITS, CellKey, Layer, Layout, Spot};
use super::messages::Op;
use crate::geometry::{Kernels, Level, Point, Rect, Shape, prefetch};
use cells::Cells;
use directory::Directory;
use forest::{Forest, NO_PARENT, Touched};
use lists::Region;
use smallvec::SmallVec;
use std::{mem, sync::Arc};

const UNLISTED_NODES: usize = 1 << 16;

/// The roots or leaves that a move was found to leave and enter, ahead of its turn.
pub(super) type Hint = [Option<NodeNo>; 2];

pub(super) struct Index {
    pub layout: Arc<Layout>,
    pub watches: Watches,
    cells: Cells,
    forest: Forest,
    directory: Directory,
    /// The queries that a move between leaves meets, with its levels in each.
    met: Vec<(WatchNo, [Level; 2])>,
    /// Objects that have left a leaf since the last sweep, and the nodes that it left.
    departures: usize,
    swept_nodes: usize,
}

impl Index {
    pub fn new(layout: Arc<Layout>, policy: Policy) -> Index {
        let (watches, cells, directory, met) = Default::default();
        Index { layout, watches, cells, forest: Forest::new(policy), directory, met, departures: 0, swept_nodes: 0 }
    }

    /// The root of the cell that a position is in.
    pub fn root(&self, layer: Layer, at: Point) -> Option<NodeNo> {
        self.cells.root(self.layout.grid(layer).spot(at).cell(layer))
    }

    /// How many cells there are, and a number above that of every root.
    pub fn extent(&self) -> (usize, usize) {
        (self.cells.len(), self.forest.nodes.len())
    }

    /// The roots of the cells that a move leaves and enters, made if need be.
    #[inline(always)]
    pub fn roots(&mut self, op: &Op) -> Hint {
        let grid = self.layout.grid(op.layer());
        let (from, to) = (grid.spot(op.from), grid.spot(op.to));
        if op.leaves && op.enters && from.shares_square(to, CELL_BITS) {
            return [Some(self.make_root(from.cell(op.layer()))); 2];
        }
        let mut root = |counts: bool, spot: Spot| counts.then(|| self.make_root(spot.cell(op.layer())));
        [root(op.leaves, from), root(op.enters, to)]
    }

    /// From roots to leaves. It is the first of two stages that bring what a move needs into the cache.
    #[inline(always)]
    pub fn locate(&self, op: &Op, [old, new]: Hint) -> Hint {
        let grid = self.layout.grid(op.layer());
        let (from, to) = (grid.spot(op.from), grid.spot(op.to));
        let left = old.and_then(|root| self.forest.leaf(root, from, op.from));
        if let Some((leaf, bits)) = left {
            self.forest.prefetch(leaf);
            if old == new && bits.is_some_and(|bits| from.shares_square(to, bits)) {
                return [Some(leaf); 2];
            }
        }
        let entered = new.and_then(|root| self.forest.leaf(root, to, op.to)).map(|(leaf, _)| leaf);
        entered.inspect(|&leaf| self.forest.prefetch(leaf));
        [left.map(|(leaf, _)| leaf), entered]
    }

    /// With `for_probe`, also what a probe at the same place will read.
    #[inline(always)]
    pub fn prefetch_lists(&self, [old, new]: Hint, for_probe: bool) {
        if old != new {
            old.into_iter().chain(new).for_each(|leaf| self.forest.prefetch_whole(leaf));
            new.inspect(|&leaf| self.forest.nodes[leaf as usize].partial.prefetch());
            new.inspect(|&leaf| self.forest.nodes[leaf as usize].objects.prefetch_end());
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
    fn home(&mut self, layer: Layer, at: Point, hint: Option<NodeNo>) -> NodeNo {
        hint.filter(|&leaf| self.forest.is_leaf(leaf)).unwrap_or_else(|| self.make_home(layer, at))
    }

    #[inline(never)]
    fn make_home(&mut self, layer: Layer, at: Point) -> NodeNo {
        let grid = *self.layout.grid(layer);
        let root = self.make_root(grid.spot(at).cell(layer));
        let found = self.forest.leaf(root, grid.spot(at), at).map(|(leaf, _)| leaf);
        found.unwrap_or_else(|| self.forest.sprout(root, &grid, at, &self.watches))
    }

    #[inline(always)]
    fn make_root(&mut self, cell: CellKey) -> NodeNo {
        self.cells.root(cell).unwrap_or_else(|| self.add_cell(cell))
    }

    #[cold]
    fn add_cell(&mut self, cell: CellKey) -> NodeNo {
        let grid = self.layout.grid(cell.layer);
        let root = self.forest.add(grid.bounds(cell.corner(), CELL_BITS), NO_PARENT);
        for no in self.directory.near(cell) {
            // By the same test that `reshape` picks cells with, so that it finds the query listed as it expects.
            if grid.patch(cell.layer, &self.watches[no].shape.bounds()).is_some_and(|patch| patch.contains(cell)) {
                self.forest.offer(root, no, &self.watches);
            }
        }
        self.cells.insert(cell, root);
        root
    }

    /// Files an object without a look at any query.
    pub fn load(&mut self, op: &Op, hint: Hint) {
        let leaf = self.home(op.layer(), op.to, hint[1]);
        self.forest.nodes[leaf as usize].objects.push(op.id.clone(), op.to, op.attrs.clone());
        self.forest.relieve(leaf, self.layout.grid(op.layer()), op.to, &self.watches);
    }

    /// Applies a move, or one half of it. Visits the queries in which the object's level changes, and the circles that
    /// it is or was in, with its levels by shape alone; also queries that it stays in, if its attributes changed.
    /// Polygons that it may cross can go to `postpone` instead.
    #[inline(always)]
    pub fn shift(
        &mut self,
        kernels: Kernels,
        op: &Op,
        [leaves, enters]: [bool; 2],
        hint: Hint,
        mut postpone: impl FnMut(WatchNo),
        mut visit: impl FnMut(WatchNo, &Watch, [Level; 2]),
    ) {
        let old = leaves.then(|| self.home(op.layer(), op.from, hint[0]));
        let new = enters.then(|| self.home(op.layer(), op.to, hint[1]));
        let mut report = |no: WatchNo, watch: &Watch, levels: [Level; 2]| {
            if levels[0] != levels[1] || levels[0] != Level::Out && (op.attrs_changed || no & CIRCLE != 0) {
                visit(no, watch, levels);
            }
        };
        let wants_all = op.attrs_changed || self.forest.covering_circles > 0;
        if let Some(leaf) = old.filter(|_| old == new) {
            let node = &mut self.forest.nodes[leaf as usize];
            if self.layout.lists_objects {
                let index = node.objects.find(kernels, &op.id, op.from);
                node.objects.set_position(index, op.to);
                if op.attrs_changed {
                    node.objects.set_attrs(index, op.attrs.clone());
                }
            }
            node.partial.stab(
                kernels,
                op.from,
                op.to,
                #[inline(always)]
                |no| {
                    let watch = &self.watches[no];
                    if let Some(polygon) = watch.shape.polygon().filter(|_| !op.attrs_changed) {
                        polygon.prefetch(op.to);
                        postpone(no);
                    } else {
                        report(no, watch, watch.shape.levels(op.from, op.to));
                    }
                },
            );
            if wants_all {
                let covering = self.forest.path(leaf).flat_map(|node| &self.forest.nodes[node as usize].full);
                covering.for_each(|&no| report(no, &self.watches[no], [Level::In; 2]));
            }
        } else {
            self.cross(kernels, op, [old, new], wants_all);
            for met in self.met.chunk_by(|a, b| a.0 == b.0) {
                let ((no, first), (_, last)) = (met[0], met[met.len() - 1]);
                report(no, &self.watches[no], [first[0].max(last[0]), first[1].max(last[1])]);
            }
        }
        if let Some(leaf) = new {
            self.forest.relieve(leaf, self.layout.grid(op.layer()), op.to, &self.watches);
        }
    }

    /// Takes an object from one leaf to another, and sorts the queries that it meets into `met`.
    #[inline(always)]
    fn cross(&mut self, kernels: Kernels, op: &Op, leaves: [Option<NodeNo>; 2], wants_all: bool) {
        let forest = &self.forest;
        self.met.clear();
        for (side, at) in [op.from, op.to].into_iter().enumerate() {
            let Some(leaf) = leaves[side] else { continue };
            let mut meet = |no, level| {
                self.met.push((no, if side == 0 { [level, Level::Out] } else { [Level::Out, level] }));
            };
            forest.nodes[leaf as usize].partial.stab(kernels, at, at, |no| meet(no, self.watches[no].shape.level(at)));
            for node in forest.path(leaf).filter(|&node| !forest.nodes[node as usize].full.is_empty()) {
                // What covers both leaves cannot change.
                if !wants_all && leaves[1 - side].is_some_and(|other| forest.path(other).any(|shared| shared == node)) {
                    break;
                }
                forest.nodes[node as usize].full.iter().for_each(|&no| meet(no, Level::In));
            }
        }
        self.met.sort_unstable_by_key(|&(no, _)| no);
        if !self.layout.lists_objects {
            return;
        }
        if let Some(leaf) = leaves[0] {
            let objects = &mut self.forest.nodes[leaf as usize].objects;
            objects.remove(objects.find(kernels, &op.id, op.from));
            self.departures += 1;
        }
        if let Some(leaf) = leaves[1] {
            self.forest.nodes[leaf as usize].objects.push(op.id.clone(), op.to, op.attrs.clone());
        }
    }

    /// Gives a watch a new shape, and visits the objects whose level in it changes. A circle's are not visited.
    pub fn reshape(&mut self, no: WatchNo, shape: Shape, mut visit: impl FnMut(&Watch, Resident, [Level; 2])) {
        let old = mem::replace(&mut self.watches.entry(no).shape, shape);
        let watch = &self.watches[no];
        let touched = &mut Touched::new();
        let bounds = [old.bounds(), watch.shape.bounds()];
        for &layer in &watch.layers {
            let [before, after] = bounds.map(|bounds| self.layout.grid(layer).patch(layer, &bounds));
            self.directory.update(no, before, after);
            if let Some(patch) = before {
                self.cells.for_each_in(&patch, |cell, root| {
                    let stays = after.is_some_and(|after| after.contains(cell));
                    let new = if stays { Region::Within(&watch.shape) } else { Region::Nothing };
                    self.forest.refile(root, no, [Region::Within(&old), new], touched);
                });
            }
            if let Some(patch) = after.filter(|_| after != before) {
                self.cells.for_each_in(&patch, |cell, root| {
                    if !before.is_some_and(|before| before.contains(cell)) {
                        self.forest.refile(root, no, [Region::Nothing, Region::Within(&watch.shape)], touched);
                    }
                });
            }
        }
        // Only now, so that the leaves' cache misses have overlapped.
        for &(leaf, _) in
            touched.iter().filter(|(_, regions)| matches!(regions, [Region::Within(_), Region::Within(_)]))
        {
            self.forest.rebox(leaf, no, &bounds[1]);
        }
        let mut found = SmallVec::<[(Resident, [Level; 2]); 32]>::new();
        self.forest.policy.kernels.within(
            #[inline(always)]
            |kernels| {
                for &(leaf, [old, new]) in touched.iter() {
                    self.forest.nodes[leaf as usize].objects.compare(kernels, old, new, &mut |resident, levels| {
                        prefetch(resident.id);
                        found.push((resident, levels));
                    });
                    if found.len() > 16 {
                        found.drain(..).for_each(|(resident, levels)| visit(watch, resident, levels));
                    }
                }
            },
        );
        found.iter().for_each(|&(resident, levels)| visit(watch, resident, levels));
    }

    /// Starts to bring in the nodes down to a position in layer 0, for a query that is about to be filed there.
    #[inline]
    pub fn prefetch_path(&self, at: Point) {
        let spot = self.layout.grid(0).spot(at);
        self.cells.root(spot.cell(0)).inspect(|&root| self.forest.prefetch_path(root, spot));
    }

    /// Visits the objects whose level differs between two shapes that are not filed.
    #[inline(always)]
    pub fn probe(
        &self,
        kernels: Kernels,
        layers: &[Layer],
        shapes: [Option<&Shape>; 2],
        mut visit: impl FnMut(Resident, [Level; 2]),
    ) {
        let (old, new) =
            (shapes[0].map_or(Region::Nothing, Region::Within), shapes[1].map_or(Region::Nothing, Region::Within));
        let (before, after) =
            (shapes[0].map_or(Rect::EMPTY, Shape::bounds), shapes[1].map_or(Rect::EMPTY, Shape::bounds));
        let (whole, halves) =
            ([(before.union(&after), old, new)], [(before, old, Region::Nothing), (after, Region::Nothing, new)]);
        let mut leaves = SmallVec::<[NodeNo; 8]>::new();
        for (bounds, old, new) in if before.intersects(&after) { &whole[..] } else { &halves } {
            leaves.clear();
            self.leaves_in(layers, bounds, |leaf| leaves.push(leaf));
            let list = |leaf: NodeNo| &self.forest.nodes[leaf as usize].objects;
            if leaves.len() > 1 {
                leaves.iter().for_each(|&leaf| list(leaf).prefetch_positions());
            }
            for &leaf in &leaves {
                list(leaf).compare(kernels, *old, *new, &mut visit);
            }
        }
    }

    #[inline(always)]
    fn leaves_in(&self, layers: &[Layer], bounds: &Rect, mut visit: impl FnMut(NodeNo)) {
        for &layer in layers.iter().filter(|_| !bounds.is_empty()) {
            let spots = self.layout.grid(layer).corners(bounds);
            let patch = super::layout::Patch { min: spots[0].cell(layer), max: spots[1].cell(layer) };
            if patch.min == patch.max {
                if let Some(root) = self.cells.root(patch.min) {
                    self.forest.leaves_near(root, spots, &mut visit);
                }
                continue;
            }
            self.cells.for_each_in(&patch, |cell, root| {
                self.forest.leaves_in(root, cell.corner(), CELL_BITS, spots, &mut visit);
            });
        }
    }

    /// Visits the roots of the cells that meet a box.
    pub fn roots_in(&self, layers: &[Layer], bounds: &Rect, mut visit: impl FnMut(NodeNo)) {
        for patch in layers.iter().filter_map(|&layer| self.layout.grid(layer).patch(layer, bounds)) {
            self.cells.for_each_in(&patch, |_, root| visit(root));
        }
    }

    /// Merges thin leaves and drops empty cells, when enough has changed to pay for it. Hints do not survive it.
    pub fn sweep(&mut self) {
        let nodes = self.forest.live_nodes();
        // Without lists every cell looks empty. They are only a cache then, which this drops when it grows large.
        let is_bloated = !self.layout.lists_objects && nodes > UNLISTED_NODES;
        if is_bloated || self.departures > 4 * nodes || self.departures > 0 && nodes > self.swept_nodes * 5 / 4 {
            self.cells.retain(|root| !self.forest.prune_away(root, &self.watches));
            (self.departures, self.swept_nodes) = (0, self.forest.live_nodes());
        }
    }
}
