//! A query once it is checked and its shape is prepared.

use super::query::Rings;
use super::{Feature, Filter, Id, Query, Span, Time, check_id};
use crate::geometry::{Area, Disc, Piece, Point, Polygon, Rect, Shape, Space};
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use std::sync::Arc;

/// The most neighbours that a query may ask for.
const MAX_K: u32 = 100_000;
/// The most vertices in one query.
const MAX_VERTICES: usize = 1_000_000;
/// The most attributes that a query's events may carry.
const MAX_EVENT_ATTRS: usize = 64;
/// The exact orientation test multiplies coordinates, and must not overflow.
const MAX_COORDINATE: f64 = 1e150;

#[derive(Debug)]
pub(crate) struct CompiledQuery {
    pub id: Id,
    pub hash: u64,
    pub form: Form,
    pub from: Time,
    pub until: Time,
    pub dwell: Option<Span>,
    pub definition: Query,
}

#[derive(Debug)]
pub(crate) enum Form {
    /// A range query that stays where it is.
    Fence(Shape),
    /// A circle around one object, or each.
    Circle { radius: f64, margin: f64 },
    /// `radius` is infinite if the query gives none.
    Nearest { k: usize, radius: f64 },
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
        let form = form(&query, space)?;
        let dwell = match query.dwell {
            None => None,
            Some(seconds) if seconds > 0.0 => Some(Span::from_micros((seconds * 1e6).round().clamp(1.0, 4e18) as i64)),
            Some(seconds) => return Err(format!("\"dwell\" must be more than 0 seconds, not {seconds}")),
        };
        if let Some(names) = &query.attrs {
            if names.len() > MAX_EVENT_ATTRS {
                return Err(format!("\"attrs\" has {} names, and the limit is {MAX_EVENT_ATTRS}", names.len()));
            }
            for name in names {
                check_id(name).map_err(|_| "each name in \"attrs\" is 1 to 256 bytes of text")?;
            }
        }
        let (from, until) = (query.from.unwrap_or(Time::NONE), query.until.unwrap_or(Time::NEVER));
        if from >= until {
            return Err(format!("\"from\" ({from}) must be before \"until\" ({until})"));
        }
        Ok(CompiledQuery { hash: id.stable_hash(), id, form, from, until, dwell, definition: query })
    }

    #[inline]
    pub fn filter(&self) -> &Filter {
        &self.definition.filter
    }

    /// Whether it must be known when each of its members has entered.
    #[inline]
    pub fn times_stays(&self) -> bool {
        self.dwell.is_some() || self.definition.is_timed()
    }

    pub fn is_active_at(&self, clock: Time) -> bool {
        self.from <= clock && clock < self.until
    }

    /// Its shape, if it is a range query that stays where it is.
    #[inline]
    pub fn fence(&self) -> Option<&Shape> {
        if let Form::Fence(shape) = &self.form { Some(shape) } else { None }
    }

    #[inline]
    pub fn focus(&self) -> Focus<'_> {
        match (&self.definition.follow, &self.definition.each) {
            (Some(object), _) => Focus::Object(object),
            (_, Some(focals)) => Focus::Each(focals),
            _ => Focus::Fixed,
        }
    }

    /// Where a query with a fixed `center` is centred.
    pub fn center(&self, space: Space) -> Option<Point> {
        self.definition.center.and_then(|at| center(at, space).ok())
    }

    pub fn features(&self) -> impl Iterator<Item = Feature> {
        let query = &self.definition;
        let used = [
            (self.fence().is_some(), Feature::Fence),
            (query.follow.is_some(), Feature::Follow),
            (query.each.is_some(), Feature::Each),
            (query.k.is_some(), Feature::Nearest),
            (query.k.is_some() && query.center.is_none(), Feature::MovingNearest),
            (self.attribute_names().next().is_some(), Feature::Where),
            (query.margin.is_some_and(|margin| margin > 0.0), Feature::Margin),
            (query.attrs.is_some(), Feature::EventAttrs),
        ];
        used.into_iter().filter_map(|(used, feature)| used.then_some(feature))
    }

    /// The attributes that its filters look at.
    pub fn attribute_names(&self) -> impl Iterator<Item = &Id> {
        self.filter().names().chain(self.definition.each.iter().flat_map(Filter::names))
    }

    /// The attributes that its filters look at, and those that its events carry.
    pub fn needed_attributes(&self) -> impl Iterator<Item = &Id> {
        self.attribute_names().chain(self.definition.attrs.iter().flatten())
    }

    /// Whether its events depend on how different objects' reports interleave, or on the clock.
    pub fn depends_on_order(&self) -> bool {
        self.fence().is_none() || self.times_stays() || self.from > Time::NONE || self.until < Time::NEVER
    }

    /// Something that is valid but probably not meant.
    pub fn warning(&self, space: Space) -> Option<String> {
        let shapes = self.definition.union.iter().flatten().chain([&self.definition]);
        let rings = shapes.flat_map(|shape| shape.geometry.iter().flatten().flatten()).filter(|_| space == Space::Geo);
        let mut edges = rings.flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1))).map(|(a, b)| (a[0], b[0]));
        let (a, b) = edges.find(|(a, b)| (a - b).abs() > 180.0 && (a.abs(), b.abs()) != (180.0, 180.0))?;
        Some(format!(
            "query {:?}: the edge from longitude {a} to {b} spans more than 180° and is taken literally; \
             to cross the antimeridian, continue past 180 (170 to 190)",
            self.id
        ))
    }
}

/// Only a nearest query travels in messages. Nothing of it depends on the space, once it has been checked.
impl Serialize for CompiledQuery {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        debug_assert!(matches!(self.form, Form::Nearest { .. }));
        let definition = rmp_serde::to_vec_named(&self.definition).map_err(ser::Error::custom)?;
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

fn form(query: &Query, space: Space) -> Result<Form, String> {
    let key = form_key(query)?;
    let margin = length("margin", query.margin)?.unwrap_or(0.0);
    let radius = length("radius", query.radius)?;
    if let Some(focal) = &query.follow {
        check_id(focal).map_err(|cause| format!("\"follow\": {cause}"))?;
    }
    let centred = matches!(key, "center" | "follow" | "each");
    match (query.k, radius) {
        (Some(_), _) if !centred => Err(format!("\"k\" needs \"center\", \"follow\" or \"each\", not {key:?}")),
        (Some(_), _) if query.dwell.is_some() => Err("\"dwell\" is for range queries, and cannot go with \"k\"".into()),
        (Some(_), _) if query.is_timed() => Err("\"timed\" is for range queries, and cannot go with \"k\"".into()),
        (Some(_), _) if query.margin.is_some() => {
            Err("\"margin\" is for range queries, and cannot go with \"k\"".into())
        }
        (Some(k @ 1..=MAX_K), _) => {
            query.center.map(|at| center(at, space)).transpose()?;
            Ok(Form::Nearest { k: k as usize, radius: radius.unwrap_or(f64::INFINITY) })
        }
        (Some(k), _) => Err(format!("\"k\" must be from 1 to {MAX_K}, not {k}")),
        (None, None) if centred => Err(format!("{key:?} needs a \"radius\" or a \"k\"")),
        (None, Some(radius)) if centred && key != "center" => Ok(Form::Circle { radius, margin }),
        (None, _) => fence(query, space, margin).map(Form::Fence),
    }
}

/// The one key that gives the query its form.
fn form_key(query: &Query) -> Result<&'static str, String> {
    let keys = [
        ("rect", query.rect.is_some()),
        ("center", query.center.is_some()),
        ("geometry", query.geometry.is_some()),
        ("union", query.union.is_some()),
        ("follow", query.follow.is_some()),
        ("each", query.each.is_some()),
    ];
    let mut given = keys.into_iter().filter_map(|(key, given)| given.then_some(key));
    match (given.next(), given.next()) {
        (Some(key @ ("rect" | "geometry" | "union")), None) if query.radius.is_some() => {
            Err(format!("\"radius\" cannot go with {key:?}"))
        }
        (Some(key), None) => Ok(key),
        (Some(one), Some(other)) => Err(format!("it has two shapes, {one:?} and {other:?}; give one")),
        (None, _) => Err("it has no shape: give \"rect\", \"center\", \"geometry\", \"follow\" or \"each\"".into()),
    }
}

fn length(key: &str, value: Option<f64>) -> Result<Option<f64>, String> {
    match value {
        Some(length) if !(0.0..f64::INFINITY).contains(&length) => {
            Err(format!("{key:?} must be 0 or more, not {length}"))
        }
        _ => Ok(value),
    }
}

fn fence(query: &Query, space: Space, margin: f64) -> Result<Shape, String> {
    if let (Some(at), Some(radius)) = (query.center, query.radius) {
        return Ok(Shape::Disc(Disc::new(space, center(at, space)?, radius, margin)));
    }
    let shapes = query.union.as_deref().unwrap_or(std::slice::from_ref(query));
    let vertices = query.vertices();
    if vertices > MAX_VERTICES {
        return Err(format!("it has {vertices} vertices, and the limit is {MAX_VERTICES}"));
    }
    let mut pieces = Vec::new();
    for shape in shapes {
        if query.union.is_some() {
            check_union_member(shape)?;
        }
        if let Some(rect) = shape.rect {
            pieces.extend(rectangles(rect, space)?.map(Piece::Rect));
        }
        if let (Some(at), Some(radius)) = (shape.center, length("radius", shape.radius)?) {
            pieces.push(Piece::Disc(Disc::new(space, center(at, space)?, radius, margin)));
        }
        for rings in shape.geometry.iter().flatten().filter(|rings| !rings.is_empty()) {
            pieces.push(polygon(rings, space)?);
        }
    }
    match pieces[..] {
        [] => Err("its shape is empty".into()),
        [Piece::Rect(rect)]
            if margin == 0.0 && (space == Space::Plane || -180.0 < rect.min.x && rect.max.x < 180.0) =>
        {
            Ok(Shape::Rect(rect))
        }
        _ => Ok(Shape::Area(Arc::new(Area::new(space, pieces, margin)))),
    }
}

fn check_union_member(shape: &Query) -> Result<(), String> {
    let key = form_key(shape)?;
    let is_shape = matches!((key, shape.radius), ("rect" | "geometry", None) | ("center", Some(_)));
    let numbers = shape.k.is_some() || shape.margin.is_some() || shape.dwell.is_some() || shape.is_timed();
    if !is_shape || numbers || shape.from.or(shape.until).is_some() || !shape.filter.is_empty() || shape.has_extras() {
        return Err("\"union\" takes rectangles, circles and polygons, without options of their own".into());
    }
    Ok(())
}

/// One rectangle, or the two on either side of the antimeridian.
fn rectangles([west, south, east, north]: [f64; 4], space: Space) -> Result<impl Iterator<Item = Rect>, String> {
    vertex([west, south], space)?;
    vertex([east, north], space)?;
    let between = |west: f64, east: f64| Rect::new(west, south, east, north);
    let (one, other) = if south > north || west > east && (space == Space::Plane || west > east + 360.0) {
        return Err(format!("\"rect\" is [min x, min y, max x, max y], but it is [{west}, {south}, {east}, {north}]"));
    } else if west <= east {
        (between(west, east), None)
    } else if west <= 180.0 && east >= -180.0 {
        (between(west, 180.0), Some(between(-180.0, east)))
    } else {
        (between(west, east + 360.0), None)
    };
    Ok([one].into_iter().chain(other))
}

fn polygon(rings: &Rings, space: Space) -> Result<Piece, String> {
    if let Some(short) = rings.iter().find(|ring| ring.len() < 3) {
        return Err(format!("a ring needs at least 3 vertices, and one has {}", short.len()));
    }
    rings.iter().flatten().try_for_each(|&at| vertex(at, space))?;
    Ok(Piece::Polygon(Arc::new(Polygon::new(rings))))
}

fn center([x, y]: [f64; 2], space: Space) -> Result<Point, String> {
    vertex([x, y], space)?;
    let turn = if space == Space::Geo && x.abs() > 180.0 { 360f64.copysign(x) } else { 0.0 };
    Ok(Point::new(x - turn, y))
}

/// Unlike a position, a shape may run a whole turn past the antimeridian either way.
fn vertex([x, y]: [f64; 2], space: Space) -> Result<(), String> {
    match space {
        // Published outlines overshoot the poles by a rounding error.
        Space::Geo if x.abs() <= 540.0 && y.abs() <= 90.000_001 => Ok(()),
        Space::Geo => space.position(x, y).map(drop),
        Space::Plane if x.abs() <= MAX_COORDINATE && y.abs() <= MAX_COORDINATE => Ok(()),
        Space::Plane => Err(format!("the point {x:e}, {y:e} is not within ±{MAX_COORDINATE:e}")),
    }
}
