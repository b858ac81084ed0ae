//! The oracle's geometry: plain formulas with no index and no shortcut.

use super::event::Point;
use rangewatch::Space;
use serde::Deserialize;
use serde_json::Value as Json;

pub const EARTH_RADIUS: f64 = 6_371_008.8;
/// The share of a margin that an engine may be off by, around rectangles and polygons on the globe.
const GEO_MARGIN_SLACK: f64 = 0.01;

pub fn axes(space: Space) -> [&'static str; 2] {
    if space == Space::Geo { ["lon", "lat"] } else { ["x", "y"] }
}

/// Gives the point with its longitude within ±180.
pub fn wrapped(space: Space, [x, y]: Point) -> Point {
    if space == Space::Geo && x.abs() > 180.0 { [x - 360f64.copysign(x), y] } else { [x, y] }
}

/// What distances compare by: metres on the globe, and the square on the plane.
pub fn remoteness(space: Space, a: Point, b: Point) -> f64 {
    let (dx, dy) = (a[0] - b[0], a[1] - b[1]);
    if space == Space::Plane {
        return dx * dx + dy * dy;
    }
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin() * (degrees.to_radians() / 2.0).sin();
    let chord = (haversine(dy) + a[1].to_radians().cos() * b[1].to_radians().cos() * haversine(dx)).sqrt();
    2.0 * EARTH_RADIUS * chord.min(1.0).asin()
}

pub fn remoteness_of(space: Space, length: f64) -> f64 {
    if space == Space::Geo { length } else { length * length }
}

pub fn distance(space: Space, a: Point, b: Point) -> f64 {
    if space == Space::Geo { remoteness(space, a, b) } else { remoteness(space, a, b).sqrt() }
}

/// The point `share` of the way from `a` to `b`, straight in coordinates.
pub fn along(a: Point, b: Point, share: f64) -> Point {
    [0, 1].map(|axis| a[axis] + share * (b[axis] - a[axis]))
}

/// A rectangle, polygons or lines: for each part, the edges of all its rings.
pub struct EdgedShape {
    space: Space,
    is_filled: bool,
    parts: Vec<Vec<[Point; 2]>>,
}

impl EdgedShape {
    /// Gives `None` if the query has a centre instead.
    pub fn of(space: Space, query: &Json) -> Option<EdgedShape> {
        let geometry = &query["geometry"];
        let parts: Vec<Vec<Vec<Point>>> = match (<[f64; 4]>::deserialize(&query["rect"]), geometry["type"].as_str()) {
            (Ok([west, south, east, north]), _) => {
                let part = |w, e| vec![vec![[w, south], [e, south], [e, north], [w, north], [w, south]]];
                if west <= east { vec![part(west, east)] } else { vec![part(west, 180.0), part(-180.0, east)] }
            }
            (_, Some("LineString")) => vec![vec![Vec::deserialize(&geometry["coordinates"]).unwrap()]],
            (_, Some("Polygon" | "MultiLineString")) => vec![Vec::deserialize(&geometry["coordinates"]).unwrap()],
            (_, Some(_)) => Vec::deserialize(&geometry["coordinates"]).unwrap(),
            (_, None) => return None,
        };
        let edges = |rings: &Vec<Vec<Point>>| {
            rings.iter().flat_map(|ring| ring.windows(2).map(|ends| [ends[0], ends[1]])).collect()
        };
        let is_filled = !geometry["type"].as_str().is_some_and(|kind| kind.ends_with("LineString"));
        Some(EdgedShape { space, is_filled, parts: parts.iter().map(edges).collect() })
    }

    pub fn edges(&self) -> impl Iterator<Item = [Point; 2]> {
        self.parts.iter().flatten().copied()
    }

    pub fn holds(&self, [x, y]: Point) -> bool {
        let turns: &[f64] = if self.space == Space::Geo { &[0.0, -360.0, 360.0] } else { &[0.0] };
        self.is_filled && self.parts.iter().any(|edges| turns.iter().any(|turn| fills(edges, [x + turn, y])))
    }

    /// Whether a position outside is within `margin`. `None` where either answer is right.
    pub fn is_near(&self, p: Point, margin: f64) -> Option<bool> {
        any_of(self.edges().map(|edge| is_near_edge(self.space, p, edge, margin)))
    }

    /// Whether the way between two positions comes within `radius`. `None` where either answer is right.
    pub fn is_touched(&self, from: Point, to: Point, radius: f64) -> Option<bool> {
        if self.holds(from) || self.holds(to) {
            return Some(true);
        }
        let (space, way) = (self.space, way_between(self.space, from, to));
        // A turn of the globe rounds a longitude, and may take an end that lies just outside on to the edge.
        let is_grazing = |[x, y]: Point| self.holds([x - 1e-12, y]) || self.holds([x + 1e-12, y]);
        if way[1] != to && radius == 0.0 && (is_grazing(from) || is_grazing(to)) {
            return None;
        }
        // So each copy keeps one end as it was given.
        let mut copies = vec![way];
        if space == Space::Geo {
            copies.push([
                [from[0] - 360.0, from[1]],
                [if way[1] == to { to[0] - 360.0 } else { way[1][0] - 360.0 }, to[1]],
            ]);
            copies.push([[from[0] + 360.0, from[1]], [way[1][0] + 360.0, to[1]]]);
        }
        if self.edges().any(|edge| copies.iter().any(|&copy| edges_meet(copy, edge))) {
            return Some(true);
        }
        if radius == 0.0 {
            return Some(false);
        }
        let gaps = self.edges().flat_map(|edge| [(from, edge), (to, edge), (edge[0], way), (edge[1], way)]);
        any_of(gaps.map(|(p, edge)| is_near_edge(space, p, edge, radius)))
    }
}

/// True if any is, and else doubtful if any is.
pub fn any_of(verdicts: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut all = Some(false);
    for verdict in verdicts {
        match verdict {
            Some(true) => return verdict,
            Some(false) => {}
            None => all = None,
        }
    }
    all
}

/// A straight line, which on the globe goes the shorter way round.
pub fn way_between(space: Space, from: Point, to: Point) -> [Point; 2] {
    let wraps = space == Space::Geo && (to[0] - from[0]).abs() > 180.0;
    [from, if wraps { [to[0] + 360f64.copysign(from[0]), to[1]] } else { to }]
}

/// Gives `None` where either answer is right.
pub fn is_near_edge(space: Space, p: Point, [a, b]: [Point; 2], distance: f64) -> Option<bool> {
    let (gap, slack) = match space {
        // No way is shorter than the difference in latitude, which spares most edges the sampling.
        Space::Geo if (p[1] - p[1].clamp(a[1].min(b[1]), a[1].max(b[1]))).abs() * 1e5 > distance + 1.0 => {
            return Some(false);
        }
        Space::Geo => (gap_on_globe(p, a, b), distance * GEO_MARGIN_SLACK + 1e-6),
        _ => gap_on_plane(p, a, b),
    };
    if gap <= remoteness_of(space, (distance - slack).max(0.0)) && distance >= slack {
        Some(true)
    } else if gap <= remoteness_of(space, distance + slack) {
        None
    } else {
        Some(false)
    }
}

fn edges_meet([a, b]: [Point; 2], [c, d]: [Point; 2]) -> bool {
    let coord = |[x, y]: Point| robust::Coord { x, y };
    let side = |p, q, r| robust::orient2d(coord(p), coord(q), coord(r)).partial_cmp(&0.0).map_or(0, |sign| sign as i8);
    let overlaps =
        |axis: usize| a[axis].min(b[axis]) <= c[axis].max(d[axis]) && c[axis].min(d[axis]) <= a[axis].max(b[axis]);
    overlaps(0) && overlaps(1) && side(a, b, c) * side(a, b, d) <= 0 && side(c, d, a) * side(c, d, b) <= 0
}

/// Even-odd with the boundary inside, by the edges that pass above `p`.
fn fills(edges: &[[Point; 2]], p: Point) -> bool {
    let coord = |[x, y]: Point| robust::Coord { x, y };
    let mut above = 0;
    for &[a, b] in edges {
        let (left, right) = if a[0] <= b[0] { (a, b) } else { (b, a) };
        if p[0] < left[0] || p[0] > right[0] {
            continue;
        }
        let side = robust::orient2d(coord(left), coord(right), coord(p));
        if side == 0.0 && a[1].min(b[1]) <= p[1] && p[1] <= a[1].max(b[1]) {
            return true;
        }
        above += usize::from(side < 0.0 && p[0] < right[0]);
    }
    above % 2 == 1
}

/// The squared distance to an edge, and the rounding in its root: none beside an upright or level edge.
fn gap_on_plane(p: Point, a: Point, b: Point) -> (f64, f64) {
    if a[0] == b[0] || a[1] == b[1] {
        let closest = [0, 1].map(|axis| p[axis].clamp(a[axis].min(b[axis]), a[axis].max(b[axis])));
        return (remoteness(Space::Plane, p, closest), 0.0);
    }
    let dot: f64 = (0..2).map(|axis| (p[axis] - a[axis]) * (b[axis] - a[axis])).sum();
    let closest = along(a, b, (dot / remoteness(Space::Plane, a, b)).clamp(0.0, 1.0));
    let magnitude = [p, a, b].as_flattened().iter().fold(0f64, |most, value| most.max(value.abs()));
    (remoteness(Space::Plane, p, closest), magnitude * 1e-14)
}

/// Samples the edge, and narrows down on every dip.
fn gap_on_globe(p: Point, a: Point, b: Point) -> f64 {
    let count = 2 + ((a[0] - b[0]).abs() + (a[1] - b[1]).abs()) as usize / 4;
    let gap = |sample: f64| remoteness(Space::Geo, p, along(a, b, sample / count as f64));
    let samples: Vec<f64> = (0..=count).map(|sample| gap(sample as f64)).collect();
    let mut least = f64::INFINITY;
    for (index, &sample) in samples.iter().enumerate() {
        let (before, after) = (index.saturating_sub(1), count.min(index + 1));
        if sample <= samples[before] && sample <= samples[after] {
            let (mut low, mut high) = (before as f64, after as f64);
            for _ in 0..48 {
                let (one, other) = (low + (high - low) * 0.45, low + (high - low) * 0.55);
                if gap(one) < gap(other) { high = other } else { low = one }
            }
            least = least.min(sample).min(gap(low));
        }
    }
    least
}
