//! Begins, moves and ends the range queries of CellPE.

use super::{CellPe, Join};
use crate::dssp::{LogicalTime, QueryChange, QueryNo};
use crate::geometry::{Shape, prefetch};
use crate::model::{CompiledQuery, Form};
use crate::schemes::dis::index::ListedObject;
use crate::schemes::query::LevelChange;
use smallvec::SmallVec;
use std::sync::Arc;

/// How many changes of query ahead are prefetched.
const AHEAD: usize = 8;
/// At most this many changes of query are sorted together.
const MOST_SORTED: usize = 1 << 16;

impl CellPe {
    /// Moves a fence from one shape to another. A shape that is far from all of this shard's tiles is not filed.
    fn move_fence(&mut self, when: LogicalTime, no: QueryNo, query: &CompiledQuery, shapes: [Option<&Shape>; 2]) {
        let layers = self.index.layout.cell_layers(query.filter());
        let is_near = |shape: &&Shape| self.index.layout.shards_near(&layers, &shape.bounds()).has(self.shard);
        let shapes = [shapes[0].filter(is_near), shapes[1].filter(is_near)];
        if shapes.iter().all(Option::is_none) {
            return;
        }
        let mut visit = |ListedObject { id, at, attrs }: ListedObject, levels| {
            if query.filter().matches(attrs) && self.growth.admits(no, &query.id, levels) {
                LevelChange::send(&mut self.changes, when, no, query, id, at, levels);
            }
        };
        let nothing = Shape::NOTHING;
        let [old, new] = shapes.map(|shape| shape.unwrap_or(&nothing));
        self.fence_searches += if self.incremental { 1 } else { 2 };
        if self.incremental {
            self.index.refile(no, &layers, [old, new], visit);
        } else {
            self.index.refile(no, &layers, [old, &nothing], &mut visit);
            self.index.refile(no, &layers, [&nothing, new], visit);
        }
    }

    /// Makes the changes of one step. They are of different queries, so any order will do.
    pub(super) fn change_queries(&mut self, when: LogicalTime, changes: &[QueryChange]) {
        if let [only] = changes {
            return self.change_query(when, only);
        }
        for some in changes.chunks(MOST_SORTED) {
            let order = self.order_by_place(some);
            for (turn, &(_, index)) in order.iter().enumerate() {
                let later = |turns: usize| order.get(turn + turns).map(|&(_, index)| &some[index as usize]);
                if let Some(change) = later(4) {
                    prefetch(change);
                }
                if let Some(QueryChange { old, new, .. }) = later(2) {
                    for query in old.iter().chain(new) {
                        query.prefetch_shape();
                    }
                }
                self.change_query(when, &some[index as usize]);
            }
        }
    }

    /// The indices of some changes, each after its fence's place on a curve through the cells. In that order, fences
    /// find most of their leaves in the cache.
    fn order_by_place(&self, changes: &[QueryChange]) -> SmallVec<[(u32, u32); 4]> {
        let grid = self.index.layout.grid(0);
        let mut order = SmallVec::with_capacity(changes.len());
        for (index, change) in changes.iter().enumerate() {
            if let Some(query) = changes.get(index + AHEAD).and_then(|later| later.new.as_ref()) {
                query.prefetch_shape();
            }
            let place = change.new_fence().map_or(0, |shape| grid.corners(&shape.bounds())[0].z_order());
            order.push((place, index as u32));
        }
        order.sort_unstable_by_key(|&(place, _)| place);
        order
    }

    fn change_query(&mut self, when: LogicalTime, QueryChange { no, old, new, .. }: &QueryChange) {
        if let (Some(old), Some(new)) = (old, new)
            && let shapes @ [Some(_), Some(_)] = [old.fence(), new.fence()]
            && old.filter() == new.filter()
            && old.times_stays() == new.times_stays()
        {
            self.index.queries.set_range(*no, Some(new.clone()));
            return self.move_fence(when, *no, new, shapes);
        }
        // EntrancePE has taken the circles of an old query away already.
        if let Some(old) = old.as_ref().filter(|old| !old.is_nearest()) {
            self.move_fence(when, *no, old, [old.fence(), None]);
            self.index.queries.set_range(*no, None);
            if old.options().each.is_some() {
                self.joins.remove(no);
            }
        }
        if let Some(new) = new.as_ref().filter(|new| !new.is_nearest()) {
            self.register(when, *no, new.clone());
        }
    }

    pub(super) fn register(&mut self, when: LogicalTime, no: QueryNo, query: Arc<CompiledQuery>) {
        if let (Some(focals), &Form::Circle { radius, margin }) = (&query.options().each, &query.form) {
            let [members, focals] = [query.filter(), focals].map(|filter| self.index.layout.cell_layers(filter));
            self.joins.insert(no, Join { members, focals, reach: radius + margin });
        }
        self.move_fence(when, no, &query, [None, query.fence()]);
        self.index.queries.set_range(no, Some(query));
    }
}
