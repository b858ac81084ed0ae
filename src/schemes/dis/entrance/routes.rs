//! Who must hear of a change to an object: the cells, the replicas, and the queries that are centred on objects.

use crate::dssp::{Counters, QueryChange, ShardSetup};
use crate::schemes::counters::SWITCHES;
use crate::schemes::dis::focal_queries::FocalQueries;
use crate::schemes::dis::knn::KnnOutbox;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::OpKind;
use crate::schemes::dis::objects::Objects;
use crate::schemes::dis::router::{ObjectChange, Router};
use crate::schemes::dis::step_join::MoveLog;
use crate::schemes::id_table::Slot;
use std::sync::Arc;

pub(super) struct Routes {
    shard: u32,
    shards: u32,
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
            nearest: KnnOutbox::new(setup.outbox()),
            layers: Default::default(),
            joins_step: false,
        };
        let (focal_queries, move_log) = (FocalQueries::new(shard, shards), MoveLog::new(setup.outbox()));
        Routes { shard: shard as u32, shards: shards as u32, router, focal_queries, move_log }
    }

    pub fn follow_layout(&mut self, layout: Arc<Layout>, objects: &Objects) {
        let is_new = layout.version != self.router.layout.version;
        self.router.layout = layout;
        if is_new {
            self.router.layers = Default::default();
            self.focal_queries.reload(&mut self.router, objects);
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

    /// Tells of a change that a record or an expiry has made. The cells hear of it only if it `is_for_cells`.
    #[inline(always)]
    pub fn send(&mut self, slot: Slot, change: &ObjectChange, is_for_cells: bool) {
        self.router.find_layers(change);
        if is_for_cells {
            self.router.move_in_cells(OpKind::Move, change);
        }
        if self.router.layout.has_replicas() {
            self.router.move_in_replicas(slot * self.shards + self.shard, change);
        }
        if !self.focal_queries.is_empty() {
            self.focal_queries.handle_change(&mut self.router, change);
            if self.logs_moves() {
                self.move_log.push(slot, change);
            }
        }
    }

    /// Gives an object, or its attributes, to those who keep lists. No answer changes by that.
    pub fn refile(&mut self, slot: Slot, change: &ObjectChange) {
        self.router.find_layers(change);
        if self.router.layout.plan.lists_objects {
            self.router.move_in_cells(if change.from.is_somewhere() { OpKind::Move } else { OpKind::Load }, change);
        }
        if self.router.layout.has_replicas() {
            self.router.move_in_replicas(slot * self.shards + self.shard, change);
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
