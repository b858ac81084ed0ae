//! How a standby's own answers differ from those that its leader has published.
//!
//! A standby shows the leader's events, so that all members tell one story. But another machine may round a distance the
//! other way, and another release may have mended a fault. If the standby comes to lead, its engine's next events follow
//! from its own answers, so it must first publish the difference.

use super::AnswerView;
use crate::geometry::Point;
use crate::model::{EventBatch, EventKind, EventRow, Id, Time};
use crate::storage::AnswerMember;
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Drift {
    /// 1 for a member that only the engine has, and -1 for one that only the published answer has.
    members: BTreeMap<AnswerMember, i32>,
    /// The engine's nearest lists that may differ, by query and focal.
    lists: BTreeMap<(Id, Id), Vec<Id>>,
}

fn is_same(one: &EventBatch, other: &EventBatch) -> bool {
    let is_same_row = |(a, b): (&EventRow, &EventRow)| {
        (a.kind, &a.query, &a.focal, &a.object) == (b.kind, &b.query, &b.focal, &b.object)
            && one.objects(a) == other.objects(b)
    };
    one.rows().len() == other.rows().len() && one.rows().iter().zip(other.rows()).all(is_same_row)
}

fn published_list<'a>(view: &'a AnswerView, query: &Id, focal: &Id) -> &'a [Id] {
    view.answers(query).and_then(|answers| answers.list_of(focal)).map_or(&[], Vec::as_slice)
}

impl Drift {
    /// `corrections` lead from the published answers to the engine's.
    pub fn new(corrections: &EventBatch) -> Drift {
        let mut drift = Drift::default();
        drift.add_computed(corrections);
        drift
    }

    /// Compares the two sets of events of one commit. `view` has neither yet.
    pub fn compare(&mut self, computed: &EventBatch, logged: &EventBatch, view: &AnswerView) {
        self.lists.retain(|(query, focal), list| list != published_list(view, query, focal));
        if self.lists.is_empty() && is_same(computed, logged) {
            return;
        }
        for row in logged.rows() {
            self.count(row, -1);
            if row.kind == EventKind::Nearest {
                let until_now = || published_list(view, &row.query, &row.focal).to_vec();
                self.lists.entry((row.query.clone(), row.focal.clone())).or_insert_with(until_now);
            }
        }
        self.add_computed(computed);
    }

    fn add_computed(&mut self, events: &EventBatch) {
        for row in events.rows() {
            self.count(row, 1);
            if row.kind == EventKind::Nearest {
                self.lists.insert((row.query.clone(), row.focal.clone()), events.objects(row).to_vec());
            }
        }
    }

    fn count(&mut self, row: &EventRow, sign: i32) {
        let change = match row.kind {
            EventKind::Enter => sign,
            EventKind::Exit => -sign,
            EventKind::Dwell | EventKind::Cross | EventKind::Nearest => return,
        };
        let member = (row.query.clone(), row.focal.clone(), row.object.clone());
        let sum = self.members.remove(&member).unwrap_or(0) + change;
        if sum != 0 {
            self.members.insert(member, sum);
        }
    }

    /// The events that lead from the published answers to the engine's, without times and positions.
    pub fn into_corrections(self, view: &AnswerView) -> EventBatch {
        let mut events = EventBatch::default();
        for (kind, sign) in [(EventKind::Exit, -1), (EventKind::Enter, 1)] {
            for ((query, focal, object), _) in self.members.iter().filter(|(_, sum)| sum.signum() == sign) {
                let (query, focal, object) = (query.clone(), focal.clone(), object.clone());
                events.push(EventRow::new(Time::NONE, kind, query, focal, object, Point::NOWHERE));
            }
        }
        for ((query, focal), list) in self.lists {
            if list != published_list(view, &query, &focal) {
                events.push_nearest(Time::NONE, query, focal, &list);
            }
        }
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The events that take one range answer and one nearest list to random others.
    fn random_change(random: &mut fastrand::Rng, view: &AnswerView) -> EventBatch {
        let (mut next, mut list) = (AnswerView::default(), Vec::new());
        for object in ["a", "b", "c"].map(Id::from) {
            if random.bool() {
                next.load_members(vec![(Id::from("range"), Id::default(), object.clone())]);
            }
            if random.u8(..4) == 0 {
                list.push((Id::from("nearest"), Id::default(), object));
            }
        }
        next.load_neighbours(list);
        next.changes_since(view, Time::NONE, |_| true)
    }

    #[test]
    fn the_corrections_lead_from_the_published_answers_to_the_engines() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut engine, mut published, mut drift) =
                (AnswerView::default(), AnswerView::default(), Drift::default());
            for _ in 0..random.usize(1..8) {
                // With the same seed both make the same change, so that they agree again.
                let mut twin = if random.bool() { random.clone() } else { random.fork() };
                let (computed, logged) = (random_change(&mut random, &engine), random_change(&mut twin, &published));
                drift.compare(&computed, &logged, &published);
                engine.fold(&computed);
                published.fold(&logged);
            }
            let wanted = engine.changes_since(&published, Time::NONE, |_| true).rows().len();
            let corrections = drift.into_corrections(&published);
            published.fold(&corrections);
            assert_eq!(corrections.rows().len(), wanted, "seed {seed}");
            assert!(engine.changes_since(&published, Time::NONE, |_| true).rows().is_empty(), "seed {seed}");
        }
    }
}
