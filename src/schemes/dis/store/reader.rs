//! Look-ups, searches and pages over all shards.

use super::budget::{OverBudget, ReadBudget};
use super::copy::ObjectCopy;
use super::search::Search;
use super::shard::{ObjectShard, SharedShard};
use crate::dssp::{ObjectState, Output, shard_of};
use crate::geometry::{Point, Space};
use crate::model::{CompiledQuery, Focus, Id, PageRequest};
use parking_lot::RwLockReadGuard;
use smallvec::SmallVec;

/// The objects of a running pipeline.
pub(crate) struct SharedObjects {
    space: Space,
    shards: Vec<SharedShard>,
}

/// While it is kept, no epoch can run. Whoever takes it must know that none is half way through.
pub(crate) struct ObjectReader<'a> {
    space: Space,
    shards: SmallVec<[RwLockReadGuard<'a, ObjectShard>; 8]>,
}

impl SharedObjects {
    /// From the output of [`StateCommand::Share`](crate::dssp::StateCommand::Share). `None` if the pipeline's devices
    /// keep their positions to themselves.
    pub fn from_output(space: Space, output: &mut Output) -> Option<SharedObjects> {
        let shards: Vec<SharedShard> = output.take();
        (!shards.is_empty()).then_some(SharedObjects { space, shards })
    }

    pub fn read(&self) -> ObjectReader<'_> {
        ObjectReader { space: self.space, shards: self.shards.iter().map(|shard| shard.0.read()).collect() }
    }

    /// `None` if some shard is at work.
    pub fn try_read(&self) -> Option<ObjectReader<'_>> {
        let shards = self.shards.iter().map(|shard| shard.0.try_read()).collect::<Option<_>>()?;
        Some(ObjectReader { space: self.space, shards })
    }
}

impl ObjectReader<'_> {
    pub fn get(&self, id: &Id) -> Option<ObjectState> {
        self.shards[shard_of(id.key(), self.shards.len())].get(id)
    }

    /// The centre and the members of a query that has one answer, which an `each` query has not.
    pub fn search(
        &self,
        query: &CompiledQuery,
        budget: &mut ReadBudget,
    ) -> Result<(Option<Point>, Vec<ObjectState>), OverBudget> {
        let center = match query.focus() {
            Focus::Object(focal) => match self.get(focal) {
                Some(focal) => Some(focal.at),
                None => return Ok((None, Vec::new())),
            },
            Focus::Fixed => query.center(self.space),
            Focus::Each(_) => unreachable!("an `each` query is searched on a copy"),
        };
        let mut search = Search::new(self.space, query, center.unwrap_or(Point::NOWHERE));
        for shard in &self.shards {
            shard.search(&mut search, budget)?;
        }
        Ok((center, search.finish()))
    }

    /// Adds a piece to a copy. True if that is whole now, and shows the objects as this reader sees them.
    pub fn advance_copy(&self, copy: &mut ObjectCopy) -> bool {
        copy.advance(self.shards.iter().map(|shard| &**shard))
    }

    /// The objects of a page in order of id, and the first of the next page if there is one.
    pub fn page(&self, page: &PageRequest, budget: &mut ReadBudget) -> Result<Vec<ObjectState>, OverBudget> {
        let most = page.limit.saturating_add(1);
        budget.spend(most)?;
        let mut ids = Vec::new();
        for shard in &self.shards {
            ids.extend(shard.ids_from(page.start(), page.prefix.as_str(), most, budget)?);
        }
        // This sort merges the runs that are in order already.
        ids.sort();
        Ok(ids.iter().take(most).filter_map(|id| self.get(id)).collect())
    }
}
