//! The shapes that a shard's cells watch: range queries, and the circles of nearest answers.

use crate::geometry::{Shape, prefetch};
use crate::model::{Attrs, CompiledQuery, Id};
use crate::schemes::dis::layout::Layers;
use crate::schemes::dis::messages::{Address, Circle};
use std::sync::Arc;

/// A range query's own number, or [`CIRCLE`] and a number of this shard's choosing.
pub(in crate::schemes::dis) type WatchNo = u32;

pub(in crate::schemes::dis) const CIRCLE: WatchNo = 1 << 31;

pub(in crate::schemes::dis) struct Watch {
    /// As it is filed.
    pub shape: Shape,
    /// The focal object, which does not count.
    pub except: Id,
    /// For a range query only its hash is set.
    pub address: Address,
    /// For a circle: how many more objects may come than leave.
    pub budget: i32,
    pub filtered: bool,
    pub timed: bool,
    /// For a circle whose edge runs through a pile of objects.
    pub tied: Option<Box<Circle>>,
    pub query: Option<Arc<CompiledQuery>>,
    pub layers: Layers,
}

impl Default for Watch {
    fn default() -> Watch {
        let (except, address, budget, filtered, timed, tied, query, layers) = Default::default();
        Watch { shape: Shape::NOTHING, except, address, budget, filtered, timed, tied, query, layers }
    }
}

impl Watch {
    /// Whether an object counts, wherever it is.
    #[inline]
    pub fn counts(&self, id: &Id, attrs: &Attrs) -> bool {
        *id != self.except && (!self.filtered || self.query.as_ref().is_some_and(|query| query.filter().matches(attrs)))
    }
}

#[derive(Default)]
pub(in crate::schemes::dis) struct Watches {
    /// Range queries, then circles.
    tables: [Vec<Watch>; 2],
}

impl Watches {
    /// Adds blank watches up to this number.
    #[inline]
    pub fn entry(&mut self, no: WatchNo) -> &mut Watch {
        let (table, index) = (&mut self.tables[(no / CIRCLE) as usize], (no % CIRCLE) as usize);
        if table.len() <= index {
            table.resize_with(index + 1, Watch::default);
        }
        &mut table[index]
    }

    #[inline]
    pub fn prefetch(&self, no: WatchNo) {
        if let Some(watch) = self.tables[(no / CIRCLE) as usize].get((no % CIRCLE) as usize) {
            prefetch(&watch.shape);
            prefetch(&watch.except);
            prefetch(&watch.layers);
        }
    }

    /// Empties it, and gives the range queries with their numbers.
    pub fn take_queries(&mut self) -> impl Iterator<Item = (WatchNo, Arc<CompiledQuery>)> + use<> {
        let [ranges, _] = std::mem::take(&mut self.tables);
        (0..).zip(ranges).filter_map(|(no, watch)| Some((no, watch.query?)))
    }
}

impl std::ops::Index<WatchNo> for Watches {
    type Output = Watch;

    #[inline]
    fn index(&self, no: WatchNo) -> &Watch {
        &self.tables[(no / CIRCLE) as usize][(no % CIRCLE) as usize]
    }
}
