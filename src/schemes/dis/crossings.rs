//! Finds the objects that pass through a fence between two reports, for the fences that have `cross`.
//!
//! The line of a move may run over any number of cells and shards. So it is not sent to the cells: each shard of
//! EntrancePE tests the lines of its own objects, against an R-tree of just those fences.

use super::objects::Objects;
use crate::dssp::{Outbox, QueryChange, QueryNo};
use crate::geometry::{Point, Rect, Shape, Space, box_of, edge_meets_rect, envelope};
use crate::model::{Attrs, CompiledQuery, Id};
use crate::schemes::id_table::Slot;
use crate::schemes::query::{Notice, Passage, answer_hash};
use hashbrown::{HashMap, HashSet};
use rstar::{AABB, ParentNode, RTree, RTreeNode, RTreeObject};
use std::{mem, sync::Arc};

/// The lines of the open step are sorted, and their repeats dropped, whenever there may be this many more repeats.
const FEW_TOUCHES: usize = 1 << 12;

struct FiledFence {
    bounds: AABB<[f64; 2]>,
    no: QueryNo,
    query: Arc<CompiledQuery>,
}

impl FiledFence {
    fn new(no: QueryNo, query: &Arc<CompiledQuery>) -> FiledFence {
        FiledFence { bounds: envelope(&shape_of(query).bounds()), no, query: query.clone() }
    }
}

impl PartialEq for FiledFence {
    fn eq(&self, other: &FiledFence) -> bool {
        self.no == other.no
    }
}

impl RTreeObject for FiledFence {
    type Envelope = AABB<[f64; 2]>;

    fn envelope(&self) -> AABB<[f64; 2]> {
        self.bounds
    }
}

fn shape_of(query: &CompiledQuery) -> &Shape {
    query.fence().expect("only a fence can have `cross`")
}

/// A line of the open step that has touched a fence.
struct Touch {
    no: QueryNo,
    slot: Slot,
    object: Id,
    end: Point,
}

/// An object's way from one report to the next.
pub(super) struct Move<'a> {
    pub slot: Slot,
    pub id: &'a Id,
    pub from: Point,
    pub to: Point,
    /// The attributes after it.
    pub attrs: &'a Attrs,
    /// Whether `from` and `attrs` are what the object had when the step began.
    pub starts_the_step: bool,
}

#[derive(Default)]
pub(super) struct Crossings {
    space: Space,
    fences: HashMap<QueryNo, Arc<CompiledQuery>>,
    tree: RTree<FiledFence>,
    /// The fences that the tree lacks. They wait for the next move, since many at once are loaded faster.
    unfiled: HashSet<QueryNo>,
    touches: Vec<Touch>,
    /// How many touches there were when the repeats were last dropped.
    distinct_touches: usize,
    /// The objects whose attributes a `set` has changed in the open step.
    changed_by_set: HashSet<Slot>,
}

impl Crossings {
    pub fn new(space: Space) -> Crossings {
        Crossings { space, ..Crossings::default() }
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        !self.fences.is_empty()
    }

    /// Whether the open step must be closed here even if nothing else has happened in it.
    #[inline(always)]
    pub fn has_open_work(&self) -> bool {
        !self.touches.is_empty() || !self.changed_by_set.is_empty()
    }

    pub fn note_set(&mut self, slot: Slot) {
        if self.is_in_use() {
            self.changed_by_set.insert(slot);
        }
    }

    #[inline]
    pub fn was_set_in_step(&self, slot: Slot) -> bool {
        !self.changed_by_set.is_empty() && self.changed_by_set.contains(&slot)
    }

    pub fn test_move(&mut self, movement: &Move) {
        if !self.unfiled.is_empty() {
            self.file_fences();
        }
        let (line, beyond_antimeridian) = self.space.way_between(movement.from, movement.to);
        for line in [line].into_iter().chain(beyond_antimeridian) {
            visit_fences_along(self.tree.root(), line, &rect_of(&envelope(&box_of(line))), &mut |fence| {
                let shape = shape_of(&fence.query);
                // An object that began the step inside was a member, or else it fails the filter.
                let is_settled = movement.starts_the_step && shape.holds(movement.from);
                if !is_settled && fence.query.filter().matches(movement.attrs) && shape.touches(line) {
                    let (slot, object) = (movement.slot, movement.id.clone());
                    self.touches.push(Touch { no: fence.no, slot, object, end: movement.to });
                }
            });
        }
        if self.touches.len() > 2 * self.distinct_touches + FEW_TOUCHES {
            self.drop_repeats();
        }
    }

    fn file_fences(&mut self) {
        let unfiled = mem::take(&mut self.unfiled);
        if unfiled.len() > self.tree.size() / 4 {
            self.tree = RTree::bulk_load(self.fences.iter().map(|(&no, query)| FiledFence::new(no, query)).collect());
            return;
        }
        for no in unfiled {
            self.tree.insert(FiledFence::new(no, &self.fences[&no]));
        }
    }

    /// Keeps the first touch of each fence by each object.
    fn drop_repeats(&mut self) {
        self.touches.sort_by_key(|touch| (touch.no, touch.slot));
        self.touches.dedup_by_key(|touch| (touch.no, touch.slot));
        self.distinct_touches = self.touches.len();
    }

    /// Tells QueryPE of the objects that have touched a fence and are not in it now. Only that knows whether they were
    /// members before, or are still held by a margin.
    pub fn close_step(
        &mut self,
        step: usize,
        changes: &[QueryChange],
        objects: &Objects,
        notices: &mut Outbox<Notice>,
    ) {
        let changed = self.follow_changes(changes);
        self.drop_repeats();
        for Touch { no, slot, object, end } in self.touches.drain(..) {
            if changed.contains(&no) {
                continue;
            }
            let (query, now) = (&self.fences[&no], objects[slot].at);
            if !(shape_of(query).holds(now) && query.filter().matches(objects.attrs(slot))) {
                let at = if now.is_somewhere() { now } else { end };
                notices.route(answer_hash(query.hash, Id::EMPTY), Notice::Passage(Passage { step, no, object, at }));
            }
        }
        self.distinct_touches = 0;
        if !self.changed_by_set.is_empty() {
            self.changed_by_set = HashSet::new();
        }
    }

    /// Gives the numbers of the fences that the step has replaced or ended.
    fn follow_changes(&mut self, changes: &[QueryChange]) -> HashSet<QueryNo> {
        let mut changed = HashSet::new();
        for QueryChange { no, new, .. } in changes.iter().filter(|change| !change.is_plain) {
            if let Some(old) = self.fences.remove(no) {
                changed.insert(*no);
                if !self.unfiled.remove(no) {
                    self.tree.remove(&FiledFence::new(*no, &old));
                }
            }
            if let Some(new) = new.as_ref().filter(|new| new.options().tells_crossings()) {
                self.fences.insert(*no, new.clone());
                self.unfiled.insert(*no);
            }
        }
        changed
    }
}

#[inline]
fn rect_of(envelope: &AABB<[f64; 2]>) -> Rect {
    Rect { min: envelope.lower().into(), max: envelope.upper().into() }
}

/// Visits the fences whose bounds a line meets. The line's box alone would meet far more, if it is long and slanted.
fn visit_fences_along(
    node: &ParentNode<FiledFence>,
    line: [Point; 2],
    line_box: &Rect,
    visit: &mut impl FnMut(&FiledFence),
) {
    // Which children the box meets cannot be predicted, so all are tested first, without a branch.
    let mut met = 0u64;
    for (index, child) in node.children().iter().enumerate() {
        met |= u64::from(rect_of(&child.envelope()).intersects(line_box)) << index;
    }
    while met != 0 {
        match &node.children()[met.trailing_zeros() as usize] {
            RTreeNode::Leaf(fence) => visit(fence),
            RTreeNode::Parent(parent) => {
                let bounds = rect_of(&parent.envelope());
                let size = |rect: &Rect| rect.max.x - rect.min.x + rect.max.y - rect.min.y;
                let is_short = size(line_box) <= size(&bounds);
                if is_short || edge_meets_rect(line, &bounds) {
                    visit_fences_along(parent, line, line_box, visit);
                }
            }
        }
        met &= met - 1;
    }
}
