//! A k-d tree over the slots of a shard's objects.
//!
//! It begins as one leaf, and a leaf is split only when a search or a fence meets it. So it follows the density of the objects
//! where people search, and a move that stays in its leaf changes nothing.

use super::objects::Objects;
use crate::geometry::{Cover, Point, Rect, Shape, prefetch};
use crate::schemes::id_table::Slot;
use smallvec::{SmallVec, smallvec};

/// A search splits a leaf that has more objects than this.
const LEAF_OBJECTS: usize = 32;
/// A large leaf is split this many levels deep at once, since each pass over its objects waits for memory.
const LEVELS: u32 = 4;
/// The lines are drawn through a sample of this many objects for each new leaf.
const SAMPLE: usize = 16;

/// How many moves lie between the stages of prefetching.
const AHEAD: usize = 6;

pub(super) type NodeNo = u32;

#[derive(Clone, Copy)]
pub(super) enum Node {
    /// Points whose coordinate is below `at` are in the node `low`, and the others in the one after it.
    Split {
        is_x: bool,
        at: f64,
        low: NodeNo,
    },
    Leaf(u32),
}

#[repr(align(64))]
pub(super) struct Leaf {
    /// It includes its lower sides, and not its upper ones.
    cell: Rect,
    pub slots: Vec<Slot>,
    /// It is raised for a pile of objects at one point, which no split can part.
    split_above: usize,
}

impl Leaf {
    fn new(cell: Rect, slots: Vec<Slot>) -> Leaf {
        Leaf { cell, slots, split_above: LEAF_OBJECTS }
    }

    pub fn is_crowded(&self) -> bool {
        self.slots.len() > self.split_above
    }

    fn holds(&self, at: Point) -> bool {
        let Rect { min, max } = self.cell;
        min.x <= at.x && at.x < max.x && min.y <= at.y && at.y < max.y
    }
}

/// Where a slot is listed.
#[derive(Clone, Copy, PartialEq)]
struct Place {
    leaf: u32,
    index: u32,
}

const UNLISTED: Place = Place { leaf: u32::MAX, index: 0 };

pub(super) struct KdTree {
    pub nodes: Vec<Node>,
    pub leaves: Vec<Leaf>,
    places: Vec<Place>,
}

pub(super) fn coordinate(point: Point, is_x: bool) -> f64 {
    if is_x { point.x } else { point.y }
}

/// The two parts of a cell, the lower first.
pub(super) fn halves(cell: Rect, is_x: bool, at: f64) -> [Rect; 2] {
    let Rect { min, max } = cell;
    if is_x {
        [Rect::new(min.x, min.y, at, max.y), Rect::new(at, min.y, max.x, max.y)]
    } else {
        [Rect::new(min.x, min.y, max.x, at), Rect::new(min.x, at, max.x, max.y)]
    }
}

impl KdTree {
    pub fn new(objects: &Objects) -> KdTree {
        let slots = (0..objects.end()).filter(|&slot| objects[slot].at.is_somewhere()).collect();
        let mut tree = KdTree {
            nodes: vec![Node::Leaf(0)],
            leaves: vec![Leaf::new(Rect::EVERYWHERE, slots)],
            places: vec![UNLISTED; objects.end() as usize],
        };
        for (&slot, index) in tree.leaves[0].slots.iter().zip(0..) {
            tree.places[slot as usize] = Place { leaf: 0, index };
        }
        tree
    }

    /// A crowd that drifts leaves empty leaves behind. Once most are, a new tree is the better one.
    pub fn is_worn_out(&self, objects: usize) -> bool {
        self.leaves.len() > 16 + objects / 4
    }

    /// Follows some objects to where they are now, which may be nowhere.
    pub fn update(&mut self, slots: &[Slot], objects: &Objects) {
        self.places.resize(objects.end() as usize, UNLISTED);
        for (index, &slot) in slots.iter().enumerate() {
            if let Some(&later) = slots.get(index + 2 * AHEAD) {
                prefetch(&self.places[later as usize]);
                prefetch(&objects[later].at);
            }
            let next_leaf = slots.get(index + AHEAD).map(|&next| self.places[next as usize].leaf);
            if let Some(leaf) = next_leaf.and_then(|leaf| self.leaves.get(leaf as usize)) {
                prefetch(leaf);
            }
            self.move_to(slot, objects[slot].at);
        }
    }

    /// Visits the objects of each leaf in which two shapes may differ, and splits those that are crowded first.
    pub fn visit_difference(&mut self, shapes: [&Shape; 2], objects: &Objects, mut visit: impl FnMut(&[Slot])) {
        let [old, new] = shapes.map(Shape::bounds);
        let mut stack: SmallVec<[(NodeNo, Rect); 32]> = smallvec![(0, Rect::EVERYWHERE)];
        let mut found: SmallVec<[u32; 16]> = SmallVec::new();
        while let Some((mut node, mut cell)) = stack.pop() {
            // Down to where the boxes part, only one side can matter.
            while let Node::Split { is_x, at, low } = self.nodes[node as usize] {
                let reaches_low = coordinate(old.min, is_x) < at || coordinate(new.min, is_x) < at;
                let reaches_high = coordinate(old.max, is_x) >= at || coordinate(new.max, is_x) >= at;
                if reaches_low == reaches_high {
                    break;
                }
                (node, cell) = (low + NodeNo::from(reaches_high), halves(cell, is_x, at)[usize::from(reaches_high)]);
            }
            let cover = |shape: &Shape, bounds: &Rect| match cell.intersects(bounds) {
                false => Cover::None,
                true if bounds.encloses(&cell) => shape.cover(&cell),
                true => Cover::Partial,
            };
            let covers = [cover(shapes[0], &old), cover(shapes[1], &new)];
            if covers[0] == covers[1] && covers[0] != Cover::Partial {
                continue;
            }
            if covers.contains(&Cover::Partial) {
                self.split(node, objects);
            }
            match self.nodes[node as usize] {
                Node::Split { is_x, at, low } => stack.extend((low..).zip(halves(cell, is_x, at))),
                Node::Leaf(leaf) => {
                    for &slot in self.leaves[leaf as usize].slots.iter().take(LEAF_OBJECTS) {
                        prefetch(&objects[slot].at);
                    }
                    found.push(leaf);
                }
            }
        }
        for leaf in found {
            visit(&self.leaves[leaf as usize].slots);
        }
    }

    #[inline]
    fn move_to(&mut self, slot: Slot, at: Point) {
        let place = self.places[slot as usize];
        if place != UNLISTED {
            let leaf = &mut self.leaves[place.leaf as usize];
            if leaf.holds(at) {
                return;
            }
            leaf.slots.swap_remove(place.index as usize);
            if let Some(&moved) = leaf.slots.get(place.index as usize) {
                self.places[moved as usize] = place;
            }
            if leaf.slots.len() < leaf.slots.capacity() / 8 {
                leaf.slots.shrink_to_fit();
            }
            self.places[slot as usize] = UNLISTED;
        }
        if at.is_somewhere() {
            self.list(0, slot, at);
        }
    }

    /// Puts a slot into its leaf below a node.
    #[inline]
    fn list(&mut self, node: NodeNo, slot: Slot, at: Point) {
        let leaf = self.leaf_at(node, at);
        let slots = &mut self.leaves[leaf as usize].slots;
        self.places[slot as usize] = Place { leaf, index: slots.len() as u32 };
        slots.push(slot);
    }

    #[inline]
    fn leaf_at(&self, mut node: NodeNo, point: Point) -> u32 {
        loop {
            match self.nodes[node as usize] {
                Node::Split { is_x, at, low } => node = low + NodeNo::from(coordinate(point, is_x) >= at),
                Node::Leaf(leaf) => return leaf,
            }
        }
    }

    /// Splits a node, if it is still a crowded leaf. Every node keeps its number.
    pub fn split(&mut self, node: NodeNo, objects: &Objects) {
        let Node::Leaf(no) = self.nodes[node as usize] else { return };
        let leaf = &mut self.leaves[no as usize];
        if !leaf.is_crowded() {
            return;
        }
        let levels = LEVELS.min((leaf.slots.len() / LEAF_OBJECTS).ilog2() + 1);
        let points = |stride| leaf.slots.iter().step_by(stride).map(|&slot| objects[slot].at).collect::<Vec<_>>();
        let mut sample = points(leaf.slots.len().div_ceil(SAMPLE << levels));
        if sample.iter().all(|&point| point == sample[0]) {
            let Some(&apart) = leaf.slots.iter().find(|&&slot| objects[slot].at != sample[0]) else {
                leaf.split_above = 2 * leaf.slots.len();
                return;
            };
            sample.push(objects[apart].at);
        }
        let slots = std::mem::take(&mut leaf.slots);
        self.draw_lines(node, &mut sample, levels, (slots.len() >> levels) * 5 / 4);
        for (index, &slot) in slots.iter().enumerate() {
            if let Some(&later) = slots.get(index + 2 * AHEAD) {
                prefetch(&objects[later].at);
                prefetch(&self.places[later as usize]);
            }
            self.list(node, slot, objects[slot].at);
        }
    }

    /// Cuts an empty leaf into parts that share a sample evenly, each with room for so many slots.
    fn draw_lines(&mut self, node: NodeNo, sample: &mut [Point], levels: u32, room: usize) {
        let Node::Leaf(low_no) = self.nodes[node as usize] else { return };
        let cell = self.leaves[low_no as usize].cell;
        let Some((is_x, at)) = (levels > 0).then(|| dividing_line(sample)).flatten() else {
            self.leaves[low_no as usize] = Leaf::new(cell, Vec::with_capacity(room));
            return;
        };
        let ([low_cell, high_cell], low) = (halves(cell, is_x, at), self.nodes.len() as NodeNo);
        self.leaves[low_no as usize].cell = low_cell;
        self.nodes[node as usize] = Node::Split { is_x, at, low };
        self.nodes.extend([Node::Leaf(low_no), Node::Leaf(self.leaves.len() as u32)]);
        self.leaves.push(Leaf::new(high_cell, Vec::new()));
        let mut lower = 0;
        for index in 0..sample.len() {
            sample.swap(lower, index);
            lower += usize::from(coordinate(sample[lower], is_x) < at);
        }
        let (below, above) = sample.split_at_mut(lower);
        self.draw_lines(low, below, levels - 1, room);
        self.draw_lines(low + 1, above, levels - 1, room);
    }
}

/// A line across the longer side of some points, with points on both sides. `None` if they all coincide.
fn dividing_line(points: &mut [Point]) -> Option<(bool, f64)> {
    let Rect { min, max } = points.iter().fold(Rect::EMPTY, |all, &point| all.union(&Rect::at(point)));
    let is_x = max.x - min.x >= max.y - min.y;
    let least = coordinate(min, is_x);
    let middle = points.len() / 2;
    points.select_nth_unstable_by(middle, |a, b| coordinate(*a, is_x).total_cmp(&coordinate(*b, is_x)));
    let upper_half = points[middle..].iter().map(|&point| coordinate(point, is_x));
    Some((is_x, upper_half.filter(|&value| value > least).reduce(f64::min)?))
}
