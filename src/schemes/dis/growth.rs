//! Gives up on queries whose answers grow past the limits at one stroke, before they fill the memory.
//!
//! Whoever takes the events ends the queries that grow more slowly, in good time.

use crate::dssp::{Firing, MemberLimits, QueryNo, Timeline};
use crate::geometry::Level;
use crate::model::Id;
use crate::schemes::query::AnswerOverflow;
use hashbrown::{HashMap, HashSet};
use std::mem;

/// A shard sees only its own part of the changes, so its count is rough. Below this it is never trusted.
const LEAST_GROWTH: usize = 1 << 18;

/// By how many members an answer grows when an object's level in it changes.
#[inline(always)]
pub(super) fn members_gained([before, after]: [Level; 2]) -> i64 {
    i64::from(after == Level::In) - i64::from(before == Level::In)
}

#[derive(Default)]
pub(super) struct GrowthGuard {
    limits: Option<MemberLimits>,
    /// A shard has about its share of all members.
    shards: usize,
    /// The members that each query has gained on this shard, since an epoch last ended with a whole step.
    gained: HashMap<QueryNo, i64>,
    total_gained: i64,
    /// The changes since then to answers that have no focal object. The first of them are not counted.
    plain_changes: usize,
    abandoned: HashSet<QueryNo>,
    overflows: Vec<AnswerOverflow>,
}

impl GrowthGuard {
    pub fn new(shards: usize) -> GrowthGuard {
        GrowthGuard { shards, ..GrowthGuard::default() }
    }

    pub fn begin_epoch(&mut self, timeline: Timeline) {
        self.limits = timeline.limits.members;
    }

    /// Counts a change to an answer that has no focal object. False if it need not be sent, as its query is given up.
    #[inline(always)]
    pub fn admits(&mut self, no: QueryNo, query: &Id, levels: [Level; 2]) -> bool {
        self.plain_changes += 1;
        if self.plain_changes <= LEAST_GROWTH || self.limits.is_none() {
            return true;
        }
        self.count(no, query, members_gained(levels));
        !self.is_abandoned(no)
    }

    #[inline]
    pub fn is_abandoned(&self, no: QueryNo) -> bool {
        !self.abandoned.is_empty() && self.abandoned.contains(&no)
    }

    #[inline]
    pub fn count(&mut self, no: QueryNo, query: &Id, members: i64) {
        let Some(MemberLimits { one_answer, all_answers }) = self.limits else { return };
        if members == 0 || self.is_abandoned(no) {
            return;
        }
        self.total_gained += members;
        let queries = self.gained.len() as i64 + 1;
        let gained = self.gained.entry(no).or_default();
        *gained += members;
        let exceeds = |gained: i64, limit: usize| gained > 0 && gained as usize > limit.max(LEAST_GROWTH);
        // Once all have gained too much together, those go that have gained more than the average.
        let is_greedy = members > 0
            && exceeds(self.total_gained, all_answers / self.shards)
            && *gained * queries >= self.total_gained;
        if exceeds(*gained, one_answer) || is_greedy {
            self.abandoned.insert(no);
            self.overflows.push(AnswerOverflow(query.clone()));
        }
    }

    pub fn end_epoch(&mut self, firing: &mut Firing) {
        firing.emit(mem::take(&mut self.overflows));
        let timeline = firing.timeline;
        if timeline.closed == timeline.steps.len() {
            self.gained.clear();
            (self.total_gained, self.plain_changes) = (0, 0);
        }
        if !self.abandoned.is_empty() || !self.gained.is_empty() {
            for change in timeline.changes.iter().filter(|change| change.new.is_none()) {
                self.abandoned.remove(&change.no);
                self.gained.remove(&change.no);
            }
        }
    }
}
