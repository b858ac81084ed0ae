//! Every shortcut against the exact test or brute force, on seeded shapes that favour the corners.

mod long_edges;

use super::space::EARTH_RADIUS;
use super::*;
use fastrand::Rng;
use std::{f64::consts::TAU, sync::Arc};

const WORLD: Rect = Rect::new(-180.0, -90.0, 180.0, 90.0);

/// A neighbourhood of some size, where most points lie on a lattice or one float beside it.
struct Scene {
    rng: Rng,
    space: Space,
    origin: Point,
    unit: f64,
}

fn scenes(count: u64) -> impl Iterator<Item = (u64, Scene)> {
    (0..count).map(|seed| (seed, Scene::new([Space::Plane, Space::Geo][seed as usize % 2], seed)))
}

impl Scene {
    fn new(space: Space, seed: u64) -> Scene {
        let mut rng = Rng::with_seed(seed);
        let (xs, ys, units): (&[f64], &[f64], &[f64]) = match space {
            Space::Geo => (
                &[0.0, 13.4, 179.5, 180.0, -180.0],
                &[0.0, 52.5, -75.0, 89.0, 90.0, -90.0],
                &[1e-8, 1.0 / 4096.0, 0.01, 0.25, 2.0, 11.25],
            ),
            Space::Plane => (&[0.0, 0.3, -1e9], &[0.0, 7.0, 1e15], &[1e-40, 1e-7, 0.1, 1.0, 1e40]),
        };
        let [x, y, unit] = [xs, ys, units].map(|choices| choices[rng.usize(..choices.len())]);
        Scene { rng, space, origin: Point::new(x, y), unit }
    }

    /// Its longitude may run past ±180.
    fn vertex(&mut self) -> Point {
        let on_lattice = self.rng.bool();
        let [dx, dy] = [(); 2].map(|()| self.rng.f64() * 16.0 - 8.0).map(|it| if on_lattice { it.round() } else { it });
        let (x, y) = (self.origin.x + dx * self.unit, self.origin.y + dy * self.unit);
        Point::new(x, if self.space == Space::Geo { y.clamp(-90.0, 90.0) } else { y })
    }

    fn placed(&self, Point { x, y }: Point) -> Point {
        match self.space {
            Space::Geo => Point::new(x - 360.0 * (x / 360.0).round_ties_even(), y.clamp(-90.0, 90.0)),
            Space::Plane => Point::new(x, y),
        }
    }

    fn position(&mut self) -> Point {
        let Point { x, y } = self.vertex();
        let [x, y] =
            [x, y].map(|it| if it == 0.0 { it } else { [it, it, it.next_up(), it.next_down()][self.rng.usize(..4)] });
        let anywhere = Point::new(self.rng.f64() * 360.0, self.rng.f64() * 180.0 - 90.0);
        let strays = self.space == Space::Geo && self.rng.u8(..16) == 0;
        self.placed(if strays { anywhere } else { Point::new(x, y) })
    }

    fn length(&mut self) -> f64 {
        let units = [0.0, 0.5, 1.0, 2.0, 5.0, 12.0][self.rng.usize(..6)] * self.unit;
        if self.space == Space::Geo { units.to_radians() * EARTH_RADIUS } else { units }
    }

    /// A box of positions, as a cell is.
    fn cell(&mut self) -> Rect {
        let (corner, side) = (self.position(), self.unit * [0.0, 0.05, 0.5, 1.0, 4.0][self.rng.usize(..5)]);
        let other = if self.rng.u8(..8) == 0 { self.position() } else { Point::new(corner.x + side, corner.y + side) };
        let cell = Rect::at(corner).union(&Rect::at(other));
        if self.space == Space::Geo { cell.clipped(&WORLD) } else { cell }
    }

    /// Often on a side or a corner.
    fn inside(&mut self, rect: &Rect) -> Point {
        let mut between = |low: f64, high: f64| {
            [low, high, (low + self.rng.f64() * (high - low)).min(high)][self.rng.usize(..5).min(2)]
        };
        Point::new(between(rect.min.x, rect.max.x), between(rect.min.y, rect.max.y))
    }

    fn rect(&mut self) -> Rect {
        Rect::at(self.vertex()).union(&Rect::at(self.vertex()))
    }

    /// Open rings: tangles, or stars around the origin.
    fn rings(&mut self) -> Vec<Vec<[f64; 2]>> {
        let count = self.rng.usize(1..=2);
        let ring = |_| {
            let mut ring: Vec<Point> = (0..[3, 4, 7, 60][self.rng.usize(..4)]).map(|_| self.vertex()).collect();
            if self.rng.bool() {
                let angle = |p: &Point| (p.y - self.origin.y).atan2(p.x - self.origin.x);
                ring.sort_by(|a, b| angle(a).total_cmp(&angle(b)));
            }
            ring.into_iter().map(|p| [p.x, p.y]).collect()
        };
        (0..count).map(ring).collect()
    }

    fn disc(&mut self, margin: f64) -> Disc {
        Disc::new(self.space, self.position(), self.length(), margin)
    }

    /// A tangle, or a winding route of many short edges.
    fn line(&mut self) -> Vec<Point> {
        let corners: Vec<Point> = (0..[2, 3, 12][self.rng.usize(..3)]).map(|_| self.vertex()).collect();
        let (parts, mut line) = ([1, 1, 9][self.rng.usize(..3)], vec![corners[0]]);
        for pair in corners.windows(2) {
            for part in 1..=parts {
                let (share, aside) = (f64::from(part) / f64::from(parts), self.rng.f64() * 0.2 * self.unit);
                let along = |one: f64, other: f64| if part == parts { other } else { one + share * (other - one) };
                line.push(Point::new(along(pair[0].x, pair[1].x) + aside, along(pair[0].y, pair[1].y)));
            }
        }
        line
    }

    fn shape(&mut self) -> Shape {
        let margin = if self.rng.bool() { 0.0 } else { self.length() };
        let count = match self.rng.u8(..8) {
            0..3 => return Shape::Disc(self.disc(margin)),
            3 => return Shape::Rect(self.rect()),
            4 => 10,
            _ => 1,
        };
        let piece = |_| match self.rng.u8(..4) {
            0 => Piece::Disc(self.disc(margin)),
            1 => Piece::Rect(self.rect()),
            _ => Piece::Polygon(Arc::new(Polygon::new(&self.rings()))),
        };
        let pieces = (0..count).map(piece).collect();
        Shape::Area(Arc::new(Area::new(self.space, pieces, margin)))
    }
}

fn edges(rings: &[Vec<[f64; 2]>]) -> impl Iterator<Item = [Point; 2]> {
    rings.iter().flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1))).map(|(&a, &b)| [a.into(), b.into()])
}

/// Even-odd over every edge, with no raster.
fn fills(rings: &[Vec<[f64; 2]>], p: Point) -> bool {
    let coord = |p: Point| robust::Coord { x: p.x, y: p.y };
    let side = |[a, b]: [Point; 2]| robust::orient2d(coord(a), coord(b), coord(p));
    let touches = |[a, b]: [Point; 2]| Rect::at(a).union(&Rect::at(b)).contains(p) && side([a, b]) == 0.0;
    let passes_above = |&[a, b]: &[Point; 2]| (a.x <= p.x) != (b.x <= p.x) && (side([a, b]) < 0.0) == (a.x < b.x);
    edges(rings).any(touches) || edges(rings).filter(passes_above).count() % 2 == 1
}

/// Where one gets from `from` along a great circle.
fn travel(from: Point, bearing: f64, metres: f64) -> Point {
    let ((sin_lat, cos_lat), (sin, cos)) = (from.y.to_radians().sin_cos(), (metres / EARTH_RADIUS).sin_cos());
    let (north, east) = (sin * bearing.cos(), sin * bearing.sin());
    let (outwards, up) = (cos * cos_lat - north * sin_lat, cos * sin_lat + north * cos_lat);
    Point::new(from.x + east.atan2(outwards).to_degrees(), up.atan2(outwards.hypot(east)).to_degrees())
}

fn moved(space: Space, from: Point, bearing: f64, distance: f64) -> Point {
    match space {
        Space::Geo => travel(from, bearing, distance),
        Space::Plane => Point::new(from.x + distance * bearing.sin(), from.y + distance * bearing.cos()),
    }
}

fn lanes(points: &[Point]) -> Vec<PointLanes<usize>> {
    let mut blocks = vec![PointLanes::default(); points.len().div_ceil(LANES)];
    for (index, p) in points.iter().enumerate() {
        let (block, lane) = (&mut blocks[index / LANES], index % LANES);
        (block.x[lane], block.y[lane], block.items[lane]) = (p.x, p.y, index);
    }
    blocks
}

#[test]
fn distances_on_the_globe_match_known_ones() {
    let distance = |a: [f64; 2], b: [f64; 2]| Space::Geo.distance(a.into(), b.into());
    let degree = EARTH_RADIUS * TAU / 360.0;
    assert!((distance([179.5, 0.0], [-179.5, 0.0]) - degree).abs() < 1e-6);
    assert!((distance([10.0, 89.0], [-170.0, 89.0]) - 2.0 * degree).abs() < 1e-6);
    assert!((distance([0.0, 0.0], [90.0, 45.0]) - 90.0 * degree).abs() < 1e-6);
}

#[test]
fn the_ellipses_of_a_disc_decide_as_the_measure_does() {
    let mut seen = [0; 3];
    for (seed, mut scene) in scenes(3000) {
        let (space, center, radius, margin) = (scene.space, scene.position(), scene.length(), scene.length());
        let disc = Disc::new(space, center, radius, margin);
        for _ in 0..60 {
            let off_by = 1.0 + (scene.rng.f64() - 0.5) * 10f64.powi(-scene.rng.i32(0..16));
            let reach = if scene.rng.bool() { radius } else { radius + margin };
            let near_edge = moved(space, center, f64::from(scene.rng.u8(..48)) * TAU / 48.0, reach * off_by);
            let p = if scene.rng.u8(..4) == 0 { scene.position() } else { scene.placed(near_edge) };
            let exact = match space.measure(center, p) {
                measure if measure <= space.measure_of(radius) => Level::In,
                measure if measure <= space.measure_of(radius + margin) => Level::Margin,
                _ => Level::Out,
            };
            assert_eq!(disc.level(p), exact, "seed {seed}: {p:?} and {disc:?}");
            assert!(exact == Level::Out || disc.bounds().contains(p), "seed {seed}: {p:?} and {disc:?}");
            seen[exact as usize] += 1;
        }
    }
    assert!(seen.iter().all(|&count| count > 10_000), "{seen:?}");
}

#[test]
fn the_raster_decides_as_the_edges_do() {
    let mut seen = [0; 2];
    for (seed, mut scene) in scenes(1500) {
        let rings = scene.rings();
        let polygon = Polygon::new(&rings);
        let on_edges = edges(&rings).flat_map(|[a, b]| [a, Point::new(a.x.midpoint(b.x), a.y.midpoint(b.y))]);
        for p in on_edges.chain((0..100).map(|_| scene.vertex())) {
            assert_eq!(polygon.contains(p), fills(&rings, p), "seed {seed}: {p:?} in {rings:?}");
            seen[usize::from(polygon.contains(p))] += 1;
        }
        let cell = scene.cell();
        let has_edge = edges(&rings).any(|edge| edge_meets_rect(edge, &cell));
        assert_eq!(polygon.has_edge_in(&cell), has_edge, "seed {seed}: {cell:?}");
    }
    assert!(seen.iter().all(|&count| count > 10_000), "{seen:?}");
}

#[test]
fn an_area_is_the_union_of_its_parts_on_both_sides_of_the_antimeridian() {
    let mut found_by_turning = 0;
    for (seed, mut scene) in scenes(400) {
        let parts: Vec<_> = (0..[1, 3, 12][seed as usize % 3]).map(|_| scene.rings()).collect();
        let pieces = parts.iter().map(|rings| Piece::Polygon(Arc::new(Polygon::new(rings)))).collect();
        let (area, is_geo) = (Area::new(scene.space, pieces, 0.0), scene.space == Space::Geo);
        for p in (0..60).map(|_| scene.position()) {
            let holds = |lon_shift: f64| parts.iter().any(|rings| fills(rings, Point::new(p.x + lon_shift, p.y)));
            let turned = is_geo && (holds(360.0) || holds(-360.0));
            assert_eq!(area.level(p), if holds(0.0) || turned { Level::In } else { Level::Out }, "seed {seed}: {p:?}");
            found_by_turning += usize::from(turned);
        }
    }
    assert!(found_by_turning > 100);
}

#[test]
fn bounds_and_covers_decide_only_what_level_would() {
    let mut seen = [0; 3];
    for (seed, mut scene) in scenes(1500) {
        let shape = scene.shape();
        for _ in 0..30 {
            let cell = scene.cell();
            let cover = shape.cover(&cell);
            seen[cover as usize] += 1;
            for p in (0..8).map(|_| scene.inside(&cell)) {
                let (level, next) = (shape.level(p), Point::new(cell.min.x, p.y));
                assert!(shape.may_differ(p, next) || level == shape.level(next), "seed {seed}: {p:?} and {next:?}");
                assert_eq!(shape.levels(p, next), [level, shape.level(next)], "seed {seed}: {p:?} and {next:?}");
                // Half a move has an end that is nowhere.
                assert!(shape.may_differ(Point::NOWHERE, p) || level == Level::Out, "seed {seed}: {p:?}");
                for (polygon, next) in shape.polygon().into_iter().flat_map(|it| [(it, next), (it, Point::NOWHERE)]) {
                    let mut crossed = None;
                    Polygon::crossings(&[[p, next]], |ends| (polygon, ends), |_, inside| crossed = Some(inside));
                    let levels = Some(shape.levels(p, next)).filter(|[before, after]| before != after);
                    assert_eq!(crossed.map(|inside| inside.map(Level::of)), levels, "seed {seed}: {p:?} and {next:?}");
                }
                assert!(level == Level::Out || shape.bounds().contains(p), "seed {seed}: {p:?}");
                let agrees = matches!(
                    (cover, level),
                    (Cover::Partial, _) | (Cover::None, Level::Out) | (Cover::Full, Level::In)
                );
                assert!(agrees, "seed {seed}: {cell:?} is {cover:?}, but {p:?} is {level:?}");
            }
        }
        assert_eq!(shape.level(Point::NOWHERE), Level::Out);
        assert_ne!(shape.cover(&Rect::EVERYWHERE), Cover::Full, "seed {seed}: {shape:?}");
    }
    assert!(seen.iter().all(|&count| count > 1000), "{seen:?}");
}

#[test]
fn least_and_greatest_measure_bracket_every_position_in_a_box() {
    for (seed, mut scene) in scenes(2000) {
        for _ in 0..10 {
            let (space, from, cell) = (scene.space, scene.position(), scene.cell());
            let bracket = space.least_measure(from, &cell)..=space.greatest_measure(from, &cell);
            for p in (0..8).map(|_| scene.inside(&cell)) {
                assert!(bracket.contains(&space.measure(from, p)), "seed {seed}: {from:?} to {p:?} in {cell:?}");
            }
        }
    }
}

#[test]
fn surroundings_hold_everything_within_the_distance() {
    let mut within = 0;
    for (seed, mut scene) in scenes(2000) {
        let (space, cell, distance) = (scene.space, scene.cell(), scene.length());
        let around = space.surroundings(&cell, distance);
        for _ in 0..40 {
            let from = scene.inside(&cell);
            let p = moved(space, from, f64::from(scene.rng.u8(..48)) * TAU / 48.0, distance * 0.999_999);
            if space.distance(from, p) <= distance {
                assert!(around.contains(p), "seed {seed}: {p:?} is within {distance} of {cell:?}");
                within += 1;
            }
        }
    }
    assert!(within > 40_000);
}

/// By sampling the edge ever more finely around its closest sample.
fn distance_to_edge(space: Space, p: Point, [a, b]: [Point; 2]) -> f64 {
    let at = |share: f64| space.distance(p, Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y)));
    let closest = [1.0, 1.0 / 32.0, 1.0 / 1024.0].into_iter().fold(0.5, |middle: f64, width| {
        let samples = (-32..=32).map(|step| (middle + width * f64::from(step) / 64.0).clamp(0.0, 1.0));
        samples.map(|share| (at(share), share)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
    });
    at(closest)
}

#[test]
fn a_margin_is_right_to_one_percent() {
    let mut seen = [0; 3];
    for (seed, mut scene) in scenes(600) {
        let (space, rect, margin) = (scene.space, scene.rect(), scene.length());
        if margin == 0.0 || scene.unit < scene.origin.x.abs().max(scene.origin.y.abs()) * 1e-11 {
            continue;
        }
        let triangle = vec![(0..3).map(|_| scene.vertex()).map(|p| [p.x, p.y]).collect()];
        let (piece, edges): (Piece, Vec<_>) = if scene.rng.bool() {
            (Piece::Rect(rect), rect.edges().into())
        } else {
            (Piece::Polygon(Arc::new(Polygon::new(&triangle))), edges(&triangle).collect())
        };
        let area = Area::new(space, vec![piece], margin);
        for _ in 0..30 {
            let ([a, b], share) =
                (edges[scene.rng.usize(..edges.len())], scene.rng.f64().mul_add(1.4, -0.2).clamp(0.0, 1.0));
            let on_edge = Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y));
            let p = moved(space, on_edge, scene.rng.f64() * TAU, margin * (0.97 + scene.rng.f64() / 4.0));
            let p = scene.placed(p);
            let gap = edges.iter().map(|&edge| distance_to_edge(space, p, edge)).fold(f64::INFINITY, f64::min);
            let level = area.level(p);
            assert!(level != Level::Out || gap > margin * 0.99, "seed {seed}: {p:?} is out at {gap} of {margin}");
            assert!(level != Level::Margin || gap < margin * 1.01, "seed {seed}: {p:?} stays at {gap} of {margin}");
            seen[level as usize] += 1;
        }
    }
    assert!(seen.iter().all(|&count| count > 300), "{seen:?}");
}

#[test]
fn prefilters_decide_only_what_level_would_on_every_instruction_set() {
    let (mut sure, mut ruled_out) = (0, 0);
    for (seed, mut scene) in scenes(1500) {
        let shape = scene.shape();
        let points: Vec<Point> = (0..scene.rng.usize(..=64)).map(|_| scene.position()).collect();
        let masks = Kernels::Portable.apply_prefilter(&lanes(&points), &shape.prefilter());
        assert_eq!(Kernels::detect().apply_prefilter(&lanes(&points), &shape.prefilter()), masks, "seed {seed}");
        for bit in 0..64 {
            let level = points.get(bit).map(|&p| shape.level(p));
            let (is_maybe, is_sure) = (masks.maybe >> bit & 1 == 1, masks.sure >> bit & 1 == 1);
            assert!(!is_sure || is_maybe && level == Some(Level::In), "seed {seed}, point {bit}");
            assert!(if is_maybe { level.is_some() } else { level <= Some(Level::Out) }, "seed {seed}, point {bit}");
        }
        sure += masks.sure.count_ones();
        ruled_out += points.len() as u32 - masks.maybe.count_ones();
    }
    assert!(sure > 1000 && ruled_out > 1000);
}

#[test]
fn a_moved_circle_misses_no_change_of_level_on_any_instruction_set() {
    let (mut changes, mut ruled_out) = (0, 0);
    for (seed, mut scene) in scenes(6000) {
        let (Shape::Disc(old), Shape::Disc(new)) = (scene.shape(), scene.shape()) else { continue };
        let points: Vec<Point> = (0..scene.rng.usize(..=64)).map(|_| scene.position()).collect();
        let circles = [old.ellipses(), new.ellipses()];
        let bits = Kernels::Portable.may_differ(&lanes(&points), &circles);
        assert_eq!(Kernels::detect().may_differ(&lanes(&points), &circles), bits, "seed {seed}");
        assert_eq!(bits.checked_shr(points.len() as u32).unwrap_or(0), 0, "seed {seed}: an empty lane");
        for (bit, &p) in points.iter().enumerate() {
            let (differs, is_found) = (old.level(p) != new.level(p), bits >> bit & 1 == 1);
            assert!(is_found || !differs, "seed {seed}: {p:?}");
            changes += usize::from(differs);
            ruled_out += usize::from(!is_found);
        }
    }
    assert!(changes > 1000 && ruled_out > 1000, "{changes} changes, {ruled_out} ruled out");
}

#[test]
fn stabbing_misses_no_box_on_any_instruction_set() {
    let (mut hits, mut misses) = (0, 0);
    for (seed, mut scene) in scenes(1500) {
        let rects: Vec<Rect> = (0..scene.rng.usize(1..=64)).map(|_| scene.rect()).collect();
        let mut boxes = vec![BoxLanes::EMPTY; rects.len().div_ceil(LANES)];
        for (index, rect) in rects.iter().enumerate() {
            boxes[index / LANES].set(index % LANES, index as u32, rect);
        }
        assert_eq!(boxes[0].take(0).0, 0);
        let (a, b) = (scene.position(), if scene.rng.bool() { scene.position() } else { Point::NOWHERE });
        let bits = Kernels::Portable.stab(&boxes, a, b);
        assert_eq!(Kernels::detect().stab(&boxes, a, b), bits, "seed {seed}");
        assert!(bits & 1 == 0 && bits.checked_shr(rects.len() as u32).unwrap_or(0) == 0, "seed {seed}: an empty lane");
        for (index, rect) in rects.iter().enumerate().skip(1) {
            let (holds, is_hit) = (rect.contains(a) || rect.contains(b), bits >> index & 1 == 1);
            assert!(is_hit || !holds, "seed {seed}: {a:?} or {b:?} in {rect:?}");
            hits += usize::from(holds);
            misses += usize::from(!is_hit);
        }
    }
    assert!(hits > 1000 && misses > 1000);
}

#[test]
fn finding_a_point_matches_a_scan_on_every_instruction_set() {
    for (seed, mut scene) in scenes(500) {
        let points: Vec<Point> = (0..scene.rng.usize(1..=64)).map(|_| scene.position()).collect();
        let (wanted, blocks) = (scene.rng.usize(..points.len()), lanes(&points));
        for kernels in [Kernels::Portable, Kernels::detect()] {
            let alike = points.iter().rev().fold(0, |bits, other| bits << 1 | u64::from(other.x == points[wanted].x));
            assert_eq!(kernels.at_x(&blocks, points[wanted].x), alike, "seed {seed}");
        }
    }
}

fn corridor_of(scene: &mut Scene) -> (Vec<Point>, [f64; 2], Shape) {
    let (line, radius) = (scene.line(), scene.length());
    let margin = if scene.rng.bool() { 0.0 } else { scene.length() };
    let piece = Piece::Corridor(Arc::new(Corridor::new(scene.space, line.clone(), radius, margin)));
    (line, [radius, margin], Shape::Area(Arc::new(Area::new(scene.space, vec![piece], margin))))
}

#[test]
fn a_corridor_holds_what_is_near_any_of_its_edges() {
    let mut found = [0; 3];
    for (seed, mut scene) in scenes(300) {
        let (line, [radius, margin], shape) = corridor_of(&mut scene);
        let (tolerance, least) = if scene.space == Space::Geo { (0.01, 1e-5) } else { (0.0, 0.0) };
        for _ in 0..60 {
            let (p, space) = (scene.position(), scene.space);
            let level_at = |factor: f64, more: f64| {
                let is_near = |distance: f64| {
                    let distance = distance * factor + more;
                    distance >= 0.0
                        && line.windows(2).any(|ends| segment::is_near_edge(space, p, [ends[0], ends[1]], distance))
                };
                if is_near(radius) {
                    Level::In
                } else if is_near(radius + margin) {
                    Level::Margin
                } else {
                    Level::Out
                }
            };
            let allowed = level_at(1.0 - tolerance, -least)..=level_at(1.0 + tolerance, least);
            assert!(allowed.contains(&shape.level(p)), "seed {seed}: {p:?} is {:?}, not {allowed:?}", shape.level(p));
            found[shape.level(p) as usize] += 1;
        }
    }
    assert!(found.iter().all(|&count| count > 500), "{found:?}");
}

#[test]
fn a_corridors_cover_agrees_with_its_levels() {
    let mut found = [0; 3];
    for (seed, mut scene) in scenes(400) {
        let (.., shape) = corridor_of(&mut scene);
        for _ in 0..40 {
            let cell = scene.cell();
            let cover = shape.cover(&cell);
            found[cover as usize] += 1;
            for _ in 0..if cover == Cover::Partial { 0 } else { 6 } {
                let p = scene.inside(&cell);
                assert_eq!(shape.level(p), Level::of(cover == Cover::Full), "seed {seed}: {p:?} in {cell:?}");
            }
        }
    }
    assert!(found.iter().all(|&count| count > 1_000), "{found:?}");
}

/// Sampling knows nothing of how lines are tested. It is made lenient by a smaller radius, and strict by a larger one.
#[test]
fn a_line_touches_a_corridor_if_one_of_its_points_is_within_it() {
    let mut found = [0; 2];
    for (seed, mut scene) in scenes(200) {
        let (line, radius, space) = (scene.line(), scene.length(), scene.space);
        // Where the unit is lost in the rounding of the origin, the samples would not lie on the line.
        if scene.unit < 1e-9 * scene.origin.x.abs().max(scene.origin.y.abs()) {
            continue;
        }
        let corridor = |radius| {
            let piece = Piece::Corridor(Arc::new(Corridor::new(space, line.clone(), radius, 0.0)));
            Shape::Area(Arc::new(Area::new(space, vec![piece], 0.0)))
        };
        let between_samples = 0.12 * scene.unit * space.unit();
        let [narrower, exact, wider] = [0.98 * radius, radius, 1.02 * radius + between_samples].map(corridor);
        for _ in 0..10 {
            let [a, b] = [scene.vertex(), scene.vertex()];
            let sample = |step: u32| {
                let share = f64::from(step) / 100.0;
                scene.placed(Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y)))
            };
            let (way, beyond) = space.way_between(sample(0), sample(100));
            let touches = exact.touches(way) || beyond.is_some_and(|way| exact.touches(way));
            let [must, may] = [&narrower, &wider].map(|shape| (0..=100).any(|step| shape.holds(sample(step))));
            if (a.x - b.x).abs() < 179.0 || space == Space::Plane {
                assert!(if touches { may } else { !must || radius == 0.0 }, "seed {seed}: {a:?} to {b:?}");
                found[usize::from(touches)] += 1;
            }
        }
    }
    assert!(found.iter().all(|&count| count > 200), "{found:?}");
}
