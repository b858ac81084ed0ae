//! A query once it is checked and its shape is prepared.

use super::form::{Form, center, form};
use super::{Feature, Filter, Id, Query, Time, Timing, check_id, is_derived};
use crate::geometry::{Disc, Point, Rect, Shape, Space, prefetch};
use bytes::Bytes;
use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use std::{borrow::Cow, cell::RefCell, sync::Arc};

/// The most attributes that a query's events may carry.
const MAX_EVENT_ATTRS: usize = 64;

/// There is one of these for a query, which all PEs share. It is small, since a user may have millions of fences.
/// The order of the fields is fixed, so that what a test of a move reads lies together.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct CompiledQuery {
    pub form: Form,
    /// A fence that has only a plain shape has none.
    options: Option<Arc<Options>>,
    pub hash: u64,
    pub id: Id,
}

/// A query's definition. Simple fences that differ only in their shapes share one.
#[derive(Debug)]
struct Options {
    query: Query,
    timing: Timing,
    /// Whether `center` and `radius`, or `rect`, are left out, since the prepared shape has just those numbers.
    lacks_shape: bool,
}

static NO_OPTIONS: Options = Options { query: Query::BLANK, timing: Timing::NONE, lacks_shape: true };

impl Options {
    /// Fences mostly come in long runs with the same options, so to remember the last is enough.
    fn shared(self) -> Option<Arc<Options>> {
        thread_local! {
            static LAST: RefCell<Option<Arc<Options>>> = const { RefCell::new(None) };
        }
        if self.query == NO_OPTIONS.query {
            return None;
        }
        LAST.with_borrow_mut(|last| {
            last.take_if(|last| last.query != self.query);
            Some(last.get_or_insert_with(|| Arc::new(self)).clone())
        })
    }
}

/// What a circle or a nearest query is centred on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Focus<'a> {
    Fixed,
    Object(&'a Id),
    Each(&'a Filter),
}

impl CompiledQuery {
    /// The error does not name the query.
    pub fn new(id: Id, query: Query, space: Space) -> Result<CompiledQuery, String> {
        CompiledQuery::in_zone(id, query, space, None)
    }

    /// As [`new`](Self::new), with a zone for the local times of a query that names none.
    pub fn in_zone(id: Id, mut query: Query, space: Space, zone: Option<&TimeZone>) -> Result<CompiledQuery, String> {
        let form = form(&query, space)?;
        let timing = Timing::of(&mut query, zone)?;
        if let Some(names) = &query.attrs {
            if names.len() > MAX_EVENT_ATTRS {
                return Err(format!("\"attrs\" has {} names, and the limit is {MAX_EVENT_ATTRS}", names.len()));
            }
            for name in names {
                check_id(name).map_err(|_| "each name in \"attrs\" is 1 to 256 bytes of text")?;
            }
        }
        let lacks_shape = match &form {
            Form::Fence(Shape::Disc(disc)) => query.center.zip(query.radius) == Some(center_and_radius(disc)),
            Form::Fence(Shape::Rect(rect)) => query.rect == Some(corners(rect)),
            _ => false,
        };
        if lacks_shape {
            (query.center, query.radius, query.rect) = (None, None, None);
        }
        let options = Options { query, timing, lacks_shape };
        let options = if lacks_shape { options.shared() } else { Some(Arc::new(options)) };
        Ok(CompiledQuery { hash: id.stable_hash(), id, form, options })
    }

    /// Starts to load what a test of a move reads, and what the message of a change needs.
    #[inline(always)]
    pub fn prefetch_shape(&self) {
        prefetch(&self.form);
        self.prefetch_id();
    }

    /// Starts to load what an event needs.
    #[inline(always)]
    pub fn prefetch_id(&self) {
        prefetch(&self.options);
        prefetch(&self.id);
    }

    /// The query as its user wrote it.
    pub fn definition(&self) -> Cow<'_, Query> {
        let Options { query, lacks_shape, .. } = self.options.as_deref().unwrap_or(&NO_OPTIONS);
        match self.fence().filter(|_| *lacks_shape) {
            Some(Shape::Disc(disc)) => {
                let (center, radius) = center_and_radius(disc);
                Cow::Owned(Query { center: Some(center), radius: Some(radius), ..query.clone() })
            }
            Some(shape) => Cow::Owned(Query { rect: Some(corners(&shape.bounds())), ..query.clone() }),
            None => Cow::Borrowed(query),
        }
    }

    /// As [`definition`](Self::definition), at no cost. But a fence's `rect`, `center` and `radius` may be missing.
    #[inline]
    pub fn options(&self) -> &Query {
        &self.options.as_deref().unwrap_or(&NO_OPTIONS).query
    }

    /// Whether it is a circle or a rectangle that stays where it is, and has no option.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.options.is_none()
    }

    #[inline]
    pub fn timing(&self) -> &Timing {
        &self.options.as_deref().unwrap_or(&NO_OPTIONS).timing
    }

    #[inline]
    pub fn is_nearest(&self) -> bool {
        matches!(self.form, Form::Nearest { .. })
    }

    #[inline]
    pub fn filter(&self) -> &Filter {
        &self.options().filter
    }

    /// Whether it is a fence that is open or closed for each object by that object's own time. The window of any other
    /// query goes by the clock.
    #[inline]
    pub fn has_window_for_each_object(&self) -> bool {
        self.timing().has_window() && self.fence().is_some()
    }

    /// Whether it is a fence with timers, which run by each object's own time.
    #[inline]
    pub fn has_timers_in_own_time(&self) -> bool {
        !self.is_plain() && self.fence().is_some() && (self.timing().dwell.is_some() || self.timing().has_window())
    }

    /// Whether something must be remembered of each object in its shape.
    #[inline]
    pub fn keeps_stays(&self) -> bool {
        !self.is_plain()
            && (self.timing().dwell.is_some() || self.timing().is_timed || self.has_window_for_each_object())
    }

    /// Whether what is remembered of an object under the one holds under the other.
    #[inline]
    pub fn keeps_stays_like(&self, other: &CompiledQuery) -> bool {
        !self.keeps_stays() && !other.keeps_stays()
            || self.timing() == other.timing() && self.fence().is_some() == other.fence().is_some()
    }

    /// Whether the two would tell QueryPE the same of an object at one level in their shapes.
    #[inline]
    pub fn counts_like(&self, other: &CompiledQuery) -> bool {
        self.filter() == other.filter() && self.keeps_stays_like(other)
    }

    pub fn is_active_at(&self, clock: Time) -> bool {
        self.timing().window_at(clock).0
    }

    /// Its shape, if it is a range query that stays where it is.
    #[inline]
    pub fn fence(&self) -> Option<&Shape> {
        if let Form::Fence(shape) = &self.form { Some(shape) } else { None }
    }

    #[inline]
    pub fn focus(&self) -> Focus<'_> {
        match (&self.options().follow, &self.options().each) {
            (Some(object), _) => Focus::Object(object),
            (_, Some(focals)) => Focus::Each(focals),
            _ => Focus::Fixed,
        }
    }

    /// Where a query with a fixed `center` is centred.
    pub fn center(&self, space: Space) -> Option<Point> {
        match self.fence() {
            Some(Shape::Disc(disc)) => Some(disc.center()),
            _ => center(self.options().center?, space).ok(),
        }
    }

    pub fn features(&self) -> impl Iterator<Item = Feature> {
        let query = self.options();
        let used = [
            (self.fence().is_some(), Feature::Fence),
            (query.is_everywhere(), Feature::Everywhere),
            (query.follow.is_some(), Feature::Follow),
            (query.each.is_some(), Feature::Each),
            (query.k.is_some(), Feature::Nearest),
            (query.k.is_some() && query.center.is_none(), Feature::MovingNearest),
            (self.filtered_names().next().is_some(), Feature::Where),
            (query.margin.is_some_and(|margin| margin > 0.0), Feature::Margin),
            (query.attrs.is_some(), Feature::EventAttrs),
            (query.tells_crossings(), Feature::Cross),
            (query.has_corridor(), Feature::Corridor),
        ];
        used.into_iter().filter_map(|(used, feature)| used.then_some(feature))
    }

    /// Its `where`, and its `each` if it has one.
    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        [self.filter()].into_iter().chain(&self.options().each)
    }

    /// The names that its filters look at.
    pub fn filtered_names(&self) -> impl Iterator<Item = &Id> {
        self.filters().flat_map(Filter::names)
    }

    /// Those of them that reports must give.
    pub fn attribute_names(&self) -> impl Iterator<Item = &Id> {
        self.filtered_names().filter(|name| !is_derived(name))
    }

    /// The attributes that its filters look at, and those that its events carry.
    pub fn needed_attributes(&self) -> impl Iterator<Item = &Id> {
        self.attribute_names().chain(self.options().attrs.iter().flatten())
    }

    /// Whether its events depend on how different objects' reports interleave.
    pub fn depends_on_order(&self) -> bool {
        self.fence().is_none() || self.timing().until < Time::NEVER
    }

    /// Something that is valid but probably not meant.
    pub fn warning(&self, space: Space) -> Option<String> {
        if self.is_plain() || space != Space::Geo {
            return None;
        }
        let shapes = self.options().union.iter().flatten().chain([self.options()]);
        let rings = shapes.clone().flat_map(|shape| shape.geometry.iter().flatten().flatten());
        let ring_edges = rings.flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1)));
        let lines = shapes.flat_map(|shape| shape.lines.iter().flatten());
        let line_edges = lines.flat_map(|line| line.iter().zip(line.iter().skip(1)));
        let mut edges = ring_edges.chain(line_edges).map(|(a, b)| (a[0], b[0]));
        let (a, b) = edges.find(|(a, b)| (a - b).abs() > 180.0 && (a.abs(), b.abs()) != (180.0, 180.0))?;
        Some(format!(
            "query {:?}: the edge from longitude {a} to {b} spans more than 180° and is taken literally; \
             to cross the antimeridian, continue past 180 (170 to 190)",
            self.id
        ))
    }
}

fn center_and_radius(disc: &Disc) -> ([f64; 2], f64) {
    ([disc.center().x, disc.center().y], disc.radius())
}

fn corners(rect: &Rect) -> [f64; 4] {
    [rect.min.x, rect.min.y, rect.max.x, rect.max.y]
}

/// Only a nearest query travels in messages. Nothing of it depends on the space, once it has been checked.
impl Serialize for CompiledQuery {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        debug_assert!(matches!(self.form, Form::Nearest { .. }));
        let definition = rmp_serde::to_vec_named(&self.definition()).map_err(ser::Error::custom)?;
        (&self.id, Bytes::from(definition)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for CompiledQuery {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<CompiledQuery, D::Error> {
        let (id, definition) = <(Id, Bytes)>::deserialize(deserializer)?;
        let query = rmp_serde::from_slice(&definition).map_err(de::Error::custom)?;
        CompiledQuery::new(id, query, Space::Plane).map_err(de::Error::custom)
    }
}
