//! NearestPE, keyed by query: keeps its answers up to date in the way that the layout says.

use super::replica::Replica;
use super::state::Publisher;
use super::watched::WatchedAnswers;
use crate::dssp::{AnyPe, Firing, Message, Outbox, PartitionKey, Pe, PeKind, Role, ShardSetup, params};
use crate::geometry::Space;
use crate::model::Feature;
use crate::schemes::dis::growth::GrowthGuard;
use crate::schemes::dis::layout::Layout;
use crate::schemes::dis::messages::{KnnCandidate, KnnInput, KnnRequest};
use crate::schemes::query::Ranking;
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};

pub(in crate::schemes) static NEAREST: PeKind = PeKind {
    name: "nearest",
    role: Role::Server,
    keys: &[PartitionKey::QUERY],
    needs: &[<Arc<Layout>>::STREAM, KnnInput::STREAM, KnnCandidate::STREAM],
    accepts: &[],
    gives: &[KnnRequest::STREAM, Ranking::STREAM],
    honours: &[Feature::Nearest, Feature::MovingNearest],
    is_active: |timeline| timeline.has_nearest,
    prepare: |table| {
        let params: Params = params(table)?;
        Ok(Box::new(move |setup| AnyPe::new(NearestPe::new(params, setup))))
    },
};

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    leaf_objects: NonZeroU16,
}

impl Default for Params {
    fn default() -> Params {
        Params { leaf_objects: const { NonZeroU16::new(24).unwrap() } }
    }
}

enum Answers {
    Watched(Box<WatchedAnswers>),
    Replica(Box<Replica>),
}

struct NearestPe {
    space: Space,
    params: Params,
    /// That of the layout.
    version: u64,
    answers: Answers,
    requests: Outbox<KnnRequest>,
    publisher: Publisher,
}

impl Pe for NearestPe {
    fn fire(&mut self, firing: &mut Firing) {
        if firing.round.number == 0 {
            self.publisher.growth.begin_epoch(firing.timeline);
        }
        if let Some(layout) = firing.take_joined::<Arc<Layout>>().pop().filter(|new| new.version != self.version) {
            self.follow_layout(layout);
        }
        match &mut self.answers {
            Answers::Watched(answers) => answers.fire(firing, &mut self.requests, &mut self.publisher),
            Answers::Replica(replica) if firing.round.number == 0 => replica.fire(firing, &mut self.publisher),
            Answers::Replica(_) => {}
        }
        if firing.round.is_last {
            self.publisher.growth.end_epoch(firing);
        }
        firing.send(&mut self.requests);
        firing.send(&mut self.publisher.rankings);
    }
}

impl NearestPe {
    fn new(params: Params, setup @ &ShardSetup { settings, shards, keys, .. }: &ShardSetup) -> NearestPe {
        let (space, layout) = (settings.space, Arc::new(Layout::initial(keys, shards)));
        NearestPe {
            space,
            params,
            version: layout.version,
            answers: Answers::Watched(Box::new(WatchedAnswers::new(space, layout, Vec::new()))),
            requests: setup.outbox(),
            publisher: Publisher { rankings: setup.outbox(), growth: GrowthGuard::new(setup.shards) },
        }
    }

    /// Under a new layout the cells have dropped every circle, and EntrancePE sends the objects again.
    fn follow_layout(&mut self, layout: Arc<Layout>) {
        let states = match &mut self.answers {
            Answers::Watched(answers) => answers.take_states(),
            Answers::Replica(replica) => replica.take_states(),
        };
        self.version = layout.version;
        self.answers = if layout.has_replicas() {
            Answers::Replica(Box::new(Replica::new(self.space, layout, self.params.leaf_objects.get().into(), states)))
        } else {
            Answers::Watched(Box::new(WatchedAnswers::new(self.space, layout, states)))
        };
    }
}
