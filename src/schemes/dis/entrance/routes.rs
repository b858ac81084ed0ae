//! Who must hear of a change to an object: the cells, the replicas, and the queries that are centred on objects.

use crate::dssp::{QueryChange, ShardSetup};
use crate::schemes::dis::focal_queries::FocalQueries;
use crate::schemes::dis::knn::KnnOutbox;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::OpKind;
use crate::schemes::dis::objects::Objects;
use crate::schemes::dis::router::{ObjectChange, Router};
use crate::schemes::id_table::Slot;
use std::sync::Arc;

pub(super) struct Routes {
    shard: u32,
    shards: u32,
    pub router: Router,
    pub focal_queries: FocalQueries,
}

impl Routes {
    pub fn new(setup @ &ShardSetup { settings, shard, shards, keys, .. }: &ShardSetup) -> Routes {
        let router = Router {
            space: settings.space,
            layout: Arc::new(Layout::initial(keys, shards)),
            ops: setup.outbox(),
            nearest: KnnOutbox::new(setup.outbox()),
            layers: Default::default(),
        };
        Routes { shard: shard as u32, shards: shards as u32, router, focal_queries: FocalQueries::new(shard, shards) }
    }

    pub fn follow_layout(&mut self, layout: Arc<Layout>, objects: &Objects) {
        self.router.layout = layout;
        self.focal_queries.reload(&mut self.router, objects);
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
