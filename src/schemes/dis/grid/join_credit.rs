//! Decides whether `each` circles are served by a join at the end of each step, or by a probe for each move.

use crate::dssp::Epoch;
use crate::schemes::dis::step_join::may_have_moves;

/// Steps are joined only while the objects, counted once for each query, are at most this many.
const MOST_MEMBERS: u64 = 1_000_000;
/// However few objects there are, a join costs as much as this many members.
const FIXED_COST: u64 = 1024;
/// A step that has more records is not joined, which bounds the log of its moves.
const LONGEST_STEP: u64 = 2 * MOST_MEMBERS;
/// A probe costs as much as this many members of a join.
const MEMBERS_PER_PROBE: u64 = 4;

/// Each record earns what its probe would cost, and each join spends one for each object. Joins stop when the credit
/// runs out and resume once it is full, so no input makes them cost more than its records have paid for, or flap.
pub(super) struct JoinCredit {
    credit: u64,
    /// A join goes through all slots of EntrancePE, and those never become fewer.
    most_objects: u64,
    has_ttl: bool,
    is_on: bool,
}

impl JoinCredit {
    pub fn new(has_ttl: bool) -> JoinCredit {
        JoinCredit { credit: 0, most_objects: 0, has_ttl, is_on: true }
    }

    /// Whether the steps that begin in an epoch should be joined. `queries` is the most that joins could serve at any
    /// moment of it.
    pub fn follow_epoch(&mut self, epoch: &Epoch, objects: u64, queries: u64) -> bool {
        self.most_objects = self.most_objects.max(objects);
        if queries > 0 {
            let (rows, cost) = (epoch.rows().len() as u64, self.most_objects.max(FIXED_COST));
            let joins = (0..epoch.closed).filter(|&step| may_have_moves(epoch, step, self.has_ttl)).count() as u64;
            let fits = self.most_objects * queries <= MOST_MEMBERS && epoch.carried + rows <= LONGEST_STEP;
            let left = (self.credit + rows * MEMBERS_PER_PROBE).checked_sub(joins * cost).filter(|_| fits);
            let full = MEMBERS_PER_PROBE * cost;
            self.credit = left.unwrap_or(0).min(full);
            self.is_on = left.is_some() && (self.is_on || self.credit == full);
        }
        self.is_on
    }
}
