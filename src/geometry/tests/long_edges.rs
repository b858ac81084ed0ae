//! The trees of edges and of pieces against brute force, on polygons whose edges are many and long.

use super::super::edge_tree::EdgeTree;
use super::super::hull::Stroke;
use super::super::hull_tree::HullTree;
use super::super::segment::{edges_meet, is_near_edge, scaled_distance};
use super::*;
use crate::geometry::segment::box_of;
use std::cell::Cell;

const SIMPLE_KINDS: u64 = 5;
const KINDS: u64 = 8;

/// A ring within 8 units of the origin. The first kinds do not cross themselves.
fn ring(kind: u64, count: usize, rng: &mut Rng) -> Vec<[f64; 2]> {
    let polar = |radius: f64, turns: f64| [radius * (turns * TAU).cos(), radius * (turns * TAU).sin()];
    let vertex = |index: usize| {
        let (share, is_odd) = (index as f64 / count as f64, index % 2 == 1);
        match kind {
            // A star, and one with spikes of every length.
            0 => polar(if is_odd { 8.0 } else { 0.01 }, share),
            1 => polar(0.01 + 7.9 * rng.f64(), share),
            // A comb with level teeth.
            2 if index == 0 || index == count - 1 => [-8.0, 16.0 * share - 8.0],
            2 => [if index % 4 < 2 { -7.0 } else { 8.0 }, 16.0 * (index.div_ceil(2) * 2) as f64 / count as f64 - 8.0],
            // A spiral, out and back.
            3 if 2 * index < count => polar(0.1 + 15.0 * share, 0.05 + index as f64 / 4.0),
            3 => polar(0.1 + 15.0 * (1.0 - share + 1.0 / count as f64), 0.05 + (count - 1 - index) as f64 / 4.0),
            // A fan of diagonal slivers.
            4 if is_odd => [8.0 * share, 8.0 - 8.0 * share],
            4 => [share - 8.0, -7.0 - share],
            // A star whose edges cross.
            5 => polar(8.0, index as f64 * 0.450_1),
            // Tangles. The one on a lattice is full of level, collinear, repeated and empty edges.
            6 => [(); 2].map(|()| f64::from(rng.i8(-3..=3))),
            _ => [(); 2].map(|()| rng.f64() * 16.0 - 8.0),
        }
    };
    (0..count).map(vertex).collect()
}

impl Scene {
    fn scaled(&self, ring: &[[f64; 2]]) -> Vec<[f64; 2]> {
        let highest = if self.space == Space::Geo { 90.0 } else { f64::MAX };
        let scaled = |&[x, y]: &[f64; 2]| {
            [self.origin.x + x * self.unit, (self.origin.y + y * self.unit).clamp(-highest, highest)]
        };
        ring.iter().map(scaled).collect()
    }

    /// Often on a vertex or an edge, level with a vertex, or one float beside any of those.
    fn beside(&mut self, edges: &[[Point; 2]]) -> Point {
        let ([a, b], other) = (edges[self.rng.usize(..edges.len())], self.vertex());
        let middle = Point::new(a.x.midpoint(b.x), a.y.midpoint(b.y));
        let Point { x, y } = [a, middle, Point::new(other.x, a.y), other][self.rng.usize(..4)];
        Point::new(if x == 0.0 { x } else { [x, x, x.next_up(), x.next_down()][self.rng.usize(..4)] }, y)
    }
}

#[test]
fn a_tree_casts_a_ray_as_all_its_edges_do() {
    for (seed, mut scene) in scenes(480) {
        let ring = ring(seed / 2 % KINDS, [4, 16, 32, 200][scene.rng.usize(..4)], &mut scene.rng);
        let rings = [scene.scaled(&ring), scene.rings().remove(0)];
        let all: Vec<[Point; 2]> = edges(&rings).collect();
        let firsts: Vec<u32> = (0..all.len() as u32).map(|edge| 2 * edge).collect();
        let tree = EdgeTree::new(all.as_flattened(), &firsts);
        for _ in 0..40 {
            let p = scene.beside(&all);
            assert_eq!(tree.cast_ray(all.as_flattened(), p).unwrap_or(true), fills(&rings, p), "seed {seed}: {p:?}");
        }
    }
}

/// Compares every test of the union of some polygons with what their edges say, and counts the levels that it meets.
fn check(seed: u64, scene: &mut Scene, parts: &[Vec<Vec<[f64; 2]>>], seen: &mut [u32; 3]) {
    let (space, margin) = (scene.space, scene.length() / 8.0);
    let pieces = parts.iter().map(|rings| Piece::Polygon(Arc::new(Polygon::new(rings)))).collect();
    let shape = Shape::Area(Arc::new(Area::new(space, pieces, margin)));
    let all: Vec<[Point; 2]> = parts.iter().flat_map(|rings| edges(rings)).collect();
    let shifts: &[f64] = if space == Space::Geo { &[0.0, 360.0, -360.0] } else { &[0.0] };
    let turns = |p: Point| shifts.iter().map(move |shift| Point::new(p.x + shift, p.y));
    let holds = |p: Point| turns(p).any(|p| parts.iter().any(|rings| fills(rings, p)));
    for _ in 0..16 {
        let [p, q] = [scene.beside(&all), scene.vertex()].map(|p| scene.placed(p));
        let is_near = |p: Point| {
            let around = space.surroundings(&Rect::at(p), margin);
            all.iter().any(|&edge| box_of(edge).intersects(&around) && is_near_edge(space, p, edge, margin))
        };
        let level = match holds(p) {
            true => Level::In,
            false if margin > 0.0 && turns(p).any(is_near) => Level::Margin,
            false => Level::Out,
        };
        assert_eq!(shape.level(p), level, "seed {seed}: {p:?}");
        seen[level as usize] += 1;

        let share = [1.0, 0.1, 0.001][scene.rng.usize(..3)];
        let line = [p, Point::new(p.x + share * (q.x - p.x), p.y + share * (q.y - p.y))];
        let meets = |(a, b)| all.iter().any(|&edge| edges_meet(edge, [a, b]));
        let touches = level == Level::In || turns(line[0]).zip(turns(line[1])).any(meets);
        assert_eq!(shape.touches(line), touches, "seed {seed}: {line:?}");

        let cell = box_of(line);
        let is_cut = shifts.iter().any(|&shift| all.iter().any(|&edge| edge_meets_rect(edge, &cell.shifted(shift))));
        match shape.cover_closely(&cell) {
            Cover::None => assert!(!is_cut && level != Level::In, "seed {seed}: {cell:?}"),
            Cover::Partial => assert!(is_cut || parts.len() > 1, "seed {seed}: {cell:?}"),
            Cover::Full => assert!(holds(scene.inside(&cell)), "seed {seed}: {cell:?}"),
        }
        assert!(shape.cover(&cell) != Cover::None || level == Level::Out, "seed {seed}: {cell:?}");

        if space == Space::Plane {
            let gap = all.iter().map(|&edge| scaled_distance(p, edge, Point::new(1.0, 1.0))).fold(f64::MAX, f64::min);
            let slack = 1e-6 * gap + 1e-12 * (p.x.abs() + p.y.abs() + scene.unit);
            assert!((gap - slack..=gap).contains(&shape.clearance(space, p, f64::MAX)), "seed {seed}: {p:?}");
        }
    }
}

#[test]
fn a_polygon_of_long_edges_answers_as_they_do() {
    let mut seen = [0; 3];
    for (seed, mut scene) in scenes(64) {
        let ring = ring(seed / 2 % KINDS, if seed / 2 % KINDS == 2 { 8400 } else { 2400 }, &mut scene.rng);
        let rings = vec![scene.scaled(&ring), scene.rings().remove(0)];
        check(seed, &mut scene, &[rings], &mut seen);
    }
    assert!(seen.iter().all(|&count| count > 50), "{seen:?}");
}

#[test]
fn a_polygon_of_many_short_edges_answers_as_they_do() {
    for (seed, mut scene) in scenes(4) {
        let circle = (0..9000).map(|index| (f64::from(index) * TAU / 9000.0).sin_cos());
        let ring: Vec<[f64; 2]> = circle.map(|(sin, cos)| [4.0 * cos, 4.0 * sin]).collect();
        let rings = vec![scene.scaled(&ring)];
        check(seed, &mut scene, &[rings], &mut [0; 3]);
    }
}

#[test]
fn an_area_of_many_slivers_answers_as_they_do() {
    let mut seen = [0; 3];
    for (seed, mut scene) in scenes(160) {
        let ring = ring(seed / 2 % KINDS, 180, &mut scene.rng);
        let parts: Vec<_> = ring.chunks(3).map(|corners| vec![scene.scaled(corners)]).collect();
        check(seed, &mut scene, &parts, &mut seen);
    }
    assert!(seen.iter().all(|&count| count > 100), "{seen:?}");
}

#[test]
fn hulls_lose_no_edge_at_the_ends_of_the_range_of_floats() {
    let mut rng = Rng::with_seed(1);
    for unit in [1e-320, 1e-200, 1e200, f64::MAX / 8.0] {
        let rings = [ring(7, 200, &mut rng).into_iter().map(|vertex| vertex.map(|value| value * unit)).collect()];
        let all: Vec<[Point; 2]> = edges(&rings).collect();
        let tree = HullTree::new((0..).zip(all.iter().copied().map(Stroke::of_edge)), 8);
        for (id, &[a, _]) in (0..).zip(&all) {
            let far = all[rng.usize(..all.len())][0];
            assert!(tree.search(|hull| hull.is_right_of(a).is_none()).any(|found| found == id), "{a:?}");
            assert!(tree.search(|hull| hull.may_meet_rect(&box_of([far, a]))).any(|found| found == id), "{a:?}");
            assert!(tree.search(|hull| hull.may_meet_line([far, a])).any(|found| found == id), "{a:?}");
            let units = Point::new(1.0, 1.0);
            assert!(tree.search(|hull| hull.least_distance(a, units) == 0.0).any(|found| found == id), "{a:?}");
        }
    }
}

#[test]
fn a_point_lies_in_few_hulls_of_a_simple_polygon() {
    let mut rng = Rng::with_seed(1);
    for kind in 0..SIMPLE_KINDS {
        let rings = [ring(kind, 10_000, &mut rng)];
        let tree = HullTree::new((0..).zip(edges(&rings).map(Stroke::of_edge)), 16);
        for spread in [8.0, 0.05] {
            let read = Cell::new(0);
            for _ in 0..200 {
                let p = Point::from([(); 2].map(|()| (rng.f64() * 2.0 - 1.0) * spread));
                let may_hold = |hull: &hull::Hull| {
                    read.set(read.get() + 1);
                    hull.is_right_of(p).is_none()
                };
                let edges = tree.search(may_hold).count();
                read.set(read.get() + edges);
            }
            assert!(read.get() < 200 * 150, "kind {kind}: {} hulls and edges a point", read.get() / 200);
        }
    }
}
