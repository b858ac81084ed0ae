//! Who must hear of a change to an object: the cells, the replicas, and the queries that are centred on objects.

use crate::dssp::{Counters, LogicalTime, QueryChange, ShardSetup};
use crate::schemes::counters::SWITCHES;
use crate::schemes::dis::focal_queries::FocalQueries;
use crate::schemes::dis::knn::KnnOutbox;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::OpKind;
use crate::schemes::dis::router::{ObjectChange, Router};
use crate::schemes::dis::step_join::MoveLog;
use crate::schemes::dis::store::{Object, ObjectShard, Objects};
use crate::schemes::id_table::Slot;
use std::sync::Arc;

pub(super) struct Routes {
    is_in_use: bool,
    pub router: Router,
    pub focal_queries: FocalQueries,
    pub move_log: MoveLog,
}

impl Routes {
    pub fn new(setup @ &ShardSetup { settings, shard, shards, keys, .. }: &ShardSetup) -> Routes {
        let router = Router {
            space: settings.space,
            layout: Arc::new(Layout::initial(keys, shards)),
            ops: setup.outbox(),
            nearest: KnnOutbox::new(setup.outbox(), shard),
            layers: Default::default(),
            joins_step: false,
        };
        let (focal_queries, move_log) = (FocalQueries::new(shard, shards), MoveLog::new(setup.outbox()));
        Routes { is_in_use: false, router, focal_queries, move_log }
    }

    /// Whether anyone must hear of moves.
    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    /// Under a new layout the cells and NearestPE have dropped everything, and get it all again. Otherwise they get the
    /// attributes that they lack, if there are `new_filters`. No answer changes by either.
    pub fn follow_layout(&mut self, layout: Arc<Layout>, new_filters: bool, store: &mut ObjectShard) {
        let ObjectShard { objects, attrs, .. } = store;
        let is_new = layout.version != self.router.layout.version;
        self.is_in_use = layout.files_objects() || layout.plan.has_focals;
        self.router.layout = layout;
        if is_new {
            self.router.layers = Default::default();
            self.router.nearest.is_partitioned = self.router.layout.plan.partitions_nearest;
            objects.clear_attrs();
            for slot in (0..attrs.end()).filter(|_| self.is_in_use) {
                objects.replace_attrs(slot, attrs.filtered(slot));
            }
            self.focal_queries.reload(&mut self.router, objects);
            let filed = if self.router.layout.files_objects() { 0..objects.end() } else { 0..0 };
            for slot in filed.filter(|&slot| objects[slot].at.is_somewhere()) {
                let (Object { id, at, .. }, when) = (&objects[slot], LogicalTime::RELOAD_OBJECTS);
                self.file(slot, OpKind::Load, &ObjectChange::appearance(when, id, *at, objects.attrs(slot)));
            }
        } else if new_filters && self.is_in_use {
            for slot in 0..attrs.end() {
                let old_attrs = objects.replace_attrs(slot, attrs.filtered(slot));
                let (Object { id, at, .. }, attrs) = (&objects[slot], objects.attrs(slot));
                if *attrs != old_attrs {
                    let when = LogicalTime::RELOAD_OBJECTS;
                    let change = ObjectChange { when, id, from: *at, to: *at, attrs, old_attrs: Some(&old_attrs) };
                    self.file(slot, OpKind::Move, &change);
                }
            }
        }
    }

    /// Follows the layout into or out of step joins. They can begin only with a step, but must end at once.
    pub fn begin_epoch(&mut self, begins_step: bool, objects: &Objects, counters: &mut Counters) {
        if self.router.joins_step && !self.router.layout.joins_steps {
            if !begins_step && self.logs_moves() {
                self.send_members(0, objects);
                counters.add(SWITCHES, "step joined in part", 1);
            }
            self.move_log.release();
            self.router.joins_step = false;
        }
        if begins_step {
            self.begin_step();
        }
    }

    #[inline(always)]
    pub fn begin_step(&mut self) {
        self.router.joins_step = self.router.layout.joins_steps;
    }

    /// Whether every step must be closed, for the sake of a join.
    #[inline(always)]
    pub fn has_step_joins(&self) -> bool {
        !self.focal_queries.joinable.is_empty() && self.router.layout.joins_steps
    }

    #[inline(always)]
    pub fn logs_moves(&self) -> bool {
        !self.focal_queries.joinable.is_empty() && self.router.joins_step
    }

    pub fn send_members(&mut self, step: usize, objects: &Objects) {
        self.move_log.send_members(step, &self.focal_queries.joinable, &self.router, objects);
    }

    /// Tells of a change that a record or an expiry has made.
    #[inline(always)]
    pub fn send(&mut self, slot: Slot, change: &ObjectChange) {
        self.file(slot, OpKind::Move, change);
        if !self.focal_queries.is_empty() {
            self.focal_queries.handle_change(&mut self.router, change);
            if self.logs_moves() {
                self.move_log.push(slot, change);
            }
        }
    }

    /// Gives a change to those who keep lists of objects.
    #[inline(always)]
    fn file(&mut self, slot: Slot, kind: OpKind, change: &ObjectChange) {
        self.router.find_layers(change);
        self.router.move_in_cells(kind, change);
        if self.router.layout.plan.has_replicas() {
            self.router.move_in_replicas(self.router.nearest.key_of(slot), change);
        }
    }

    /// Moves the queries of one step between their focal objects.
    #[inline]
    pub fn change_queries(&mut self, changes: &[QueryChange], objects: &Objects) {
        let changes = changes.iter().filter(|change| !change.is_plain);
        for change in changes.clone() {
            self.focal_queries.detach(&mut self.router, objects, change);
        }
        for change in changes {
            self.focal_queries.attach(&mut self.router, objects, change);
        }
    }
}
