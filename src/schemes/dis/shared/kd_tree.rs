//! A k-d tree over the slots of a shard's objects.
//!
//! It begins as one leaf, and a leaf is split only when a search meets it. So it follows the density of the objects
//! where people search, and a move that stays in its leaf changes nothing.

use crate::geometry::{Point, Rect};
use crate::schemes::dis::objects::Objects;
use crate::schemes::id_table::Slot;

/// A search splits a leaf that has more objects than this.
const LEAF_OBJECTS: usize = 32;
/// A leaf is split at the median of about this many of its objects.
const SAMPLE: usize = 64;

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
        tree.note_places(0);
        tree
    }

    fn note_places(&mut self, leaf: u32) {
        for (&slot, index) in self.leaves[leaf as usize].slots.iter().zip(0..) {
            self.places[slot as usize] = Place { leaf, index };
        }
    }

    /// A crowd that drifts leaves empty leaves behind. Once most are, a new tree is the better one.
    pub fn is_worn_out(&self, objects: usize) -> bool {
        self.leaves.len() > 16 + objects / 4
    }

    /// Follows an object to where it is now, which may be nowhere.
    pub fn update(&mut self, slot: Slot, at: Point) {
        if self.places.len() <= slot as usize {
            self.places.resize(slot as usize + 1, UNLISTED);
        }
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
            let leaf = self.leaf_at(at);
            let slots = &mut self.leaves[leaf as usize].slots;
            self.places[slot as usize] = Place { leaf, index: slots.len() as u32 };
            slots.push(slot);
        }
    }

    fn leaf_at(&self, point: Point) -> u32 {
        let mut node = 0;
        loop {
            match self.nodes[node as usize] {
                Node::Split { is_x, at, low } => node = low + NodeNo::from(coordinate(point, is_x) >= at),
                Node::Leaf(leaf) => return leaf,
            }
        }
    }

    /// Splits a node in two, if it is still a crowded leaf. Every node keeps its number.
    pub fn split(&mut self, node: NodeNo, objects: &Objects) {
        let Node::Leaf(low_no) = self.nodes[node as usize] else { return };
        let leaf = &mut self.leaves[low_no as usize];
        if !leaf.is_crowded() {
            return;
        }
        let points = |stride| leaf.slots.iter().step_by(stride).map(|&slot| objects[slot].at).collect::<Vec<_>>();
        let line = dividing_line(points(leaf.slots.len().div_ceil(SAMPLE))).or_else(|| dividing_line(points(1)));
        let Some((is_x, at)) = line else {
            leaf.split_above = 2 * leaf.slots.len();
            return;
        };
        let (low, high) = leaf.slots.iter().partition(|&&slot| coordinate(objects[slot].at, is_x) < at);
        let [low_cell, high_cell] = halves(leaf.cell, is_x, at);
        *leaf = Leaf::new(low_cell, low);
        let high_no = self.leaves.len() as u32;
        self.leaves.push(Leaf::new(high_cell, high));
        self.note_places(low_no);
        self.note_places(high_no);
        self.nodes[node as usize] = Node::Split { is_x, at, low: self.nodes.len() as NodeNo };
        self.nodes.extend([Node::Leaf(low_no), Node::Leaf(high_no)]);
    }
}

/// A line across the longer side of some points, with points on both sides. `None` if they all coincide.
fn dividing_line(mut points: Vec<Point>) -> Option<(bool, f64)> {
    let Rect { min, max } = points.iter().fold(Rect::EMPTY, |all, &point| all.union(&Rect::at(point)));
    let is_x = max.x - min.x >= max.y - min.y;
    let least = coordinate(min, is_x);
    let middle = points.len() / 2;
    points.select_nth_unstable_by(middle, |a, b| coordinate(*a, is_x).total_cmp(&coordinate(*b, is_x)));
    let upper_half = points[middle..].iter().map(|&point| coordinate(point, is_x));
    Some((is_x, upper_half.filter(|&value| value > least).reduce(f64::min)?))
}
