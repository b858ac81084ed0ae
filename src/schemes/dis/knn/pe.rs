//! NearestPE, keyed by query: keeps the nearest lists up to date.

use super::replica::Replica;
use super::state::Publisher;
use crate::dssp::{AnyPe, Firing, Message, NoParams, PartitionKey, Pe, PeKind, Role, ShardSetup, params};
use crate::geometry::Space;
use crate::model::Feature;
use crate::schemes::dis::growth::GrowthGuard;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::KnnInput;
use crate::schemes::query::Ranking;
use std::sync::Arc;

pub(in crate::schemes) static NEAREST: PeKind = PeKind {
    name: "nearest",
    role: Role::Server,
    keys: &[PartitionKey::QUERY],
    needs: &[<Arc<Layout>>::STREAM, KnnInput::STREAM],
    accepts: &[],
    gives: &[Ranking::STREAM],
    honours: &[Feature::Nearest, Feature::MovingNearest],
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| AnyPe::new(NearestPe::new(setup))))
    },
};

struct NearestPe {
    space: Space,
    replica: Replica,
    publisher: Publisher,
}

impl Pe for NearestPe {
    fn fire(&mut self, firing: &mut Firing) {
        if let Some(layout) =
            firing.take_joined::<Arc<Layout>>().pop().filter(|new| new.version != self.replica.version())
        {
            // Each answer ends here, unless EntrancePE sends its centre again.
            let mut states = self.replica.take_states();
            for state in &mut states {
                state.query_and_center = None;
            }
            self.publisher.is_partitioned = layout.plan.partitions_nearest;
            self.replica = Replica::new(self.space, layout, states);
        }
        self.publisher.growth.begin_epoch(firing.timeline);
        self.replica.fire(firing, &mut self.publisher);
        self.publisher.growth.end_epoch(firing);
        firing.send(&mut self.publisher.rankings);
    }
}

impl NearestPe {
    fn new(setup @ &ShardSetup { settings, shard, shards, keys, .. }: &ShardSetup) -> NearestPe {
        let space = settings.space;
        // A shard may have a part of every list, and so as many members as all together.
        let publisher =
            Publisher { space, shard, is_partitioned: false, rankings: setup.outbox(), growth: GrowthGuard::new(1) };
        NearestPe {
            space,
            replica: Replica::new(space, Arc::new(Layout::initial(keys, shards)), Vec::new()),
            publisher,
        }
    }
}
