//! What a station tells QueryPE.

use super::registry::KnownDevice;
use crate::dssp::{Firing, LogicalTime, Outbox, QueryNo, ShardSetup};
use crate::geometry::Level;
use crate::model::{CompiledQuery, Id, Reason};
use crate::schemes::query::{ExitCause, LevelChange, Notice, Ranking, answer_hash};
use hashbrown::HashMap;
use std::collections::BTreeMap;

pub(super) struct Results {
    /// The logical time of the round at hand.
    pub when: LogicalTime,
    /// The nearest lists as QueryPE has them.
    lists: HashMap<QueryNo, Vec<Id>>,
    /// The lists that this step has worked out, with the hashes of their answers.
    new_lists: BTreeMap<QueryNo, (u32, Vec<Id>)>,
    changes: Outbox<LevelChange>,
    notices: Outbox<Notice>,
    rankings: Outbox<Ranking>,
}

impl Results {
    pub fn new(setup: &ShardSetup) -> Results {
        Results {
            when: LogicalTime::record(0, 0),
            lists: HashMap::new(),
            new_lists: BTreeMap::new(),
            changes: setup.outbox(),
            notices: setup.outbox(),
            rankings: setup.outbox(),
        }
    }

    /// A device has entered or left a fence.
    pub fn push_change(&mut self, no: QueryNo, query: &CompiledQuery, device: &KnownDevice, is_inside: bool) {
        let levels = if is_inside { [Level::Out, Level::In] } else { [Level::In, Level::Out] };
        LevelChange::send(&mut self.changes, self.when, no, query, (&device.id, device.at, device.lag), levels);
    }

    pub fn push_removal(&mut self, id: Id) {
        self.notices.broadcast(Notice::Exit(ExitCause { when: self.when, no: None, id, reason: Reason::Removed }));
    }

    pub fn set_list(&mut self, no: QueryNo, query: &CompiledQuery, list: Vec<Id>) {
        self.new_lists.insert(no, (answer_hash(query.hash, &Id::default()), list));
    }

    /// Passes on the lists that the step has changed.
    pub fn end_step(&mut self) {
        while let Some((no, (hash, objects))) = self.new_lists.pop_first() {
            let old = if objects.is_empty() { self.lists.remove(&no) } else { self.lists.insert(no, objects.clone()) };
            if old.unwrap_or_default() != objects {
                self.rankings.route(
                    hash,
                    Ranking { step: self.when.step(), no, hash, focal: Id::default(), objects, part: None },
                );
            }
        }
    }

    pub fn send(&mut self, firing: &mut Firing) {
        firing.send(&mut self.changes);
        firing.send(&mut self.notices);
        firing.send(&mut self.rankings);
    }
}
