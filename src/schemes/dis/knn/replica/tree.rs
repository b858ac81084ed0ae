//! A k-d tree of the objects of one layer. Each leaf also lists the balls of the answers that reach into it.
//!
//! It splits at medians, so it needs no scale and fits any density: that of the objects, or that of the balls where
//! those are many and small. A subtree that has grown lopsided is built anew.

pub(super) use super::pile::MemberNo;
use super::pile::{BallEdge, Pile};
use super::region::{Region, median_cut};
use super::vector::{NOWHERE, Vector, gap};
use crate::geometry::{Point, prefetch, prefetch_all};
use crate::model::Id;

pub(super) type LeafNo = u32;
pub(super) type NodeNo = u32;

/// A leaf splits beyond this many objects.
const LEAF_OBJECTS: usize = 24;
/// A leaf drops the balls that are void after this many looks at them.
const LOOKS_PER_TIDY: u16 = 16;
/// A leaf may have this many times as many balls as objects, before it is split for their sake.
const BALLS_PER_OBJECT: usize = 4;
/// A leaf may list one member for so many in its pile, since a split has to go through those too.
const PILED_PER_LISTED: usize = 16;
/// The index of a member that lies in its leaf's pile.
const IN_PILE: u32 = u32::MAX;

/// An object in one layer. It takes one cache line.
#[repr(align(64))]
pub(super) struct Member {
    pub vector: Vector,
    pub at: Point,
    pub id: Id,
    pub leaf: LeafNo,
    /// Its place in the leaf's list, or [`IN_PILE`].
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

    #[inline]
    fn holds(&self, vector: Vector) -> bool {
        gap(self.center, vector) <= self.reach
    }

    fn meets(&self, region: &Region) -> bool {
        region.least_gap(self.center) <= self.reach
    }
}

#[derive(Clone, Copy)]
pub(super) enum Node {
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
    pile: Option<Box<Pile>>,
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

/// One layer's tree. Its nodes lie in the [`TreeArena`].
#[derive(Clone, Copy)]
pub(super) struct Tree {
    pub root: NodeNo,
    members: usize,
    leaves: usize,
    /// About how many of the leaves were made for the sake of balls.
    for_balls: usize,
}

/// The trees of all layers, in one arena.
#[derive(Default)]
pub(super) struct TreeArena {
    pub members: Vec<Member>,
    /// Each answer's stamp. It changes whenever the answer gives up its ball.
    pub stamps: Vec<u32>,
    /// How many subtrees it has built anew for being lopsided or thin.
    pub rebuilds: u64,
    pub splits_for_balls: u64,
    /// How often a member has come to a pile or left it, without a look at any ball.
    pub pile_skips: u64,
    nodes: Vec<Node>,
    leaves: Vec<Leaf>,
    free_pairs: Vec<NodeNo>,
    free_leaves: Vec<LeafNo>,
}

impl TreeArena {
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

    #[inline(always)]
    pub fn node(&self, node: NodeNo) -> Node {
        self.nodes[node as usize]
    }

    #[inline(always)]
    pub fn contents(&self, leaf: LeafNo) -> (&[Listed], Option<&Pile>) {
        let Leaf { members, pile, .. } = &self.leaves[leaf as usize];
        (members, pile.as_deref())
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

    /// Gives a listed member's leaf its new vector. False if that lies in another leaf, or it leaves or joins a pile.
    #[inline]
    pub fn move_within_leaf(&mut self, no: MemberNo) -> bool {
        let Member { vector, at, leaf, index, .. } = self.members[no as usize];
        let leaf = &mut self.leaves[leaf as usize];
        if leaf.pile.as_ref().is_some_and(|pile| index == IN_PILE || pile.at == at) {
            return false;
        }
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
            if wanted(ball.holds(from), ball.holds(to)) && ball.is_valid(&self.stamps) {
                found.push(ball.answer);
            }
        }
        leaf.count_look(&self.stamps);
    }

    /// Whether a listed member lies in a pile, behind the edge of every ball. `edge_of` gives that of an answer.
    #[inline]
    pub fn is_buried<'a>(&mut self, no: MemberNo, edge_of: impl Fn(u32) -> BallEdge<'a>) -> bool {
        let member = &self.members[no as usize];
        let Leaf { pile, balls, .. } = &mut self.leaves[member.leaf as usize];
        let Some(pile) = pile.as_mut().filter(|_| member.index == IN_PILE) else { return false };
        if pile.is_wanted(&member.id) {
            // The balls that wanted it may have shrunk or gone since.
            pile.clear_balls();
            for ball in &*balls {
                if ball.holds(pile.vector) && ball.is_valid(&self.stamps) {
                    pile.add_ball(edge_of(ball.answer));
                }
            }
        }
        let is_buried = !pile.is_wanted(&member.id);
        self.pile_skips += u64::from(is_buried);
        is_buried
    }

    #[inline]
    pub fn add_ball(&mut self, leaf: LeafNo, ball: Ball, edge: BallEdge) {
        let leaf = &mut self.leaves[leaf as usize];
        if let Some(pile) = leaf.pile.as_mut().filter(|pile| ball.holds(pile.vector)) {
            pile.add_ball(edge);
        }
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
        let leaf = &mut self.leaves[leaf as usize];
        if let Some(pile) = leaf.pile.as_mut().filter(|_| index == IN_PILE) {
            pile.remove(no, &self.members[no as usize].id);
            leaf.pile.take_if(|pile| pile.len() == 0);
        } else {
            leaf.members.swap_remove(index as usize);
            if let Some(&(moved, _)) = leaf.members.get(index as usize) {
                self.members[moved as usize].index = index;
            }
        }
        tree.members -= 1;
        // With fewer leaves than this, they have on average at least two members.
        let most_leaves = 1 + tree.members / 2;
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
        tree.members += 1;
        if let Some(pile) = leaf.pile.as_mut().filter(|pile| pile.at == member.at) {
            member.index = IN_PILE;
            return pile.insert(no, &member.id);
        }
        member.index = leaf.members.len() as u32;
        leaf.members.push((no, member.vector));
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
                if let Some(pile) = leaf.pile.take() {
                    members.extend(pile.members().map(|no| (no, pile.vector)));
                }
                balls.extend(std::mem::take(&mut leaf.balls).into_iter().filter(|ball| ball.is_valid(&self.stamps)));
                self.free_leaves.push(no);
                1
            }
        }
    }

    /// Makes a node the top of a balanced subtree, and gives the number of its leaves.
    fn build(&mut self, node: NodeNo, region: Region, members: &mut [Listed], balls: Vec<Ball>) -> usize {
        let is_crowded = members.len() > LEAF_OBJECTS;
        let mut cut = if is_crowded { median_cut(members, |(_, vector)| *vector) } else { None };
        if cut.is_none() && balls.len() > BALLS_PER_OBJECT * LEAF_OBJECTS {
            let spares_enough =
                |half: Region| 4 * balls.iter().filter(|ball| ball.meets(&half)).count() <= 3 * balls.len();
            cut = median_cut(&mut balls.clone(), |ball| ball.center).filter(|&(axis, at)| {
                region.low[axis] < at
                    && at < region.high[axis]
                    && region.halves(axis, at).into_iter().all(spares_enough)
            });
        }
        let Some((axis, at)) = cut else {
            self.nodes[node as usize] = Node::Leaf(self.add_leaf(region, members, balls));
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
            let reaching = balls.iter().filter(|ball| ball.meets(&half));
            leaves += self.build(child, half, members, reaching.copied().collect());
        }
        leaves
    }

    /// If the members are too many for a leaf, they must be those that no cut can part.
    fn add_leaf(&mut self, region: Region, members: &[Listed], balls: Vec<Ball>) -> LeafNo {
        let leaf_no = self.free_leaves.pop().unwrap_or(self.leaves.len() as LeafNo);
        let is_crowded = members.len() > LEAF_OBJECTS;
        let mut pile = is_crowded.then(|| Box::new(Pile::new(self.members[members[0].0 as usize].at, members[0].1)));
        let mut listed = Vec::with_capacity(if members.is_empty() { 0 } else { LEAF_OBJECTS + 1 });
        for &(no, vector) in members {
            let member = &mut self.members[no as usize];
            member.leaf = leaf_no;
            // Places that differ by a hair may have one vector, and yet not one distance.
            if let Some(pile) = pile.as_mut().filter(|pile| pile.at == member.at) {
                member.index = IN_PILE;
                pile.insert(no, &member.id);
            } else {
                member.index = listed.len() as u32;
                listed.push((no, vector));
            }
        }
        let piled = members.len() - listed.len();
        let room = if is_crowded { 2 * listed.len() + piled / PILED_PER_LISTED } else { 0 };
        let leaf = Leaf {
            region,
            looks_left: LOOKS_PER_TIDY,
            most_members: room.max(LEAF_OBJECTS) as u32,
            most_balls: (2 * balls.len()).max(BALLS_PER_OBJECT * LEAF_OBJECTS) as u32,
            members: listed,
            pile,
            balls,
        };
        match self.leaves.get_mut(leaf_no as usize) {
            Some(free) => *free = leaf,
            None => self.leaves.push(leaf),
        }
        leaf_no
    }
}
