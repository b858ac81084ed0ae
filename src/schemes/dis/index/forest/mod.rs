//! The local indexes of a shard's cells, in one arena.
//!
//! A query is listed at a node only if it covers the node's parent partly: in FL if it covers the node
//! fully, and in PL if partly. Objects are listed at leaves, and a node that is split into quadrants has no PL.
//!
//! A shape may seem to cover a node partly, and yet meet none of its quadrants. After a merge it is then missing from
//! that node's PL, which does no harm.

mod prune;

use super::lists::{ClippedShape, ObjectList, QueryList};
use super::queries::{EntryNo, QueryTable};
use crate::geometry::{Cover, Kernels, Point, Rect, prefetch};
use crate::schemes::dis::cells::{CELL_BITS, Grid, GridPoint, UNDERFLOW_ALLOWANCE};
use hashbrown::HashMap;
use serde::Deserialize;
use std::ops::Range;

pub(in crate::schemes::dis) type NodeNo = u32;

/// Leaves, each with a query's old and new shape as clipped to it.
pub(super) type Touched<'a> = smallvec::SmallVec<[(NodeNo, [ClippedShape<'a>; 2]); 16]>;

/// In `links`: the node has no children. Otherwise, the first of its four.
const LEAF: u32 = u32::MAX;
/// In `links`: its children are VR-tree leaves, in `buckets`.
const BUCKET: u32 = u32::MAX - 1;
pub(super) const NO_PARENT: NodeNo = u32::MAX;
/// A PL this short is scanned in a few instructions, so splitting for its sake gains nothing.
pub(super) const SHORT_PL: usize = 32;
/// In the unit of one PL entry scanned: what splitting costs for each entry, and what one more node costs a query.
const SPLIT_COST: usize = 64;
const REFILE_COST: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::schemes::dis) enum LocalIndex {
    /// Leaves split when they hold too many objects, or reports meet too many queries in them.
    Quadtree,
    /// Leaves of one size, each centred on the object that first needed it, under a fixed upper tree.
    VrTree,
    None,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::schemes::dis) struct IndexPolicy {
    pub index: LocalIndex,
    pub leaf_objects: usize,
    /// A VR-tree leaf's side is the cell's, halved this many times.
    pub leaf_level: u32,
    pub kernels: Kernels,
}

/// What a report needs lies in the first cache line.
#[repr(C, align(64))]
pub(super) struct Node {
    pub objects: ObjectList,
    /// Its boxes are kept up to date only at leaves, and not at the buckets of a VR-tree.
    pub partial: QueryList,
    pub full: Vec<EntryNo>,
    pub bounds: Rect,
    pub parent: NodeNo,
    /// The cost of scanning a long PL, less that of the queries that move in it.
    scan_cost: u32,
}

impl Node {
    fn new(bounds: Rect, parent: NodeNo) -> Node {
        Node {
            objects: Default::default(),
            partial: Default::default(),
            full: Vec::new(),
            bounds,
            parent,
            scan_cost: 0,
        }
    }
}

pub(super) struct Forest {
    pub policy: IndexPolicy,
    /// Each node's first child. These lie apart from the nodes, so that a descent stays in the cache.
    links: Vec<u32>,
    pub nodes: Vec<Node>,
    /// The VR-tree leaves of each bucket, in order of creation. An object lies in the first that contains it.
    buckets: HashMap<NodeNo, Vec<NodeNo>>,
    free: Vec<NodeNo>,
    free_quads: Vec<NodeNo>,
}

impl Forest {
    pub fn new(policy: IndexPolicy) -> Forest {
        Forest {
            policy,
            links: Default::default(),
            nodes: Default::default(),
            buckets: Default::default(),
            free: Default::default(),
            free_quads: Default::default(),
        }
    }

    pub fn live_nodes(&self) -> usize {
        self.nodes.len() - self.free.len() - 4 * self.free_quads.len()
    }

    #[inline]
    pub fn is_leaf(&self, node: NodeNo) -> bool {
        self.links[node as usize] == LEAF
    }

    /// Whether a node is a leaf that has all objects of its layer within a box. The sides of a leaf are its
    /// neighbours' too, and the leaves of a VR-tree overlap.
    #[inline(always)]
    pub fn is_only_leaf_for(&self, node: NodeNo, of: &Rect) -> bool {
        let Rect { min, max } = self.nodes[node as usize].bounds;
        // The low sides lie below the leaf's own positions, and this takes that back whatever the rounding.
        let low = Point::new(min.x + 10.0 * UNDERFLOW_ALLOWANCE, min.y + 10.0 * UNDERFLOW_ALLOWANCE);
        let is_inside = (low.x < of.min.x) & (low.y < of.min.y) & (of.max.x < max.x) & (of.max.y < max.y);
        is_inside && self.is_leaf(node) && self.policy.index != LocalIndex::VrTree
    }

    #[inline]
    pub fn prefetch(&self, node: NodeNo) {
        prefetch(&self.nodes[node as usize]);
    }

    #[inline]
    pub fn prefetch_whole(&self, node: NodeNo) {
        self.prefetch(node);
        prefetch(&self.nodes[node as usize].bounds);
    }

    #[inline]
    fn quad(&self, node: NodeNo) -> Range<NodeNo> {
        let link = self.links[node as usize];
        if link < BUCKET { link..link + 4 } else { 0..0 }
    }

    #[inline]
    fn child(&self, node: NodeNo, index: usize) -> Option<NodeNo> {
        match self.links[node as usize] {
            BUCKET => self.buckets[&node].get(index).copied(),
            _ => self.quad(node).nth(index),
        }
    }

    /// The deepest square around a point, and the bits of its side.
    #[inline]
    fn descend(&self, mut node: NodeNo, point: GridPoint) -> (NodeNo, u32) {
        let mut bits = CELL_BITS;
        while let link @ ..BUCKET = self.links[node as usize] {
            bits -= 1;
            node = link + point.quadrant(bits);
        }
        (node, bits)
    }

    /// The leaf for a position, if there is one; and the bits of its side, if it is a square of the grid.
    #[inline(always)]
    pub fn leaf(&self, root: NodeNo, point: GridPoint, at: Point) -> Option<(NodeNo, Option<u32>)> {
        let (node, bits) = self.descend(root, point);
        if self.policy.index != LocalIndex::VrTree {
            return Some((node, Some(bits)));
        }
        Some((self.leaf_of_bucket(node, at)?, None))
    }

    #[inline(never)]
    fn leaf_of_bucket(&self, node: NodeNo, at: Point) -> Option<NodeNo> {
        self.buckets.get(&node)?.iter().copied().find(|&leaf| self.nodes[leaf as usize].bounds.contains(at))
    }

    /// Makes the VR-tree leaf that a position lacks.
    pub fn create_leaf(&mut self, root: NodeNo, grid: &Grid, at: Point, queries: &QueryTable) -> NodeNo {
        let (point, leaf_bits) = (grid.point(at), CELL_BITS - self.policy.leaf_level);
        let bucket = loop {
            match self.descend(root, point) {
                (node, bits) if bits > leaf_bits + 1 => self.split(node, grid, point, bits, queries),
                (node, _) => break node,
            }
        };
        let half = 1 << (leaf_bits - 1);
        let square = grid.bounds(GridPoint { x: point.x - half, y: point.y - half }, leaf_bits);
        let leaf = self.add(square.clipped(&self.nodes[bucket as usize].bounds), bucket);
        self.inherit(leaf, queries);
        self.links[bucket as usize] = BUCKET;
        self.buckets.entry(bucket).or_default().push(leaf);
        leaf
    }

    /// Adds a leaf with no queries yet.
    pub fn add(&mut self, bounds: Rect, parent: NodeNo) -> NodeNo {
        let node = self.free.pop().unwrap_or(self.nodes.len() as NodeNo);
        self.put(node, Node::new(bounds, parent));
        node
    }

    fn put(&mut self, number: NodeNo, node: Node) {
        if let Some(free) = self.nodes.get_mut(number as usize) {
            *free = node;
            self.links[number as usize] = LEAF;
        } else {
            self.nodes.push(node);
            self.links.push(LEAF);
        }
    }

    /// Lists a query at a leaf that has no objects yet.
    #[inline]
    pub fn insert_query(&mut self, leaf: NodeNo, no: EntryNo, queries: &QueryTable) {
        let region = ClippedShape::Within(queries.get(no).shape).at(&self.nodes[leaf as usize].bounds);
        self.list(leaf, no, region);
    }

    fn inherit(&mut self, leaf: NodeNo, queries: &QueryTable) {
        let parent = self.nodes[leaf as usize].parent as usize;
        let partial = std::mem::take(&mut self.nodes[parent].partial);
        for no in partial.iter() {
            self.insert_query(leaf, no, queries);
        }
        self.nodes[parent].partial = partial;
    }

    fn split(&mut self, node: NodeNo, grid: &Grid, within: GridPoint, bits: u32, queries: &QueryTable) {
        let first = self.free_quads.pop().unwrap_or(self.nodes.len() as NodeNo);
        for quadrant in 0..4 {
            let bounds = grid.bounds(within.corner(bits).of_quadrant(quadrant, bits - 1), bits - 1);
            self.put(first + quadrant, Node::new(bounds, node));
            self.inherit(first + quadrant, queries);
        }
        self.links[node as usize] = first;
        self.nodes[node as usize].partial = QueryList::default();
        let mut objects = std::mem::take(&mut self.nodes[node as usize].objects);
        while let Some((id, at, attrs)) = objects.pop() {
            self.nodes[(first + grid.point(at).quadrant(bits - 1)) as usize].objects.push(id, at, attrs);
        }
    }

    /// Splits a quadtree leaf if it has become too costly. An object has just been put in it, `at`.
    #[inline(always)]
    pub fn split_if_needed(&mut self, leaf: NodeNo, grid: &Grid, at: Point, queries: &QueryTable) {
        let node = &mut self.nodes[leaf as usize];
        let crowded = node.objects.len() > self.policy.leaf_objects.max(node.objects.split_from as usize);
        let is_costly = node.partial.lanes() > SHORT_PL && {
            node.scan_cost = node.scan_cost.saturating_add(node.partial.lanes() as u32);
            node.scan_cost as usize > SPLIT_COST * node.partial.lanes()
        };
        if (crowded || is_costly) && self.policy.index == LocalIndex::Quadtree {
            self.try_split(leaf, grid, grid.point(at), is_costly, queries);
        }
    }

    #[cold]
    fn try_split(&mut self, leaf: NodeNo, grid: &Grid, point: GridPoint, is_costly: bool, queries: &QueryTable) {
        let bits = CELL_BITS + 1 - self.path(leaf).count() as u32;
        let node = &mut self.nodes[leaf as usize];
        node.scan_cost = 0;
        // With a single cell there are no coordinates to split by.
        let can_split = bits > 0 && grid.cell_side().is_finite();
        if can_split && (is_costly || node.objects.iter().any(|object| grid.point(object.at) != point)) {
            self.split(leaf, grid, point, bits, queries);
        } else {
            node.objects.split_from = 2 * node.objects.len() as u32;
        }
    }

    /// The nodes from one up to its root.
    #[inline]
    pub fn path(&self, node: NodeNo) -> impl Iterator<Item = NodeNo> {
        std::iter::successors(Some(node), |&node| Some(self.nodes[node as usize].parent).filter(|&up| up != NO_PARENT))
    }

    #[inline]
    fn list(&mut self, node: NodeNo, no: EntryNo, region: ClippedShape) {
        let node = &mut self.nodes[node as usize];
        match region {
            ClippedShape::Nothing => {}
            ClippedShape::Within(shape) => node.partial.push(no, &shape.bounds()),
            ClippedShape::Everything => node.full.push(no),
        }
    }

    #[inline]
    fn unlist(&mut self, node: NodeNo, no: EntryNo, region: ClippedShape) {
        let node = &mut self.nodes[node as usize];
        match region {
            ClippedShape::Nothing => {}
            ClippedShape::Within(_) => node.partial.remove(no),
            ClippedShape::Everything => {
                let index = node.full.iter().position(|&other| other == no);
                node.full.swap_remove(index.expect("a query is listed wherever it covers fully"));
            }
        }
    }

    /// Updates the box of a query that covers a leaf partly, both before and after its move.
    #[inline]
    pub fn update_bounds(&mut self, leaf: NodeNo, no: EntryNo, bounds: &Rect) {
        let leaf = &mut self.nodes[leaf as usize];
        leaf.partial.update(no, bounds);
        leaf.scan_cost = leaf.scan_cost.saturating_sub(REFILE_COST);
    }

    /// Moves a query from one region to another below `node`, and lists the leaves whose objects may change level.
    ///
    /// The regions are as the node's parent sees them. Subtrees that both cover alike are skipped, which
    /// is what makes the search incremental. The caller
    /// must [`update_bounds`](Self::update_bounds) the listed leaves that both regions cover partly.
    #[inline(always)]
    pub fn move_query<'a>(
        &mut self,
        node: NodeNo,
        no: EntryNo,
        given: [ClippedShape<'a>; 2],
        leaves: &mut Touched<'a>,
    ) {
        let bounds = &self.nodes[node as usize].bounds;
        let clipped = [given[0].at(bounds), given[1].at(bounds)];
        if !matches!(clipped, [ClippedShape::Nothing, ClippedShape::Nothing]) {
            self.move_clipped_query(node, no, given, clipped, leaves);
        }
    }

    fn move_clipped_query<'a>(
        &mut self,
        node: NodeNo,
        no: EntryNo,
        given: [ClippedShape<'a>; 2],
        [old, new]: [ClippedShape<'a>; 2],
        leaves: &mut Touched<'a>,
    ) {
        let (is_leaf, has_partial) = (self.is_leaf(node), self.quad(node).is_empty());
        let listed = |given, here| match (given, here) {
            (ClippedShape::Within(_), ClippedShape::Everything) => here,
            (ClippedShape::Within(_), ClippedShape::Within(_)) if has_partial => here,
            _ => ClippedShape::Nothing,
        };
        let (was, is) = (listed(given[0], old), listed(given[1], new));
        match (was, is) {
            (ClippedShape::Within(_), ClippedShape::Within(_)) if is_leaf => {
                self.nodes[node as usize].partial.prefetch()
            }
            (ClippedShape::Within(_), ClippedShape::Within(shape)) => self.update_bounds(node, no, &shape.bounds()),
            (ClippedShape::Everything, ClippedShape::Everything) | (ClippedShape::Nothing, ClippedShape::Nothing) => {}
            _ => {
                self.unlist(node, no, was);
                self.list(node, no, is);
            }
        }
        let goes_deeper = !matches!(
            (old, new),
            (ClippedShape::Nothing, ClippedShape::Nothing) | (ClippedShape::Everything, ClippedShape::Everything)
        );
        if goes_deeper && !has_partial {
            let quad = self.quad(node);
            for child in quad.clone() {
                self.prefetch_whole(child);
            }
            for child in quad {
                self.move_query(child, no, [old, new], leaves);
            }
        } else if goes_deeper && !is_leaf {
            let mut index = 0;
            while let Some(child) = self.child(node, index) {
                self.move_query(child, no, [old, new], leaves);
                index += 1;
            }
        } else if goes_deeper {
            self.nodes[node as usize].objects.prefetch_positions();
            leaves.push((node, [old, new]));
        }
    }

    /// As [`leaves_in`](Self::leaves_in), for a box within one cell. It goes straight down as far as one square holds it.
    #[inline(always)]
    pub fn leaves_near(&self, mut node: NodeNo, [min, max]: [GridPoint; 2], visit: &mut impl FnMut(NodeNo)) {
        let mut bits = CELL_BITS;
        loop {
            match self.links[node as usize] {
                LEAF => return visit(node),
                link if link != BUCKET && min.shares_square(max, bits - 1) => {
                    node = link + min.quadrant(bits - 1);
                    bits -= 1;
                }
                _ => return self.leaves_in(node, min.corner(bits), bits, [min, max], visit),
            }
        }
    }

    /// Visits the leaves that may meet the box from `min` to `max`, below the square at `corner` of `bits` bits.
    #[inline]
    pub fn leaves_in(
        &self,
        node: NodeNo,
        corner: GridPoint,
        bits: u32,
        [min, max]: [GridPoint; 2],
        visit: &mut impl FnMut(NodeNo),
    ) {
        match self.links[node as usize] {
            LEAF => visit(node),
            BUCKET => self.buckets[&node].iter().copied().for_each(visit),
            first => {
                let middle = corner.of_quadrant(3, bits - 1);
                let (columns, rows) = (halves(min.x, middle.x, max.x), halves(min.y, middle.y, max.y));
                let mut quadrants = (columns * (rows & 1)) | (columns * (rows & 2)) << 1;
                while quadrants != 0 {
                    let quadrant = quadrants.trailing_zeros();
                    quadrants &= quadrants - 1;
                    if self.is_leaf(first + quadrant) {
                        visit(first + quadrant);
                    } else {
                        let corner = corner.of_quadrant(quadrant, bits - 1);
                        self.leaves_in(first + quadrant, corner, bits - 1, [min, max], visit);
                    }
                }
            }
        }
    }
}

/// A bit for each side of `middle` that the range from `min` to `max` reaches.
#[inline]
fn halves(min: i64, middle: i64, max: i64) -> u32 {
    u32::from(min < middle) | u32::from(max >= middle) << 1
}

impl<'a> ClippedShape<'a> {
    /// Clips it further, to a box within the one that it was clipped to.
    #[inline(always)]
    pub(super) fn at(self, bounds: &Rect) -> ClippedShape<'a> {
        let ClippedShape::Within(shape) = self else { return self };
        match shape.cover(bounds) {
            Cover::None => ClippedShape::Nothing,
            Cover::Partial => self,
            Cover::Full => ClippedShape::Everything,
        }
    }
}
