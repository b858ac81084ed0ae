//! Begins, moves and ends the range queries of CellPE.

use super::{CellPe, Join};
use crate::dssp::{LogicalTime, QueryChange, QueryNo};
use crate::geometry::Shape;
use crate::model::{CompiledQuery, Span};
use crate::schemes::dis::index::ListedObject;
use crate::schemes::query::LevelChange;
use std::sync::Arc;

/// How many changes of query ahead are prefetched.
const AHEAD: usize = 8;

impl CellPe {
    /// Moves a fence from one shape to another. A shape that is far from all of this shard's tiles is not filed.
    fn move_fence(&mut self, when: LogicalTime, no: QueryNo, query: &CompiledQuery, shapes: [Option<&Shape>; 2]) {
        if !self.index.layout.plan.fences_in_cells {
            return;
        }
        let layers = self.index.layout.cell_layers(query.filter());
        let is_near = |shape: &&Shape| self.index.layout.shards_near(&layers, &shape.bounds()).has(self.shard);
        let shapes = [shapes[0].filter(is_near), shapes[1].filter(is_near)];
        if shapes.iter().all(Option::is_none) {
            return;
        }
        let visit = |ListedObject { id, at, attrs }: ListedObject, levels| {
            if query.filter().matches(attrs) && self.growth.admits(no, &query.id, levels) {
                LevelChange::send(&mut self.changes, when, no, query, (id, at, Span::ZERO), levels);
            }
        };
        let nothing = Shape::NOTHING;
        let [old, new] = shapes.map(|shape| shape.unwrap_or(&nothing));
        self.index.refile(no, &layers, [old, new], visit);
    }

    pub(super) fn change_queries(&mut self, when: LogicalTime, changes: &[QueryChange]) {
        for (index, change) in changes.iter().enumerate() {
            if let Some(later) = changes.get(index + AHEAD) {
                later.prefetch();
            }
            self.change_query(when, change);
        }
    }

    fn change_query(&mut self, when: LogicalTime, QueryChange { no, old, new, .. }: &QueryChange) {
        if let (Some(old), Some(new)) = (old, new)
            && let shapes @ [Some(_), Some(_)] = [old.fence(), new.fence()]
            && old.counts_like(new)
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
        if let Some(focals) = &query.options().each {
            let [members, focals] = [query.filter(), focals].map(|filter| self.index.layout.cell_layers(filter));
            self.joins.insert(no, Join { members, focals });
        }
        self.move_fence(when, no, &query, [None, query.fence()]);
        self.index.queries.set_range(no, Some(query));
    }
}
