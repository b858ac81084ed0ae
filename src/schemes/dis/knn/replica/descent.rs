//! The way of a search through a k-d tree: from the leaf of its centre outwards, for as long as leaves are in reach.

use super::pile::Pile;
use super::region::Region;
use super::tree::{LeafNo, Listed, Node, NodeNo, Tree, TreeArena};
use super::vector::{Vector, length_2};
use crate::geometry::Space;

/// A search that has met this many leaves may be far from them all, and takes the time to measure along the globe.
const MANY_LEAVES: usize = 12;

/// What a search shows the leaves to.
pub(super) trait Visitor {
    /// The greatest gap that is still of interest.
    fn reach(&self) -> f64;
    fn visit(&mut self, leaf: LeafNo, least_gap: f64, members: &[Listed], pile: Option<&Pile>);
}

struct Descent<'a, V> {
    arena: &'a TreeArena,
    center: Vector,
    /// How many more leaves it may meet before it measures along the globe.
    leaves_left: usize,
    visitor: &'a mut V,
}

impl TreeArena {
    /// Shows a visitor each leaf within its reach of `center`, the nearer ones first.
    pub fn search(&self, space: Space, tree: &Tree, center: Vector, visitor: &mut impl Visitor) {
        let leaves_left = if space == Space::Geo { MANY_LEAVES } else { usize::MAX };
        Descent { arena: self, center, leaves_left, visitor }.search_below(tree.root, Region::ALL, [0.0; 3]);
    }
}

impl<V: Visitor> Descent<'_, V> {
    /// `offsets` lead from the centre to the node's region.
    fn search_below(&mut self, mut node: NodeNo, mut region: Region, mut offsets: Vector) {
        loop {
            let least_gap =
                if self.leaves_left > 0 { length_2(offsets) } else { region.least_gap_on_globe(self.center) };
            if least_gap > self.visitor.reach() {
                return;
            }
            match self.arena.node(node) {
                Node::Leaf(leaf) => {
                    let (members, pile) = self.arena.contents(leaf);
                    self.leaves_left = self.leaves_left.saturating_sub(1);
                    return self.visitor.visit(leaf, least_gap, members, pile);
                }
                Node::Split { axis, at, low } => {
                    let axis = usize::from(axis);
                    let side = usize::from(self.center[axis] >= at);
                    let halves = region.halves(axis, at);
                    self.search_below(low + side as NodeNo, halves[side], offsets);
                    offsets[axis] = self.center[axis] - at;
                    (node, region) = (low + 1 - side as NodeNo, halves[1 - side]);
                }
            }
        }
    }
}
