//! Look-ups, pages of objects, and the results of standing queries.

use super::replies::{ObjectDetails, ObjectPage, QueryResult, for_answer_of, pairs_of};
use super::service::Searches;
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::Rect;
use crate::model::{Id, PageRequest};
use crate::schemes::{ObjectReader, ReadBudget};
use crate::server::core::{AnswerView, Unavailable};

/// A member may go between the reading of an answer and that of its details. It is then read again, up to this often.
const RESULT_TRIES: usize = 8;

impl Searches {
    pub async fn object(&self, id: Id) -> Result<Option<ObjectDetails>, Unavailable> {
        let space = self.space;
        let describe = move |object: Option<_>, view: &AnswerView| {
            let mut details = ObjectDetails::new(space, object?, None);
            details.standing = Some((view.seq, view.queries_holding(&details.object.id)));
            Some(details)
        };
        if self.core.objects.is_some() {
            return self.core.read(move |objects| objects.get(&id), describe).await;
        }
        let (_, mut found) = self.core.inspect(StateCommand::Find(vec![id])).await?;
        Ok(describe(found.pop(), &self.core.view.read()))
    }

    pub async fn page(&self, page: PageRequest) -> Result<ObjectPage, Unavailable> {
        let request = page.clone();
        let look = move |objects: &ObjectReader, budget: &mut ReadBudget| objects.page(&request, budget);
        let (seq, mut objects) = match self.within_budgets(look, usize::MAX).await? {
            Some(found) => found,
            None => {
                let request = page.clone();
                let select = move |objects: &[ObjectState]| {
                    let mut admitted: Vec<_> = objects.iter().filter(|object| request.admits(&object.id)).collect();
                    admitted.sort_unstable_by_key(|object| &object.id);
                    admitted.into_iter().take(request.limit + 1).cloned().collect()
                };
                self.with_copy(Rect::EVERYWHERE, select).await?
            }
        };
        let next = page.cut(&mut objects, |object| &object.id);
        let details = objects.into_iter().map(|object| ObjectDetails::new(self.space, object, None)).collect();
        Ok(ObjectPage { seq, details, next })
    }

    /// The answer of a standing query, if there is one of that id. Its details may be a moment newer than its `seq`.
    pub async fn result(&self, id: &Id, wants_details: bool) -> Result<Option<QueryResult>, Unavailable> {
        let mut tries = 0;
        loop {
            let size = self.core.view.read().size_of(id);
            let read = for_answer_of(size, || {
                let view = self.core.view.read();
                let query = view.queries.get(id)?.clone();
                let (seq, pairs) = (view.seq, pairs_of(view.answers(id)));
                drop(view);
                Some((QueryResult::of_pairs(seq, &query, pairs), query))
            });
            let Some((mut result, query)) = read else { return Ok(None) };
            if !wants_details {
                return Ok(Some(result));
            }
            let followed = query.options().follow.as_ref();
            let wanted = result.objects.iter().chain(followed).cloned().collect();
            let (_, known) = self.core.inspect(StateCommand::Find(wanted)).await?;
            let focal = known.iter().find(|object| Some(&object.id) == followed);
            let center = focal.map(|focal| focal.at).or(query.center(self.space));
            tries += 1;
            if for_answer_of(size, || result.add_details(self.space, center, &known)) || tries == RESULT_TRIES {
                return Ok(Some(result));
            }
        }
    }
}
