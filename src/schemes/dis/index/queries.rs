//! The shapes that a shard's cells watch: range queries, and the circles of nearest answers.

use crate::geometry::{Shape, prefetch};
use crate::model::{Attrs, CompiledQuery, Id};
use crate::schemes::dis::layout::Layers;
use crate::schemes::dis::messages::{AnswerAddress, CandidateCircle};
use std::sync::Arc;

/// A range query's own number, or [`KNN_CIRCLE`] and a number of this shard's choosing.
pub(in crate::schemes::dis) type EntryNo = u32;

pub(in crate::schemes::dis) const KNN_CIRCLE: EntryNo = 1 << 31;

pub(in crate::schemes::dis) struct IndexedQuery {
    /// The shape under which it is filed.
    pub shape: Shape,
    /// The focal object, which does not count.
    pub except: Id,
    /// For a range query only its hash is set.
    pub address: AnswerAddress,
    /// How many more objects may come into a nearest circle than leave it, before the cells give it up.
    pub budget: i32,
    pub filtered: bool,
    pub timed: bool,
    /// The whole nearest circle, if its edge runs through objects at one distance, which only their ids tell apart.
    pub tied: Option<Box<CandidateCircle>>,
    pub query: Option<Arc<CompiledQuery>>,
    pub layers: Layers,
}

impl Default for IndexedQuery {
    fn default() -> IndexedQuery {
        IndexedQuery {
            shape: Shape::NOTHING,
            except: Default::default(),
            address: Default::default(),
            budget: Default::default(),
            filtered: Default::default(),
            timed: Default::default(),
            tied: Default::default(),
            query: Default::default(),
            layers: Default::default(),
        }
    }
}

impl IndexedQuery {
    /// Whether an object counts, wherever it is.
    #[inline]
    pub fn counts(&self, id: &Id, attrs: &Attrs) -> bool {
        *id != self.except && (!self.filtered || self.query.as_ref().is_some_and(|query| query.filter().matches(attrs)))
    }
}

#[derive(Default)]
pub(in crate::schemes::dis) struct QueryTable {
    /// Range queries, then circles.
    tables: [Vec<IndexedQuery>; 2],
}

impl QueryTable {
    /// The entry with this number. The table grows to hold it.
    #[inline]
    pub fn entry(&mut self, no: EntryNo) -> &mut IndexedQuery {
        let (table, index) = (&mut self.tables[(no / KNN_CIRCLE) as usize], (no % KNN_CIRCLE) as usize);
        if table.len() <= index {
            table.resize_with(index + 1, IndexedQuery::default);
        }
        &mut table[index]
    }

    #[inline]
    pub fn prefetch(&self, no: EntryNo) {
        if let Some(entry) = self.tables[(no / KNN_CIRCLE) as usize].get((no % KNN_CIRCLE) as usize) {
            prefetch(&entry.shape);
            prefetch(&entry.except);
            prefetch(&entry.layers);
        }
    }

    /// Empties it, and gives the range queries with their numbers.
    pub fn take_queries(&mut self) -> impl Iterator<Item = (EntryNo, Arc<CompiledQuery>)> + use<> {
        let [ranges, _] = std::mem::take(&mut self.tables);
        (0..).zip(ranges).filter_map(|(no, entry)| Some((no, entry.query?)))
    }
}

impl std::ops::Index<EntryNo> for QueryTable {
    type Output = IndexedQuery;

    #[inline]
    fn index(&self, no: EntryNo) -> &IndexedQuery {
        &self.tables[(no / KNN_CIRCLE) as usize][(no % KNN_CIRCLE) as usize]
    }
}
