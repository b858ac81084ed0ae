//! What a nearest answer is, in whichever way it is kept up to date.

use crate::dssp::{Outbox, QueryNo};
use crate::geometry::Point;
use crate::model::{CompiledQuery, Form, Id};
use crate::schemes::dis::growth::GrowthGuard;
use crate::schemes::dis::messages::KnnCenter;
use crate::schemes::query::Ranking;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct AnswerState {
    pub no: QueryNo,
    pub hash: u32,
    pub focal: Id,
    /// The query and its centre, while the answer is live.
    pub query_and_center: Option<(Arc<CompiledQuery>, Point)>,
    /// As it was last published.
    pub list: Vec<Id>,
}

pub(super) fn k_and_radius(query: &CompiledQuery) -> (usize, f64) {
    let Form::Nearest { k, radius } = query.form else { unreachable!("only a nearest query has such an answer") };
    (k, radius)
}

impl AnswerState {
    /// Moves its centre, and replaces its query if one is given. [`Point::NOWHERE`] ends it.
    pub fn set_center(&mut self, center: &KnnCenter) {
        // An answer that ended in the last epoch may still be here, under a number that another query now has.
        (self.no, self.hash) = (center.no, center.hash);
        let query = center.query.clone().or(self.query_and_center.take().map(|(query, _)| query));
        self.query_and_center = query.filter(|_| center.at.is_somewhere()).map(|query| (query, center.at));
    }

    /// The focal object, which does not count. It is empty if the centre is fixed.
    pub fn except<'a>(&'a self, query: &'a CompiledQuery) -> &'a Id {
        query.options().follow.as_ref().unwrap_or(&self.focal)
    }
}

/// Sends the lists that have changed to QueryPE.
pub(super) struct Publisher {
    pub rankings: Outbox<Ranking>,
    pub growth: GrowthGuard,
}

impl Publisher {
    /// Makes `nearest` the list of an answer at the end of a step.
    #[inline]
    pub fn publish<'a>(
        &mut self,
        step: usize,
        answer: &mut AnswerState,
        nearest: impl ExactSizeIterator<Item = &'a Id> + Clone,
    ) {
        if nearest.len() == answer.list.len() && nearest.clone().eq(&answer.list) {
            return;
        }
        if let Some((query, _)) = answer.query_and_center.as_ref().filter(|_| nearest.len() != answer.list.len()) {
            self.growth.count(answer.no, &query.id, nearest.len() as i64 - answer.list.len() as i64);
        }
        answer.list.clear();
        answer.list.extend(nearest.cloned());
        let AnswerState { no, hash, .. } = *answer;
        self.rankings
            .route(hash, Ranking { step, no, hash, focal: answer.focal.clone(), objects: answer.list.clone() });
    }
}
