//! The shapes that a shard's cells watch: fences, and circles that move.

use crate::dssp::QueryNo;
use crate::geometry::Shape;
use crate::model::{Attrs, CompiledQuery, Filter, Id};
use crate::schemes::dis::layers::Layers;
use std::sync::Arc;

/// A fence's own number. A moving circle has [`MOVING`] and a number of this shard's choosing.
pub(in crate::schemes::dis) type EntryNo = u32;

pub(super) const MOVING: EntryNo = 1 << 30;

/// What a moving circle is centred on.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::schemes::dis) enum CircleKind {
    /// The centre of a `follow` query.
    Single,
    /// One of the focal objects of an `each` query. It holds that object's members.
    AroundFocal,
    /// An object that may be a member in an `each` query. It holds the focal objects that have it as one.
    AroundMember,
}

impl CircleKind {
    /// The filter of the objects that count in such a circle.
    #[inline]
    pub fn filter(self, query: &CompiledQuery) -> &Filter {
        match (self, &query.options().each) {
            (CircleKind::AroundMember, Some(focals)) => focals,
            _ => query.filter(),
        }
    }
}

/// The circle of a `follow` query, or of one object in an `each` query.
pub(in crate::schemes::dis) struct MovingCircle {
    /// The shape under which it is filed.
    pub shape: Shape,
    query: Arc<CompiledQuery>,
    pub kind: CircleKind,
    /// The object at its centre, which does not count.
    pub except: Id,
    pub no: QueryNo,
    /// Whether its query has a filter. To ask the query would be two more cache misses.
    is_filtered: bool,
    pub layers: Layers,
}

impl MovingCircle {
    /// It is not filed anywhere yet.
    pub fn new(query: Arc<CompiledQuery>, kind: CircleKind, except: Id, no: QueryNo, layers: Layers) -> MovingCircle {
        let is_filtered = !kind.filter(&query).is_empty();
        MovingCircle { shape: Shape::NOTHING, query, kind, except, no, is_filtered, layers }
    }
}

/// A fence or a moving circle, as the table shows it.
#[derive(Clone, Copy)]
pub(in crate::schemes::dis) struct IndexedQuery<'a> {
    pub shape: &'a Shape,
    pub query: &'a CompiledQuery,
    pub circle: Option<&'a MovingCircle>,
}

impl IndexedQuery<'_> {
    /// Whether an object counts, wherever it is.
    #[inline]
    pub fn counts(&self, id: &Id, attrs: &Attrs) -> bool {
        match self.circle {
            Some(circle) => {
                circle.except != *id && (!circle.is_filtered || circle.kind.filter(self.query).matches(attrs))
            }
            None => self.query.filter().matches(attrs),
        }
    }
}

#[derive(Default)]
pub(in crate::schemes::dis) struct QueryTable {
    /// The active range queries by number. A fence's shape is read from there, so a shard has only a pointer to it.
    ranges: Vec<Option<Arc<CompiledQuery>>>,
    circles: Vec<Option<MovingCircle>>,
    free: Vec<EntryNo>,
}

impl QueryTable {
    #[inline(always)]
    pub fn get(&self, no: EntryNo) -> IndexedQuery<'_> {
        if no & MOVING != 0 {
            let circle = self.circle(no);
            return IndexedQuery { shape: &circle.shape, query: &circle.query, circle: Some(circle) };
        }
        let query = self.range(no);
        IndexedQuery { shape: query.fence().expect("only fences and circles are filed"), query, circle: None }
    }

    #[inline(always)]
    pub fn range(&self, no: QueryNo) -> &Arc<CompiledQuery> {
        self.ranges[no as usize].as_ref().expect("the query is active")
    }

    #[inline]
    pub fn set_range(&mut self, no: QueryNo, query: Option<Arc<CompiledQuery>>) {
        if self.ranges.len() <= no as usize {
            self.ranges.resize(no as usize + 1, None);
        }
        self.ranges[no as usize] = query;
    }

    /// Starts to load a fence's shape.
    #[inline(always)]
    pub fn prefetch(&self, no: EntryNo) {
        if let Some(Some(query)) = self.ranges.get(no as usize) {
            query.prefetch_shape();
        }
    }

    #[inline(always)]
    pub fn circle(&self, no: EntryNo) -> &MovingCircle {
        self.circles[(no % MOVING) as usize].as_ref().expect("the circle is filed")
    }

    #[inline]
    pub fn circle_mut(&mut self, no: EntryNo) -> &mut MovingCircle {
        self.circles[(no % MOVING) as usize].as_mut().expect("the circle is filed")
    }

    #[inline(always)]
    pub fn has_circles(&self) -> bool {
        self.circles.len() > self.free.len()
    }

    pub fn add_circle(&mut self, circle: MovingCircle) -> EntryNo {
        let index = self.free.pop().unwrap_or(self.circles.len() as EntryNo);
        if index as usize == self.circles.len() {
            self.circles.push(None);
        }
        self.circles[index as usize] = Some(circle);
        MOVING | index
    }

    /// It must not be filed anywhere.
    pub fn remove_circle(&mut self, no: EntryNo) {
        self.circles[(no % MOVING) as usize] = None;
        self.free.push(no % MOVING);
    }

    /// Empties it, and gives the range queries with their numbers.
    pub fn take_ranges(&mut self) -> impl Iterator<Item = (QueryNo, Arc<CompiledQuery>)> + use<> {
        (0..).zip(std::mem::take(self).ranges).filter_map(|(no, query)| Some((no, query?)))
    }
}
