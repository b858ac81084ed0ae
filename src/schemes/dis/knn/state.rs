//! What a nearest answer keeps when the layout changes, and how its list is published.

use crate::dssp::{Outbox, QueryNo};
use crate::geometry::{Point, Space};
use crate::model::{CompiledQuery, Form, Id};
use crate::schemes::dis::growth::GrowthGuard;
use crate::schemes::dis::messages::KnnCenter;
use crate::schemes::query::{ListPart, Ranking};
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
    /// Whether that was only this shard's part.
    is_part: bool,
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
    pub space: Space,
    pub shard: usize,
    /// Whether this shard has only some of the objects, so that its lists are parts of the answers.
    pub is_partitioned: bool,
    pub rankings: Outbox<Ranking>,
    pub growth: GrowthGuard,
}

impl Publisher {
    /// Makes `nearest` this shard's list for an answer at the end of a step.
    #[inline]
    pub fn publish<'a>(
        &mut self,
        step: usize,
        answer: &mut AnswerState,
        nearest: impl ExactSizeIterator<Item = (&'a Id, Point)> + Clone,
    ) {
        let ids = nearest.clone().map(|(id, _)| id);
        // An answer that another shard has taken over whole must take its part back.
        let is_part = self.is_partitioned || answer.is_part && answer.query_and_center.is_none();
        // The distances of a part matter too, and are not worth comparing.
        let is_whole = !is_part && !answer.is_part;
        if ids.len() == answer.list.len() && (answer.list.is_empty() || is_whole && ids.clone().eq(&answer.list)) {
            return;
        }
        if let Some((query, _)) = answer.query_and_center.as_ref().filter(|_| ids.len() != answer.list.len()) {
            self.growth.count(answer.no, &query.id, ids.len() as i64 - answer.list.len() as i64);
        }
        let part = is_part.then(|| {
            let center = answer.query_and_center.as_ref().map_or(Point::NOWHERE, |(_, center)| *center);
            let measures = nearest.map(|(_, at)| self.space.measure(center, at)).collect();
            let last_whole = if answer.is_part { Vec::new() } else { answer.list.clone() };
            Box::new(ListPart { shard: self.shard, measures, last_whole })
        });
        answer.is_part = is_part;
        answer.list.clear();
        answer.list.extend(ids.cloned());
        let AnswerState { no, hash, .. } = *answer;
        let (focal, objects) = (answer.focal.clone(), answer.list.clone());
        self.rankings.route(hash, Ranking { step, no, hash, focal, objects, part });
    }
}
