//! Gives up on an `each` query whose answers grow past the limit at one stroke, before they fill the memory.
//!
//! Any other query has no more members than there are objects, so whoever takes the events can end it in good time.

use crate::dssp::{Firing, Message, QueryNo, Timeline};
use crate::geometry::Level;
use crate::model::Id;
use hashbrown::{HashMap, HashSet};
use std::mem;

/// A shard sees only its own part of the changes, so its count is rough. Below this it is never trusted.
const LEAST_GROWTH: u64 = 1 << 18;

/// A side output with the id of a query that the PEs have given up on. From that epoch on its events mean nothing, so
/// the runtime must drop them, and cancel the query.
#[derive(Clone)]
pub(crate) struct AnswerOverflow(pub Id);

impl Message for AnswerOverflow {
    const STREAM: &'static str = "overflows";
}

/// By how many members an answer grows when an object's level in it changes.
#[inline(always)]
pub(super) fn members_gained([before, after]: [Level; 2]) -> i64 {
    i64::from(after == Level::In) - i64::from(before == Level::In)
}

#[derive(Default)]
pub(super) struct GrowthGuard {
    limit: Option<i64>,
    /// The members that each query has gained on this shard, since an epoch last ended with a whole step.
    gained: HashMap<QueryNo, i64>,
    abandoned: HashSet<QueryNo>,
    overflows: Vec<AnswerOverflow>,
}

impl GrowthGuard {
    pub fn begin_epoch(&mut self, timeline: Timeline) {
        self.limit = timeline.limits.max_answer.map(|limit| limit.clamp(LEAST_GROWTH, i64::MAX as u64) as i64);
    }

    #[inline]
    pub fn is_abandoned(&self, no: QueryNo) -> bool {
        !self.abandoned.is_empty() && self.abandoned.contains(&no)
    }

    #[inline]
    pub fn count(&mut self, no: QueryNo, query: &Id, members: i64) {
        let Some(limit) = self.limit else { return };
        if members == 0 {
            return;
        }
        let gained = self.gained.entry(no).or_default();
        *gained += members;
        if *gained > limit && self.abandoned.insert(no) {
            self.overflows.push(AnswerOverflow(query.clone()));
        }
    }

    pub fn end_epoch(&mut self, firing: &mut Firing) {
        firing.emit(mem::take(&mut self.overflows));
        let timeline = firing.timeline;
        if timeline.closed == timeline.steps.len() {
            self.gained.clear();
        }
        if !self.abandoned.is_empty() || !self.gained.is_empty() {
            for change in timeline.changes.iter().filter(|change| change.new.is_none()) {
                self.abandoned.remove(&change.no);
                self.gained.remove(&change.no);
            }
        }
    }
}
