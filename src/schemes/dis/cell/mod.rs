//! CellPE, keyed by cell: applies moves and changes of query in order, and emits signed changes.

mod circles;
mod filed_circles;
mod ops;
mod params;
mod queries;

use super::growth::GrowthGuard;
use super::index::{EntryNo, IndexPolicy, ShardIndex};
use super::layout::Layout;
use super::messages::CellOp;
use crate::dssp::{AnyPe, Firing, LogicalTime, Message, Outbox, PartitionKey, Pe, PeKind, QueryNo, Role, ShardSetup};
use crate::geometry::{Kernels, Space};
use crate::model::{Feature, Id};
use crate::schemes::counters::SWITCHES;
use crate::schemes::query::LevelChange;
use circles::Join;
use hashbrown::HashMap;
use params::{LeafLevel, Params};
use smallvec::SmallVec;
use std::sync::Arc;

pub(in crate::schemes) static CELL: PeKind = PeKind {
    name: "cell",
    role: Role::Server,
    keys: &[PartitionKey::named("cell"), PartitionKey::OBJECT],
    needs: &[<Arc<Layout>>::STREAM, CellOp::STREAM],
    accepts: &[],
    gives: &[LevelChange::STREAM],
    honours: &[Feature::Fence, Feature::Follow, Feature::Each, Feature::Where, Feature::Margin, Feature::Corridor],
    prepare: |table| {
        let params: Params = crate::dssp::params(table)?;
        Ok(Box::new(move |setup| AnyPe::new(CellPe::new(params, setup))))
    },
};

struct CellPe {
    space: Space,
    shard: usize,
    policy: IndexPolicy,
    index: ShardIndex,
    /// The circles of range queries that are filed in this shard, by their query and the object at their centre.
    filed_circles: HashMap<(QueryNo, Id), EntryNo>,
    joins: HashMap<QueryNo, Join>,
    changes: Outbox<LevelChange>,
    growth: GrowthGuard,
    /// How often the circle of an `each` query has been placed in this epoch.
    placed_around_focals: u64,
    placed_around_members: u64,
}

impl Pe for CellPe {
    fn fire(&mut self, firing: &mut Firing) {
        if let Some(layout) =
            firing.take_joined::<Arc<Layout>>().pop().filter(|new| new.version != self.index.layout.version)
        {
            self.start_afresh(layout);
        }
        self.growth.begin_epoch(firing.timeline);
        self.apply_epoch(firing);
        self.index.sweep();
        self.growth.end_epoch(firing);
        let counters = &mut firing.counters;
        counters.take_from(SWITCHES, "circle filed around a focal", &mut self.placed_around_focals);
        counters.take_from(SWITCHES, "circle filed around a member", &mut self.placed_around_members);
        firing.send(&mut self.changes);
    }
}

impl CellPe {
    fn new(params: Params, setup @ &ShardSetup { settings, shard, shards, keys, .. }: &ShardSetup) -> CellPe {
        let Params { index, leaf_objects, leaf_level: LeafLevel(leaf_level) } = params;
        let policy =
            IndexPolicy { index, leaf_objects: leaf_objects.get().into(), leaf_level, kernels: Kernels::detect() };
        let (space, index) = (settings.space, ShardIndex::new(Arc::new(Layout::initial(keys, shards)), policy));
        CellPe {
            space,
            shard,
            filed_circles: HashMap::new(),
            joins: HashMap::new(),
            policy,
            index,
            changes: setup.outbox(),
            growth: GrowthGuard::new(shards),
            placed_around_focals: 0,
            placed_around_members: 0,
        }
    }

    /// Applies the epoch's ops and changes of query, in order of logical time.
    fn apply_epoch(&mut self, firing: &mut Firing) {
        let batches = firing.take::<CellOp>();
        let (mut members, moves): (Vec<&[CellOp]>, Vec<_>) =
            batches.iter().map(Vec::as_slice).partition(|ops| ops.first().is_some_and(CellOp::is_for_step_join));
        if members.is_empty() {
            self.apply(&moves, firing.timeline.changes);
        } else {
            self.apply_run_by_run(moves, &mut members, firing);
        }
    }

    /// Applies each run of ops between two changes of query on its own, and then joins its steps.
    fn apply_run_by_run(&mut self, mut rest: Vec<&[CellOp]>, members: &mut [&[CellOp]], firing: &mut Firing) {
        for changes in firing.timeline.changes.chunk_by(|a, b| a.step == b.step) {
            let when = LogicalTime::queries(changes[0].step);
            let before = rest.iter_mut().filter_map(|ops| ops.split_off(..ops.partition_point(|op| op.when < when)));
            self.apply(&before.collect::<SmallVec<[_; 4]>>(), &[]);
            self.join_steps(members, when.step(), firing.counters);
            self.change_queries(when, changes);
        }
        self.apply(&rest, &[]);
        self.join_steps(members, usize::MAX, firing.counters);
    }

    /// Takes a new layout, and keeps only the queries. EntrancePE sends the objects again, and the circles around them.
    fn start_afresh(&mut self, layout: Arc<Layout>) {
        let queries = self.index.queries.take_ranges();
        self.filed_circles.clear();
        self.joins.clear();
        self.index = ShardIndex::new(layout, self.policy);
        for (no, query) in queries {
            self.register(LogicalTime::RELOAD_QUERIES, no, query);
        }
    }
}
