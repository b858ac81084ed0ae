//! The binary partition of space, with its covering lists.

use crate::dssp::QueryNo;
use crate::geometry::{Cover, Point, Rect, Shape, Space};
use hashbrown::HashMap;
use serde::Deserialize;

/// Splitting would never end where many boundaries meet. It stops when a node is this many times smaller than
/// the smallest query in it, or at this depth.
const FINEST: f64 = 256.0;
const DEEPEST: u32 = 96;
/// The plane's root grows no further.
const WIDEST: f64 = 1e151;

/// What a node's count is of, which is all that sets the two trees apart.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Counting {
    /// SPQI: the queries whose boundaries run through the node.
    Queries,
    /// BP-tree: monitoring regions, of which a query has one in every leaf that it meets.
    Pieces,
}

type Shapes = HashMap<QueryNo, Shape>;

struct Node {
    rect: Rect,
    depth: u32,
    /// Inner nodes keep theirs too, so that neither a count nor a merge needs a walk below.
    partial: Vec<QueryNo>,
    /// The queries that cover this node but not its parent.
    covering: Vec<QueryNo>,
    children: Option<Box<[Node; 2]>>,
}

pub(super) struct PartitionTree {
    root: Node,
    shapes: Shapes,
    rule: SplitRule,
}

#[derive(Clone, Copy)]
struct SplitRule {
    threshold: usize,
    counting: Counting,
}

fn longer_side(rect: &Rect) -> f64 {
    (rect.max.x - rect.min.x).max(rect.max.y - rect.min.y)
}

impl Node {
    fn new(rect: Rect, depth: u32, offered: impl Iterator<Item = QueryNo>, shapes: &Shapes) -> Node {
        let mut node = Node { rect, depth, partial: Vec::new(), covering: Vec::new(), children: None };
        for no in offered {
            if let Some(list) = node.list_of(&shapes[&no]) {
                list.push(no);
            }
        }
        node
    }

    fn list_of(&mut self, shape: &Shape) -> Option<&mut Vec<QueryNo>> {
        match shape.cover_closely(&self.rect) {
            Cover::None => None,
            Cover::Partial => Some(&mut self.partial),
            Cover::Full => Some(&mut self.covering),
        }
    }

    /// Whether it would hold too much as a leaf. `above` queries cover its parent.
    fn overflows(&self, rule: SplitRule, above: usize) -> bool {
        let covering = if rule.counting == Counting::Pieces { above + self.covering.len() } else { 0 };
        // Halving does nothing for queries that cover a node.
        covering < rule.threshold && self.partial.len() + covering > rule.threshold
            || self.partial.len() > rule.threshold
    }

    /// Splits or merges it, as its count calls for.
    fn balance(&mut self, rule: SplitRule, above: usize, shapes: &Shapes) {
        let is_coarse =
            || self.partial.iter().any(|no| longer_side(&self.rect) * FINEST > longer_side(&shapes[no].bounds()));
        if !self.overflows(rule, above) {
            self.children = None;
        } else if self.children.is_none() && self.depth < DEEPEST && is_coarse() {
            let (mut low, mut high, Rect { min, max }) = (self.rect, self.rect, self.rect);
            if max.x - min.x > max.y - min.y {
                low.max.x = min.x.midpoint(max.x);
                high.min.x = min.x.midpoint(max.x);
            } else {
                low.max.y = min.y.midpoint(max.y);
                high.min.y = min.y.midpoint(max.y);
            }
            if low == self.rect || high == self.rect {
                return;
            }
            let mut children =
                [low, high].map(|rect| Node::new(rect, self.depth + 1, self.partial.iter().copied(), shapes));
            for child in &mut children {
                child.balance(rule, above + self.covering.len(), shapes);
            }
            self.children = Some(Box::new(children));
        }
    }

    /// Inserts a query that is in `shapes`, or deletes one that no longer is.
    fn update(&mut self, no: QueryNo, shape: &Shape, rule: SplitRule, above: usize, shapes: &Shapes) {
        let before = self.partial.len();
        let Some(list) = self.list_of(shape) else { return };
        if shapes.contains_key(&no) {
            list.push(no);
        } else if let Some(place) = list.iter().position(|&other| other == no) {
            list.swap_remove(place);
        }
        if self.partial.len() != before {
            let above = above + self.covering.len();
            for child in self.children.iter_mut().flat_map(|pair| pair.iter_mut()) {
                child.update(no, shape, rule, above, shapes);
            }
        }
        self.balance(rule, above, shapes);
    }

    fn child_at(&self, at: Point) -> Option<&Node> {
        self.children.as_deref().map(|[low, high]| if low.rect.contains(at) { low } else { high })
    }

    /// What is left of `room` after its monitoring regions, if they fit.
    fn room_after_pieces(&self, above: usize, room: usize) -> Option<usize> {
        let above = above + self.covering.len();
        match &self.children {
            None => room.checked_sub(above + self.partial.len()),
            Some(_) if self.partial.len() > room => None,
            Some(children) => children.iter().try_fold(room, |room, child| child.room_after_pieces(above, room)),
        }
    }
}

impl PartitionTree {
    pub fn new(space: Space, threshold: usize, counting: Counting) -> PartitionTree {
        let (rect, shapes) =
            (if space == Space::Geo { space.world() } else { Rect::new(-1.0, -1.0, 1.0, 1.0) }, Shapes::new());
        PartitionTree {
            root: Node::new(rect, 0, [].into_iter(), &shapes),
            shapes,
            rule: SplitRule { threshold, counting },
        }
    }

    /// Builds the plane's tree anew under a wider root. Domains that devices hold stay valid.
    pub fn grow_to(&mut self, rect: &Rect) {
        let is_plane = self.root.rect.max.x == self.root.rect.max.y;
        if is_plane && !self.root.rect.encloses(rect) && self.root.rect.max.x < WIDEST {
            let furthest =
                [rect.min.x, rect.min.y, rect.max.x, rect.max.y].map(f64::abs).into_iter().fold(0.0, f64::max);
            let half = (furthest.min(WIDEST).log2().ceil() + 2.0).exp2();
            let mut numbers: Vec<QueryNo> = self.shapes.keys().copied().collect();
            numbers.sort_unstable();
            self.root = Node::new(Rect::new(-half, -half, half, half), 0, numbers.into_iter(), &self.shapes);
            self.root.balance(self.rule, 0, &self.shapes);
        }
    }

    /// Inserts, replaces or deletes a query.
    pub fn set(&mut self, no: QueryNo, shape: Option<Shape>) {
        if let Some(old) = self.shapes.remove(&no) {
            self.root.update(no, &old, self.rule, 0, &self.shapes);
        }
        if let Some(shape) = shape {
            self.grow_to(&shape.bounds());
            self.shapes.insert(no, shape.clone());
            self.root.update(no, &shape, self.rule, 0, &self.shapes);
        }
    }

    fn path(&self, at: Point) -> impl Iterator<Item = &Node> {
        std::iter::successors(Some(&self.root).filter(|root| root.rect.contains(at)), move |node| node.child_at(at))
    }

    /// The covering lists along a position's path, and those of its leaf's queries that hold it.
    pub fn holding(&self, at: Point) -> Vec<QueryNo> {
        let tested = |no: &QueryNo| self.shapes[no].holds(at);
        let Some(leaf) = self.path(at).last() else { return self.shapes.keys().copied().filter(tested).collect() };
        self.path(at)
            .flat_map(|node| &node.covering)
            .copied()
            .chain(leaf.partial.iter().copied().filter(tested))
            .collect()
    }

    /// The nodes around a position from the largest down, each with the queries that run through it.
    pub fn domains(&self, at: Point) -> impl Iterator<Item = (Rect, &[QueryNo])> {
        self.path(at).map(|node| (node.rect, &node.partial[..]))
    }

    /// The leaves below the node around a position that has this rectangle.
    pub fn leaves_of(&self, at: Point, domain: &Rect) -> Vec<Rect> {
        let (mut leaves, mut open) = (Vec::new(), Vec::from_iter(self.path(at).find(|node| node.rect == *domain)));
        while let Some(node) = open.pop() {
            match &node.children {
                Some(children) => open.extend(children.iter()),
                None => leaves.push(node.rect),
            }
        }
        leaves
    }

    /// The largest node around a position whose count is within a capability, and the queries that run through it.
    pub fn domain(&self, at: Point, capability: usize) -> Option<(Rect, &[QueryNo])> {
        let mut above = 0;
        for node in self.path(at) {
            let fits = match self.rule.counting {
                Counting::Pieces if node.children.is_some() => node.room_after_pieces(above, capability).is_some(),
                _ => node.partial.len() <= capability,
            };
            if fits {
                return Some((node.rect, &node.partial[..]));
            }
            above += node.covering.len();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Disc;

    fn leaves(node: &Node) -> usize {
        node.children.as_ref().map_or(1, |children| children.iter().map(leaves).sum())
    }

    #[test]
    fn agrees_with_a_scan_and_merges_back_to_one_leaf() {
        for counting in [Counting::Queries, Counting::Pieces] {
            let (mut rng, mut tree) = (fastrand::Rng::with_seed(5), PartitionTree::new(Space::Plane, 4, counting));
            let point = |rng: &mut fastrand::Rng| Point::new(rng.i32(-90..90).into(), rng.i32(-90..90).into());
            for _ in 0..600 {
                let (at, size) = (point(&mut rng), f64::from(rng.u8(..20)));
                let shapes =
                    [Shape::Disc(Disc::new(Space::Plane, at, size, 0.0)), Shape::Rect(Rect::at(at).grown(size, 3.0))];
                tree.set(rng.u32(..80), shapes.into_iter().nth(rng.usize(..3)));

                let (at, capability) = (point(&mut rng), rng.usize(..12));
                let (mut found, mut scanned) = (
                    tree.holding(at),
                    Vec::from_iter((0..80).filter(|no| tree.shapes.get(no).is_some_and(|s| s.holds(at)))),
                );
                found.sort_unstable();
                scanned.sort_unstable();
                assert_eq!(found, scanned);
                if let Some((rect, held)) = tree.domain(at, capability) {
                    let is_decided = |no: &QueryNo| held.contains(no) || tree.shapes[no].cover(&rect) != Cover::Partial;
                    assert!(rect.contains(at) && held.len() <= capability && tree.shapes.keys().all(is_decided));
                }
            }
            assert!(leaves(&tree.root) > 20);
            for no in 0..80 {
                tree.set(no, None);
            }
            assert_eq!(leaves(&tree.root), 1);
        }
    }

    #[test]
    fn splitting_ends_where_boundaries_coincide() {
        let mut tree = PartitionTree::new(Space::Plane, 2, Counting::Queries);
        for no in 0..5 {
            tree.set(no, Some(Shape::Rect(Rect::new(0.3, 0.3, 10.3, 10.3))));
        }
        assert!(leaves(&tree.root) < 20_000);
        assert_eq!(tree.domain(Point::new(0.3, 5.0), 2), None);
        assert_eq!(tree.holding(Point::new(0.3, 5.0)).len(), 5);
    }
}
