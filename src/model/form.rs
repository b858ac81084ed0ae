//! Checks the form of a query, and prepares its shape.

use super::{Line, Query, Rings, check_id};
use crate::geometry::{Area, Corridor, Disc, Piece, Point, Polygon, Rect, Shape, Space};
use std::sync::Arc;

/// The most neighbours that a query may ask for.
const MAX_K: u32 = 100_000;
/// The most vertices in one query.
const MAX_VERTICES: usize = 1_000_000;
/// The exact orientation test multiplies coordinates, and must not overflow.
const MAX_COORDINATE: f64 = 1e150;

#[derive(Debug)]
pub(crate) enum Form {
    /// A range query that stays where it is.
    Fence(Shape),
    /// A circle around one object, or each.
    Circle { radius: f64, margin: f64 },
    /// `radius` is infinite if the query gives none.
    Nearest { k: usize, radius: f64 },
}

pub(super) fn form(query: &Query, space: Space) -> Result<Form, String> {
    let key = form_key(query)?;
    let margin = length("margin", query.margin)?.unwrap_or(0.0);
    let radius = length("radius", query.radius)?;
    if let Some(focal) = &query.follow {
        check_id(focal).map_err(|cause| format!("\"follow\": {cause}"))?;
    }
    let centred = matches!(key, "center" | "follow" | "each");
    if query.tells_crossings() && (query.k.is_some() || matches!(key, "follow" | "each")) {
        let other = if query.k.is_some() { "k" } else { key };
        return Err(format!("\"cross\" is for shapes that stay where they are, and cannot go with {other:?}"));
    }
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
        ("geometry", query.geometry.is_some() || query.lines.is_some()),
        ("union", query.union.is_some()),
        ("everywhere", query.is_everywhere()),
        ("follow", query.follow.is_some()),
        ("each", query.each.is_some()),
    ];
    let mut given = keys.into_iter().filter_map(|(key, given)| given.then_some(key));
    match (given.next(), given.next()) {
        (Some(key @ ("rect" | "union" | "everywhere")), None) if query.radius.is_some() => {
            Err(format!("\"radius\" cannot go with {key:?}"))
        }
        (Some(key), None) => Ok(key),
        (Some(one), Some(other)) => Err(format!("it has two shapes, {one:?} and {other:?}; give one")),
        (None, _) => {
            Err("it has no shape: give \"rect\", \"center\", \"geometry\", \"everywhere\", \"follow\" or \"each\""
                .into())
        }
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
    if query.is_everywhere() {
        return Ok(Shape::Rect(Rect::EVERYWHERE));
    }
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
        if shape.has_corridor() {
            push_corridors(shape, space, margin, &mut pieces)?;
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
    let is_shape = matches!((key, shape.radius), ("rect" | "geometry", _) | ("center", Some(_)));
    let numbers = shape.k.is_some() || shape.margin.is_some() || shape.dwell.is_some();
    let flags = shape.is_timed() || shape.tells_crossings();
    if !is_shape
        || numbers
        || flags
        || shape.from.or(shape.until).is_some()
        || shape.schedule.is_some()
        || !shape.filter.is_empty()
        || shape.has_extras()
    {
        return Err("\"union\" takes rectangles, circles and geometries, without options of their own".into());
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

/// A corridor along each line, and along each ring of a polygon, which widens that polygon.
fn push_corridors(shape: &Query, space: Space, margin: f64, pieces: &mut Vec<Piece>) -> Result<(), String> {
    let radius = length("radius", shape.radius)?.ok_or("a line needs a \"radius\", to make a corridor of it")?;
    if radius + margin > MAX_COORDINATE {
        return Err(format!("a geometry's \"radius\" and \"margin\" together must be at most {MAX_COORDINATE:e}"));
    }
    let mut push = |line: &Line, closing: Option<&[f64; 2]>| {
        let vertices = line.iter().chain(closing).map(|&vertex| Point::from(vertex)).collect();
        pieces.push(Piece::Corridor(Arc::new(Corridor::new(space, vertices, radius, margin))));
    };
    for line in shape.lines.iter().flatten().filter(|line| !line.is_empty()) {
        if line.len() < 2 {
            return Err("a line needs at least 2 vertices, and one has 1".into());
        }
        line.iter().try_for_each(|&at| vertex(at, space))?;
        push(line, None);
    }
    for ring in shape.geometry.iter().flatten().flatten() {
        push(ring, ring.first().filter(|&first| Some(first) != ring.last()));
    }
    Ok(())
}

pub(super) fn center([x, y]: [f64; 2], space: Space) -> Result<Point, String> {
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
