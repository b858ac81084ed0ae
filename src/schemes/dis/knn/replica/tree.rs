//! A k-d tree of the objects of one layer. Each leaf also lists the balls of the answers that reach into it.
//!
//! It splits at medians, so it needs no scale and fits any density: that of the objects, or that of the balls where
//! those are many and small. A subtree that has grown lopsided is built anew.

use super::vector::{NOWHERE, Vector, gap, length_2};
use crate::geometry::{Point, prefetch, prefetch_all};
use crate::model::Id;

pub(super) type MemberNo = u32;
pub(super) type LeafNo = u32;
type NodeNo = u32;

/// A leaf drops the balls that are void after this many looks at them.
const LOOKS_PER_TIDY: u16 = 16;
/// A leaf may have this many times as many balls as objects, before it is split for their sake.
const BALLS_PER_OBJECT: usize = 4;

/// An object in one layer. It takes one cache line.
#[repr(align(64))]
pub(super) struct Member {
    pub vector: Vector,
    pub at: Point,
    pub id: Id,
    pub leaf: LeafNo,
    /// Its place in the leaf's list.
    index: u32,
}

impl Default for Member {
    fn default() -> Member {
        Member { vector: NOWHERE, at: Point::NOWHERE, id: Id::default(), leaf: 0, index: 0 }
    }
}

/// A member as its leaf lists it. A search thus reads no member that is too far.
pub(super) type Listed = (MemberNo, Vector);

/// Where an answer wants to hear of every move. It is void once the answer has another stamp.
#[derive(Clone, Copy)]
pub(super) struct Ball {
    pub center: Vector,
    /// The greatest gap within it.
    pub reach: f64,
    pub answer: u32,
    pub stamp: u32,
}

impl Ball {
    #[inline]
    fn is_valid(&self, stamps: &[u32]) -> bool {
        stamps[self.answer as usize] == self.stamp
    }
}

/// A box that holds its low sides, and not its high ones.
#[derive(Clone, Copy)]
struct Region {
    low: Vector,
    high: Vector,
}

impl Region {
    const ALL: Region = Region { low: [f64::NEG_INFINITY; 3], high: [f64::INFINITY; 3] };

    #[inline]
    fn holds(&self, vector: Vector) -> bool {
        (0..3).fold(true, |holds, axis| holds & (self.low[axis] <= vector[axis]) & (vector[axis] < self.high[axis]))
    }

    fn halves(self, axis: usize, at: f64) -> [Region; 2] {
        let (mut low, mut high) = (self, self);
        (low.high[axis], high.low[axis]) = (at, at);
        [low, high]
    }

    fn meets(&self, &Ball { center, reach, .. }: &Ball) -> bool {
        let offset = |axis: usize| (self.low[axis] - center[axis]).max(center[axis] - self.high[axis]).max(0.0);
        length_2(std::array::from_fn(offset)) <= reach
    }
}

#[derive(Clone, Copy)]
enum Node {
    /// Its children are `low` and the node after that.
    Split {
        axis: u8,
        at: f64,
        low: NodeNo,
    },
    Leaf(LeafNo),
}

#[repr(align(64))]
struct Leaf {
    region: Region,
    /// It counts down to the next dropping of void balls.
    looks_left: u16,
    /// No split is tried up to so many members, or balls. They are raised after one that would have parted too few.
    most_members: u32,
    most_balls: u32,
    members: Vec<Listed>,
    balls: Vec<Ball>,
}

impl Leaf {
    #[inline]
    fn count_look(&mut self, stamps: &[u32]) {
        self.looks_left -= 1;
        if self.looks_left == 0 {
            self.balls.retain(|ball| ball.is_valid(stamps));
            self.looks_left = LOOKS_PER_TIDY;
        }
    }
}

/// One layer's tree. Its nodes lie in the [`Forest`].
#[derive(Clone, Copy)]
pub(super) struct Tree {
    root: NodeNo,
    members: usize,
    leaves: usize,
    /// About how many of the leaves were made for the sake of balls.
    for_balls: usize,
}

/// What a search shows the leaves to.
pub(super) trait Visitor {
    /// The greatest gap that is still of interest.
    fn reach(&self) -> f64;
    fn visit(&mut self, leaf: LeafNo, least_gap: f64, members: &[Listed]);
}

/// The trees of all layers, in one arena.
pub(super) struct Forest {
    leaf_objects: usize,
    pub members: Vec<Member>,
    /// Each answer's stamp. It changes whenever the answer gives up its ball.
    pub stamps: Vec<u32>,
    /// How many subtrees it has built anew for being lopsided or thin.
    pub rebuilds: u64,
    pub splits_for_balls: u64,
    nodes: Vec<Node>,
    leaves: Vec<Leaf>,
    free_pairs: Vec<NodeNo>,
    free_leaves: Vec<LeafNo>,
}

impl Forest {
    pub fn new(leaf_objects: usize) -> Forest {
        Forest {
            leaf_objects,
            members: Vec::new(),
            stamps: Vec::new(),
            rebuilds: 0,
            splits_for_balls: 0,
            nodes: Vec::new(),
            leaves: Vec::new(),
            free_pairs: Vec::new(),
            free_leaves: Vec::new(),
        }
    }

    pub fn add_tree(&mut self, members: &mut [Listed]) -> Tree {
        let root = self.add_pair();
        Tree { root, members: members.len(), for_balls: 0, leaves: self.build(root, Region::ALL, members, Vec::new()) }
    }

    /// Frees all trees with their balls, and keeps the members.
    pub fn clear_trees(&mut self) {
        (self.nodes, self.leaves, self.free_pairs, self.free_leaves) = Default::default();
    }

    /// Frees a tree that has no objects and no balls. True if it was such.
    pub fn free_if_unused(&mut self, tree: &Tree) -> bool {
        let Node::Leaf(leaf) = self.nodes[tree.root as usize] else { return false };
        let is_unused =
            tree.members == 0 && !self.leaves[leaf as usize].balls.iter().any(|it| it.is_valid(&self.stamps));
        if is_unused {
            self.dismantle(tree.root, &mut Vec::new(), &mut Vec::new());
            self.free_pairs.push(tree.root);
        }
        is_unused
    }

    fn add_pair(&mut self) -> NodeNo {
        self.free_pairs.pop().unwrap_or_else(|| {
            self.nodes.extend([Node::Leaf(0); 2]);
            self.nodes.len() as NodeNo - 2
        })
    }

    #[inline]
    pub fn prefetch_leaf(&self, member: &Member) {
        prefetch_all(&self.leaves[member.leaf as usize]);
    }

    #[inline]
    pub fn prefetch_lists(&self, member: &Member) {
        let Leaf { members, balls, .. } = &self.leaves[member.leaf as usize];
        if let Some(listed) = members.get(member.index as usize) {
            prefetch(listed);
        }
        prefetch_all(&balls[..balls.len().min(8)]);
    }

    /// Gives a listed member's leaf its new vector. False if that lies in another leaf.
    #[inline]
    pub fn move_within_leaf(&mut self, no: MemberNo) -> bool {
        let Member { vector, leaf, index, .. } = self.members[no as usize];
        let leaf = &mut self.leaves[leaf as usize];
        leaf.members[index as usize].1 = vector;
        leaf.region.holds(vector)
    }

    /// Appends the answers whose balls in a leaf are `wanted`, given whether each holds `from`, and `to`.
    #[inline]
    pub fn find_answers(
        &mut self,
        leaf: LeafNo,
        [from, to]: [Vector; 2],
        wanted: impl Fn(bool, bool) -> bool,
        found: &mut Vec<u32>,
    ) {
        let leaf = &mut self.leaves[leaf as usize];
        for ball in &leaf.balls {
            if wanted(gap(ball.center, from) <= ball.reach, gap(ball.center, to) <= ball.reach)
                && ball.is_valid(&self.stamps)
            {
                found.push(ball.answer);
            }
        }
        leaf.count_look(&self.stamps);
    }

    #[inline]
    pub fn add_ball(&mut self, leaf: LeafNo, ball: Ball) {
        let leaf = &mut self.leaves[leaf as usize];
        if leaf.balls.len() == leaf.balls.capacity() {
            leaf.balls.retain(|ball| ball.is_valid(&self.stamps));
            // With this much room, the next dropping is paid for by the balls that are added until then.
            leaf.balls.reserve_exact(leaf.balls.len() / 2 + 2);
        }
        leaf.balls.push(ball);
    }

    /// Takes a member out of its leaf.
    pub fn unlist(&mut self, tree: &mut Tree, no: MemberNo) {
        let Member { leaf, index, .. } = self.members[no as usize];
        let listed = &mut self.leaves[leaf as usize].members;
        listed.swap_remove(index as usize);
        if let Some(&(moved, _)) = listed.get(index as usize) {
            self.members[moved as usize].index = index;
        }
        tree.members -= 1;
        // With fewer leaves than this, they are on average at least an eighth full.
        let most_leaves = 1 + 8 * tree.members / self.leaf_objects.min(16);
        if tree.leaves > most_leaves + 2 * tree.for_balls {
            self.rebuilds += 1;
            self.rebuild(tree, tree.root, Region::ALL);
            tree.for_balls = tree.leaves.saturating_sub(most_leaves / 2);
        }
    }

    /// Puts a member into the leaf for its vector.
    pub fn list(&mut self, tree: &mut Tree, no: MemberNo) {
        let member = &mut self.members[no as usize];
        let mut node = tree.root;
        member.leaf = loop {
            match self.nodes[node as usize] {
                Node::Split { axis, at, low } => node = low + u32::from(member.vector[usize::from(axis)] >= at),
                Node::Leaf(leaf) => break leaf,
            }
        };
        let leaf = &mut self.leaves[member.leaf as usize];
        member.index = leaf.members.len() as u32;
        leaf.members.push((no, member.vector));
        tree.members += 1;
        if leaf.members.len() > leaf.most_members as usize {
            let vector = member.vector;
            self.split(tree, vector);
        }
    }

    /// Whether the leaf of a member should be split for its balls.
    #[inline]
    pub fn has_too_many_balls(&self, no: MemberNo) -> bool {
        let leaf = &self.leaves[self.members[no as usize].leaf as usize];
        leaf.balls.len() > leaf.most_balls as usize
    }

    pub fn split_for_balls(&mut self, tree: &mut Tree, no: MemberNo) {
        let leaves_before = tree.leaves;
        self.split(tree, self.members[no as usize].vector);
        tree.for_balls += tree.leaves.saturating_sub(leaves_before);
        self.splits_for_balls += u64::from(tree.leaves > leaves_before);
    }

    /// Splits the leaf around a vector. If that lies too deep, the lowest subtree that is to blame is built anew.
    #[cold]
    fn split(&mut self, tree: &mut Tree, vector: Vector) {
        let mut path = vec![(tree.root, Region::ALL)];
        while let (node, region) = path[path.len() - 1]
            && let Node::Split { axis, at, low } = self.nodes[node as usize]
        {
            let side = usize::from(vector[usize::from(axis)] >= at);
            path.push((low + side as NodeNo, region.halves(axis.into(), at)[side]));
        }
        let is_too_high = |height: usize, leaves: usize| height > 2 * leaves.ilog2() as usize + 2;
        let mut top = path.len() - 1;
        if is_too_high(top, tree.leaves) {
            self.rebuilds += 1;
            while top > 0 && !is_too_high(path.len() - 1 - top, self.count_leaves(path[top].0)) {
                top -= 1;
            }
        }
        self.rebuild(tree, path[top].0, path[top].1);
    }

    fn count_leaves(&self, node: NodeNo) -> usize {
        match self.nodes[node as usize] {
            Node::Split { low, .. } => self.count_leaves(low) + self.count_leaves(low + 1),
            Node::Leaf(_) => 1,
        }
    }

    fn rebuild(&mut self, tree: &mut Tree, node: NodeNo, region: Region) {
        let (mut members, mut balls) = (Vec::new(), Vec::new());
        let old_leaves = self.dismantle(node, &mut members, &mut balls);
        if old_leaves > 1 {
            balls.sort_unstable_by_key(|ball| ball.answer);
            balls.dedup_by_key(|ball| ball.answer);
        }
        tree.leaves = tree.leaves + self.build(node, region, &mut members, balls) - old_leaves;
    }

    /// Frees all below a node, and gives the number of its leaves.
    fn dismantle(&mut self, node: NodeNo, members: &mut Vec<Listed>, balls: &mut Vec<Ball>) -> usize {
        match self.nodes[node as usize] {
            Node::Split { low, .. } => {
                self.free_pairs.push(low);
                self.dismantle(low, members, balls) + self.dismantle(low + 1, members, balls)
            }
            Node::Leaf(no) => {
                let leaf = &mut self.leaves[no as usize];
                members.extend(std::mem::take(&mut leaf.members));
                balls.extend(std::mem::take(&mut leaf.balls).into_iter().filter(|ball| ball.is_valid(&self.stamps)));
                self.free_leaves.push(no);
                1
            }
        }
    }

    /// Makes a node the top of a balanced subtree, and gives the number of its leaves.
    fn build(&mut self, node: NodeNo, region: Region, members: &mut [Listed], balls: Vec<Ball>) -> usize {
        let (is_crowded, most_balls) = (members.len() > self.leaf_objects, BALLS_PER_OBJECT * self.leaf_objects);
        let mut cut = if is_crowded { median_cut(members, |(_, vector)| *vector) } else { None };
        if cut.is_none() && balls.len() > most_balls {
            let spares_enough =
                |half: Region| 4 * balls.iter().filter(|ball| half.meets(ball)).count() <= 3 * balls.len();
            cut = median_cut(&mut balls.clone(), |ball| ball.center).filter(|&(axis, at)| {
                region.low[axis] < at
                    && at < region.high[axis]
                    && region.halves(axis, at).into_iter().all(spares_enough)
            });
        }
        let Some((axis, at)) = cut else {
            let no = self.free_leaves.pop().unwrap_or(self.leaves.len() as LeafNo);
            let mut listed =
                Vec::with_capacity(if members.is_empty() { 0 } else { members.len().max(self.leaf_objects + 1) });
            for (index, &(member, _)) in (0..).zip(&*members) {
                (self.members[member as usize].leaf, self.members[member as usize].index) = (no, index);
            }
            listed.extend_from_slice(members);
            let most_members = if is_crowded { 2 * members.len() } else { self.leaf_objects } as u32;
            let most_balls = most_balls.max(2 * balls.len()) as u32;
            let leaf = Leaf { region, looks_left: LOOKS_PER_TIDY, most_members, most_balls, members: listed, balls };
            match self.leaves.get_mut(no as usize) {
                Some(free) => *free = leaf,
                None => self.leaves.push(leaf),
            }
            self.nodes[node as usize] = Node::Leaf(no);
            return 1;
        };
        let low = self.add_pair();
        self.nodes[node as usize] = Node::Split { axis: axis as u8, at, low };
        let mut lower = 0;
        for index in 0..members.len() {
            if members[index].1[axis] < at {
                members.swap(lower, index);
                lower += 1;
            }
        }
        let (below, above) = members.split_at_mut(lower);
        let mut leaves = 0;
        for ((child, half), members) in (low..).zip(region.halves(axis, at)).zip([below, above]) {
            let reaching = balls.iter().filter(|ball| half.meets(ball));
            leaves += self.build(child, half, members, reaching.copied().collect());
        }
        leaves
    }

    /// Shows a visitor each leaf within its reach of `center`, the nearer ones first.
    pub fn search(&self, tree: &Tree, center: Vector, visitor: &mut impl Visitor) {
        self.search_below(tree.root, center, [0.0; 3], visitor);
    }

    /// `offsets` lead from the centre to the node's region.
    fn search_below(&self, mut node: NodeNo, center: Vector, mut offsets: Vector, visitor: &mut impl Visitor) {
        loop {
            match self.nodes[node as usize] {
                Node::Leaf(leaf) => {
                    return visitor.visit(leaf, length_2(offsets), &self.leaves[leaf as usize].members);
                }
                Node::Split { axis, at, low } => {
                    let axis = usize::from(axis);
                    let side = u32::from(center[axis] >= at);
                    self.search_below(low + side, center, offsets, visitor);
                    offsets[axis] = center[axis] - at;
                    if length_2(offsets) > visitor.reach() {
                        return;
                    }
                    node = low + 1 - side;
                }
            }
        }
    }
}

/// The widest axis of some vectors, and a place near their median there that has some below it. `None` if all coincide.
fn median_cut<T>(items: &mut [T], vector: impl Fn(&T) -> Vector) -> Option<(usize, f64)> {
    let (mut low, mut high) = ([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);
    for vector in items.iter().map(&vector) {
        for axis in 0..3 {
            (low[axis], high[axis]) = (low[axis].min(vector[axis]), high[axis].max(vector[axis]));
        }
    }
    let spread = |axis: &usize| high[*axis] - low[*axis];
    let axis = (0..3).max_by(|a, b| spread(a).total_cmp(&spread(b))).filter(|axis| spread(axis) > 0.0)?;
    let place = |item: &T| vector(item)[axis];
    let median = place(items.select_nth_unstable_by(items.len() / 2, |a, b| place(a).total_cmp(&place(b))).1);
    if median > low[axis] {
        return Some((axis, median));
    }
    Some((axis, items.iter().map(place).filter(|&above| above > median).fold(high[axis], f64::min)))
}
