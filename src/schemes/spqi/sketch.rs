//! Simplified outlines on a grid of whole numbers, and the stubs that stand for them in a catalogue.
//!
//! Each stretch of the true boundary lies within one grid unit of the edge that replaces it. So a position that is
//! further than that from every edge is on the same side of both. Nearer than that, it is in doubt.

use crate::geometry::{Point, Rect, Space};
use crate::model::{Query, Rings, VarintReader, put_signed, put_unsigned};

/// The half-width of the band of doubt in grid units, with some room for rounding.
const BAND: f64 = 1.01;
/// The grid is made coarser until an outline takes no more bytes than this.
const MAX_BYTES: usize = 4096;
/// A shape spans at least this many units, however wide the tolerance, unless it then takes too many bytes.
const LEAST_UNITS: f64 = 256.0;
/// Coordinates in units stay below this, so that their differences are exact enough.
const MOST_UNITS: f64 = (1u64 << 40) as f64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Side {
    Inside,
    Outside,
    InDoubt,
}

impl Side {
    pub fn of(is_inside: bool) -> Side {
        if is_inside { Side::Inside } else { Side::Outside }
    }
}

/// FNV-1a. It is part of the protocol, and so must never change.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The exponent of the greatest power of two that is at most `unit`, but is not too fine for these bounds.
fn grid_exponent(unit: f64, bounds: &Rect) -> i32 {
    let furthest =
        [bounds.min.x, bounds.min.y, bounds.max.x, bounds.max.y].map(f64::abs).into_iter().fold(0.0, f64::max);
    unit.max(furthest / MOST_UNITS).log2().floor().clamp(-1000.0, 1000.0) as i32
}

fn read_unit(reader: &mut VarintReader) -> Option<f64> {
    Some(2f64.powi(reader.signed().filter(|exponent| exponent.abs() <= 1000)? as i32))
}

fn longer_side(rect: &Rect) -> f64 {
    (rect.max.x - rect.min.x).max(rect.max.y - rect.min.y)
}

fn squared_distance([x, y]: [f64; 2], a: [f64; 2], b: [f64; 2]) -> f64 {
    let ([dx, dy], [px, py]) = ([b[0] - a[0], b[1] - a[1]], [x - a[0], y - a[1]]);
    let along = if a == b { 0.0 } else { ((px * dx + py * dy) / (dx * dx + dy * dy)).clamp(0.0, 1.0) };
    (px - along * dx).powi(2) + (py - along * dy).powi(2)
}

/// The algorithm of Douglas and Peucker, measured against the rounded vertices. The ring's last edge is implied.
fn simplify(ring: &[[f64; 2]], unit: f64) -> Vec<[i64; 2]> {
    let scaled: Vec<[f64; 2]> = ring.iter().chain(ring.first()).map(|vertex| vertex.map(|c| c / unit)).collect();
    let rounded = |index: usize| scaled[index].map(f64::round);
    let mut kept = Vec::new();
    let mut stretches = vec![(0, ring.len())];
    while let Some((first, last)) = stretches.pop() {
        let offsets =
            (first + 1..last).map(|index| (squared_distance(scaled[index], rounded(first), rounded(last)), index));
        match offsets.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((offset, furthest)) if offset > 1.0 => stretches.extend([(furthest, last), (first, furthest)]),
            _ => kept.push(rounded(first).map(|c| c as i64)),
        }
    }
    kept
}

fn encode(polygons: &[Rings], exponent: i32) -> Vec<u8> {
    let (mut bytes, mut last) = (Vec::new(), [0; 2]);
    put_signed(exponent.into(), &mut bytes);
    for rings in polygons {
        for ring in rings.iter().filter(|ring| !ring.is_empty()) {
            let vertices = simplify(ring, 2f64.powi(exponent));
            put_unsigned(vertices.len() as u64, &mut bytes);
            for vertex in vertices {
                put_signed(vertex[0] - last[0], &mut bytes);
                put_signed(vertex[1] - last[1], &mut bytes);
                last = vertex;
            }
        }
        bytes.push(0);
    }
    bytes
}

/// False if the shape has other parts than polygons.
fn collect_polygons(query: &Query, polygons: &mut Vec<Rings>) -> bool {
    match (&query.geometry, &query.union) {
        (Some(own), _) => {
            polygons.extend_from_slice(own);
            true
        }
        (_, Some(parts)) => parts.iter().all(|part| collect_polygons(part, polygons)),
        _ => false,
    }
}

/// The simplified outline of a fence of polygons. `tolerance` is in units of distance.
pub(super) fn sketch_of(query: &Query, space: Space, tolerance: f64) -> Option<Vec<u8>> {
    let mut polygons = Vec::new();
    if !collect_polygons(query, &mut polygons) {
        return None;
    }
    let bounds_of = |polygons: &[Rings]| {
        polygons.iter().flatten().flatten().fold(Rect::EMPTY, |bounds, &vertex| bounds.union(&Rect::at(vertex.into())))
    };
    let size = longer_side(&bounds_of(&polygons));
    // The part of a polygon past the antimeridian holds the positions on the other side of it.
    for index in 0..if space == Space::Geo { polygons.len() } else { 0 } {
        let Rect { min, max } = bounds_of(&polygons[index..=index]);
        for shift in [-720.0, -360.0, 360.0, 720.0] {
            if min.x + shift < 180.0 && max.x + shift > -180.0 {
                let shifted = |ring: &Vec<[f64; 2]>| ring.iter().map(|&[x, y]| [x + shift, y]).collect();
                polygons.push(polygons[index].iter().map(shifted).collect());
            }
        }
    }
    let finest = grid_exponent((tolerance / space.unit()).min(size / LEAST_UNITS), &bounds_of(&polygons));
    let mut sketches = (finest..finest + 24).map(|exponent| encode(&polygons, exponent));
    sketches.find(|bytes| bytes.len() <= MAX_BYTES)
}

/// Which side of an outline a position is on. It reads the bytes as they are, so a device needs no more than their room.
pub(super) fn side_of(sketch: &[u8], at: Point) -> Side {
    read_side(VarintReader(sketch), at).unwrap_or(Side::InDoubt)
}

fn read_side(mut reader: VarintReader, at: Point) -> Option<Side> {
    let unit = read_unit(&mut reader)?;
    let [x, y] = [at.x / unit, at.y / unit];
    let (mut side, mut vertex) = (Side::Outside, [0.0; 2]);
    let (mut is_inside, mut is_near) = (false, false);
    while !reader.is_empty() {
        let count = reader.unsigned()?;
        if count == 0 {
            // One polygon that surely holds it settles their union.
            if is_near {
                side = Side::InDoubt;
            } else if is_inside {
                return Some(Side::Inside);
            }
            (is_inside, is_near) = (false, false);
            continue;
        }
        let mut visit_edge = |a: [f64; 2], b: [f64; 2]| {
            is_near |= squared_distance([x, y], a, b) <= BAND * BAND;
            is_inside ^= (a[1] > y) != (b[1] > y) && x < a[0] + (y - a[1]) / (b[1] - a[1]) * (b[0] - a[0]);
        };
        let mut first = vertex;
        for index in 0..count {
            let next = [vertex[0] + reader.signed()? as f64, vertex[1] + reader.signed()? as f64];
            if index == 0 {
                first = next;
            } else {
                visit_edge(vertex, next);
            }
            vertex = next;
        }
        visit_edge(vertex, first);
    }
    Some(side)
}

/// What a device knows of a fence before it has its outline.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Stub {
    pub bounds: Rect,
    /// The bytes of the outline, or 0 if there is none to be had.
    pub size: usize,
    /// The low bits of the outline's digest.
    pub tag: u32,
}

impl Stub {
    /// The box is rounded outwards, to a grid on which its sides take a byte each.
    pub fn encode(bounds: &Rect, sketch: &[u8]) -> Vec<u8> {
        let exponent = grid_exponent(longer_side(bounds) / 60.0, bounds);
        let unit = 2f64.powi(exponent);
        let mut bytes = Vec::new();
        put_signed(exponent.into(), &mut bytes);
        for (low, high) in [(bounds.min.x, bounds.max.x), (bounds.min.y, bounds.max.y)] {
            let (low, high) = ((low / unit).floor() as i64, (high / unit).ceil() as i64);
            put_signed(low, &mut bytes);
            put_unsigned(high.abs_diff(low), &mut bytes);
        }
        put_unsigned(sketch.len() as u64, &mut bytes);
        bytes.extend((digest(sketch) as u32).to_be_bytes());
        bytes
    }

    /// Whether an outline's first vertex has a y within this box. Its x may lie past the antimeridian.
    pub fn fits(&self, sketch: &[u8]) -> bool {
        let mut reader = VarintReader(sketch);
        let mut first_y = || {
            let unit = read_unit(&mut reader)?;
            while reader.unsigned()? == 0 {}
            reader.signed()?;
            Some((reader.signed()? as f64 * unit, unit))
        };
        first_y().is_some_and(|(y, unit)| (self.bounds.min.y - unit..=self.bounds.max.y + unit).contains(&y))
    }

    pub fn decode(reader: &mut VarintReader) -> Option<Stub> {
        let unit = read_unit(reader)?;
        let mut range = || {
            let low = reader.signed()? as f64;
            Some([low * unit, (low + reader.unsigned()? as f64) * unit])
        };
        let ([west, east], [south, north]) = (range()?, range()?);
        let (size, tag) = (reader.unsigned()?.try_into().ok()?, u32::from_be_bytes(reader.bytes()?));
        Some(Stub { bounds: Rect::new(west, south, east, north), size, tag })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{CompiledQuery, Id};

    #[test]
    fn an_outline_never_contradicts_its_shape_and_is_seldom_in_doubt() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut doubts, mut insides) = (0, 0);
        for round in 0..200 {
            let (space, center, size) =
                [(Space::Geo, 13.4, 0.01), (Space::Geo, 179.9, 3.0), (Space::Plane, 1e9, 40.0)][round % 3];
            let mut ring = |radius: f64| -> Vec<[f64; 2]> {
                let (count, roughness) = (rng.u32(3..400), rng.f64().powi(4));
                let vertex = |index| {
                    let (angle, reach) =
                        (f64::from(index) * 6.3 / f64::from(count), radius * (1.0 - roughness * rng.f64()));
                    [center + reach * angle.cos(), 50.0 + reach * angle.sin()]
                };
                (0..count).map(vertex).collect()
            };
            let polygons = vec![vec![ring(size), ring(size / 2.0)], vec![ring(size / 4.0)]];
            let vertices: Vec<[f64; 2]> = polygons.iter().flatten().flatten().copied().collect();
            let query = Query { geometry: Some(polygons), ..Query::default() };
            let sketch = sketch_of(&query, space, 2.0).unwrap();
            let compiled = CompiledQuery::new(Id::new("a"), query, space).unwrap();
            let shape = compiled.fence().unwrap();
            let stub = Stub::decode(&mut VarintReader(&Stub::encode(&shape.bounds(), &sketch))).unwrap();
            assert!(stub.bounds.encloses(&shape.bounds()) && stub.size == sketch.len() && stub.size <= MAX_BYTES);
            for probe in 0..400 {
                // Every other one is very near the boundary.
                let spread = if probe % 2 == 0 { size } else { size * rng.f64().powi(8) / 50.0 };
                let [x, y] = vertices[rng.usize(..vertices.len())].map(|c| c + spread * (rng.f64() - 0.5));
                let at = space.position(x, y).unwrap();
                match side_of(&sketch, at) {
                    Side::InDoubt => doubts += usize::from(probe % 2 == 0),
                    side => assert_eq!(side, Side::of(shape.holds(at)), "round {round}, at {at:?}"),
                }
                insides += usize::from(shape.holds(at));
            }
        }
        assert!(doubts < 4000 && insides > 10_000, "{doubts} in doubt, {insides} inside");
    }
}
