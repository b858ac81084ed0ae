//! Walks the trees of the shards, and gathers the answer of one search.

use super::budget::{OverBudget, ReadBudget};
use super::kd_tree::{KdTree, Node, NodeNo, coordinate, halves};
use super::shard::ObjectShard;
use crate::dssp::ObjectState;
use crate::geometry::{Disc, Point, Rect, Shape, Space, prefetch};
use crate::model::{CompiledQuery, Form, Id};
use crate::schemes::id_table::Slot;
use smallvec::{SmallVec, smallvec};
use std::{cmp::Ordering, sync::atomic};

/// Splitting a leaf reads its objects in order, which is this many times cheaper than a search's look at them.
const SPLIT_DISCOUNT: usize = 4;

/// A search with a filter first looks at this many objects either way.
const FIRST_PATIENCE: usize = 256;

/// The nodes that a search has yet to look at, with their cells.
type Frontier = SmallVec<[(NodeNo, Rect); 32]>;

struct Candidate<'a> {
    /// Its distance from the centre, as the space measures it. In a range search it is always 0.
    measure: f64,
    id: &'a Id,
    shard: &'a ObjectShard,
    slot: Slot,
}

fn in_order(a: &Candidate, b: &Candidate) -> Ordering {
    a.measure.total_cmp(&b.measure).then_with(|| a.id.cmp(b.id))
}

pub(super) struct Search<'a> {
    space: Space,
    query: &'a CompiledQuery,
    center: Point,
    /// For a nearest search it shrinks, as soon as `k` objects are known.
    shape: Shape,
    bounds: Rect,
    candidates: Vec<Candidate<'a>>,
    /// The number of candidates at which the shape is next shrunk.
    next_shrink: usize,
}

impl<'a> Search<'a> {
    /// `center` is that of the query or of its focal object. A fence needs none.
    pub fn new(space: Space, query: &'a CompiledQuery, center: Point) -> Search<'a> {
        let (shape, next_shrink) = match &query.form {
            Form::Fence(shape) => (shape.clone(), usize::MAX),
            Form::Circle { radius, .. } => (Shape::Disc(Disc::new(space, center, *radius, 0.0)), usize::MAX),
            Form::Nearest { k, radius } => (Shape::Disc(Disc::reaching(space, center, space.measure_of(*radius))), *k),
        };
        Search { space, query, center, bounds: shape.bounds(), shape, candidates: Vec::new(), next_shrink }
    }

    fn k(&self) -> Option<usize> {
        if let Form::Nearest { k, .. } = self.query.form { Some(k) } else { None }
    }

    /// Whether it must look at all objects of a cell, however finely that is split.
    fn needs_all_of(&self, cell: &Rect) -> bool {
        self.k().is_none() && self.bounds.encloses(cell)
    }

    /// Forgets the objects of a shard that it will be shown again. Its shape stays, since they still lie in that.
    fn start_shard_anew(&mut self, shard: &ObjectShard) {
        self.candidates.retain(|candidate| !std::ptr::eq(candidate.shard, shard));
    }

    fn consider(&mut self, shard: &'a ObjectShard, slots: &[Slot]) {
        let k = self.k();
        for &slot in slots.iter().take(64) {
            prefetch(&shard.objects[slot].at);
        }
        for &slot in slots {
            let object = &shard.objects[slot];
            if self.shape.holds(object.at)
                && self.query.options().follow.as_ref() != Some(&object.id)
                && shard.matches(slot, self.query.filter())
            {
                let measure = if k.is_some() { self.space.measure(self.center, object.at) } else { 0.0 };
                self.candidates.push(Candidate { measure, id: &object.id, shard, slot });
            }
        }
        if let Some(k) = k
            && self.candidates.len() >= self.next_shrink
        {
            let reach = self.candidates.select_nth_unstable_by(k - 1, in_order).1.measure;
            self.candidates.truncate(k);
            self.shape = Shape::Disc(Disc::reaching(self.space, self.center, reach));
            self.bounds = self.shape.bounds();
            self.next_shrink = k + k.div_ceil(2);
        }
    }

    /// A nearest answer comes in its order. A range answer comes in none, since sorting can wait until writes go on.
    pub fn finish(mut self) -> Vec<ObjectState> {
        if let Some(k) = self.k() {
            self.candidates.sort_unstable_by(in_order);
            self.candidates.truncate(k);
        }
        self.candidates.iter().map(|candidate| candidate.shard.state(candidate.slot)).collect()
    }
}

impl ObjectShard {
    /// Shows a search all objects that may be in its answer.
    ///
    /// With a filter there are two ways, by place and by value, and no telling which is shorter. So they take turns,
    /// each time with more patience, and the search costs a few times what the better one does.
    pub(super) fn search<'a>(&'a self, search: &mut Search<'a>, budget: &mut ReadBudget) -> Result<(), OverBudget> {
        if !self.was_searched.load(atomic::Ordering::Relaxed) {
            self.was_searched.store(true, atomic::Ordering::Relaxed);
        }
        let filter = search.query.filter();
        let mut stack: Frontier = smallvec![(0, Rect::EVERYWHERE)];
        let mut patience = if filter.is_empty() { usize::MAX } else { FIRST_PATIENCE };
        loop {
            let candidates =
                if filter.is_empty() { None } else { self.attrs.values.read().candidates(filter, patience) };
            if let Some(slots) = candidates {
                budget.spend(slots.len())?;
                search.start_shard_anew(self);
                search.consider(self, &slots);
                return Ok(());
            }
            self.search_tree(search, &mut stack, patience, budget)?;
            if stack.is_empty() {
                return Ok(());
            }
            let lacking = self.attrs.values.read().lacks(filter);
            if let Some(name) = lacking.filter(|_| patience > FIRST_PATIENCE) {
                budget.spend_on_index(self.objects.len())?;
                self.attrs.index_values(name);
            }
            patience = patience.saturating_mul(4);
        }
    }

    /// Shows a search the leaves that its bounds meet, the nearer ones first, until it has seen `patience` objects.
    fn search_tree<'a>(
        &'a self,
        search: &mut Search<'a>,
        stack: &mut Frontier,
        mut patience: usize,
        budget: &mut ReadBudget,
    ) -> Result<(), OverBudget> {
        let mut guard = self.tree.read();
        if guard.is_none() {
            budget.spend_on_index(self.objects.len() / SPLIT_DISCOUNT)?;
            drop(guard);
            self.tree.write().get_or_insert_with(|| KdTree::new(&self.objects));
            guard = self.tree.read();
        }
        while patience > 0
            && let Some((node, cell)) = stack.pop()
        {
            if !cell.intersects(&search.bounds) {
                continue;
            }
            let tree = guard.as_ref().expect("only an epoch drops the tree");
            match tree.nodes[node as usize] {
                Node::Split { is_x, at, low } => {
                    let [low_cell, high_cell] = halves(cell, is_x, at);
                    let (low, high) = ((low, low_cell), (low + 1, high_cell));
                    stack.extend(if coordinate(search.center, is_x) < at { [high, low] } else { [low, high] });
                }
                Node::Leaf(leaf) => {
                    let leaf = &tree.leaves[leaf as usize];
                    if leaf.is_crowded() && !search.needs_all_of(&cell) {
                        budget.spend_on_index(leaf.slots.len() / SPLIT_DISCOUNT)?;
                        drop(guard);
                        if let Some(tree) = &mut *self.tree.write() {
                            tree.split(node, &self.objects);
                        }
                        guard = self.tree.read();
                        stack.push((node, cell));
                    } else {
                        budget.spend(leaf.slots.len() + 1)?;
                        search.consider(self, &leaf.slots);
                        patience = patience.saturating_sub(leaf.slots.len());
                    }
                }
            }
        }
        Ok(())
    }
}
