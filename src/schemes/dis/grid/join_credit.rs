//! Decides whether `each` circles are served by a join at the end of each step, or by a probe for each move.

use super::params::Params;
use crate::dssp::Epoch;
use crate::schemes::dis::step_join::may_have_moves;

/// However few objects there are, a join costs as much as `join_up_to` members divided by this.
const FIXED_COST_DIVISOR: u64 = 1024;
/// A step that has more records than this many times `join_up_to` is not joined, which bounds the log of its moves.
const LONGEST_STEP: u64 = 2;

/// Each record earns `join_share` members, and each join spends one for each object. Joins stop when the credit runs
/// out and resume once it is full, so no input makes them cost more than its records have paid for, or flap.
pub(super) struct JoinCredit {
    credit: u64,
    /// A join goes through all slots of EntrancePE, and those never become fewer.
    most_objects: u64,
    has_ttl: bool,
    /// Whether the steps that begin in this epoch are joined.
    pub is_on: bool,
    /// Whether EntrancePE has logged all moves of the open step.
    is_step_logged: bool,
}

impl JoinCredit {
    pub fn new(params: &Params, has_ttl: bool) -> JoinCredit {
        JoinCredit { credit: 0, most_objects: 0, has_ttl, is_on: params.join_up_to > 0, is_step_logged: false }
    }

    /// `queries` is the most that joins could serve at any moment of the epoch. True if they serve them throughout.
    pub fn follow_epoch(&mut self, params: &Params, epoch: &Epoch, objects: u64, queries: u64) -> bool {
        self.most_objects = self.most_objects.max(objects);
        if queries > 0 && params.join_up_to > 0 {
            self.settle(params, epoch, queries);
        }
        let is_joined_throughout = self.is_on && (self.is_step_logged || epoch.carried == 0);
        self.is_step_logged = is_joined_throughout || self.is_on && epoch.closed > 0;
        is_joined_throughout
    }

    fn settle(&mut self, params: &Params, epoch: &Epoch, queries: u64) {
        let (rows, share) = (epoch.rows().len() as u64, u64::from(params.join_share.get()));
        let joins = (0..epoch.closed).filter(|&step| may_have_moves(epoch, step, self.has_ttl)).count() as u64;
        let cost = self.most_objects.max(params.join_up_to / FIXED_COST_DIVISOR).max(1);
        let full = share.saturating_mul(cost);
        let fits = self.most_objects * queries <= params.join_up_to
            && epoch.carried + rows <= params.join_up_to.saturating_mul(LONGEST_STEP);
        let left = self.credit.saturating_add(rows * share).checked_sub(joins.saturating_mul(cost)).filter(|_| fits);
        self.credit = left.unwrap_or(0).min(full);
        self.is_on = left.is_some() && (self.is_on || self.credit == full);
    }
}
