//! All that lies within a radius of a line: the corridor of a route, or the rim of a buffered polygon.
//!
//! The line is halved again and again, as in Ballard's strip tree. Each run of edges is known to stay within some
//! deviation of its chord, so the distance to the chord decides most positions. A sparse grid lists the runs near each
//! of its cells, which spares a position the upper levels.

use super::segment::{are_near, box_of, closest_point, edges_meet, is_near_edge};
use super::space::EARTH_RADIUS;
use super::{Cover, Level, Point, Rect, Space};
use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};

/// A line with fewer edges needs no grid.
const FEW_EDGES: usize = 8;
/// A cell that would list more runs lists the whole line instead.
const MOST_RUNS_IN_CELL: usize = 16;
/// On the globe, a flat map serves while it stretches distances by no more than this.
const TOLERATED_STRETCH: f64 = 1.004;

/// The edges from one vertex to a later one.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Run {
    first: u32,
    last: u32,
}

impl Run {
    fn is_one_edge(self) -> bool {
        self.last - self.first == 1
    }

    /// No two runs of the tree have the same middle.
    fn middle(self) -> u32 {
        self.first.midpoint(self.last)
    }

    fn halves(self) -> [Run; 2] {
        [Run { last: self.middle(), ..self }, Run { first: self.middle(), ..self }]
    }
}

/// A flat map of some latitudes. A true distance within the corridor's reach is at least the one on the map, and at
/// most `stretch` times that.
#[derive(Clone, Copy)]
struct FlatMap {
    x_unit: f64,
    y_unit: f64,
    stretch: f64,
}

impl FlatMap {
    #[inline]
    fn distance(&self, p: Point, edge: [Point; 2]) -> f64 {
        let [a, b] = edge.map(|end| Point::new((end.x - p.x) * self.x_unit, (end.y - p.y) * self.y_unit));
        let closest = closest_point(Point::new(0.0, 0.0), a, b);
        (closest.x * closest.x + closest.y * closest.y).sqrt()
    }

    fn distance_between(&self, one: [Point; 2], other: [Point; 2]) -> f64 {
        if edges_meet(one, other) {
            return 0.0;
        }
        let from_one = self.distance(one[0], other).min(self.distance(one[1], other));
        from_one.min(self.distance(other[0], one)).min(self.distance(other[1], one))
    }
}

#[derive(Debug)]
struct RunGrid {
    origin: Point,
    cell_size: Point,
    cells: HashMap<[i32; 2], SmallVec<[Run; 4]>>,
}

impl RunGrid {
    #[inline]
    fn cell_of(&self, p: Point) -> [i32; 2] {
        [((p.x - self.origin.x) / self.cell_size.x) as i32, ((p.y - self.origin.y) / self.cell_size.y) as i32]
    }

    fn list(&mut self, run: Run, within: &Rect, whole: Run) {
        let ([left, bottom], [right, top]) = (self.cell_of(within.min), self.cell_of(within.max));
        for y in bottom..=top {
            for x in left..=right {
                let runs = self.cells.entry([x, y]).or_default();
                if runs.len() == MOST_RUNS_IN_CELL {
                    *runs = smallvec![whole];
                } else if runs.last() != Some(&run) && runs.last() != Some(&whole) {
                    runs.push(run);
                }
            }
        }
    }
}

/// A corridor and its margin.
#[derive(Debug)]
pub(crate) struct Corridor {
    space: Space,
    radius: f64,
    /// The radius and the margin together.
    reach: f64,
    /// More than any rounding error, in units of the coordinates.
    slack: f64,
    bounds: Rect,
    vertices: Vec<Point>,
    /// How far each run strays from its chord, in units of the coordinates. It is filed under the run's middle.
    deviations: Vec<f64>,
    grid: Option<RunGrid>,
}

impl Corridor {
    /// The line must have two vertices or more.
    pub fn new(space: Space, vertices: Vec<Point>, radius: f64, margin: f64) -> Corridor {
        let reach = radius + margin;
        let own_bounds = vertices.iter().fold(Rect::EMPTY, |all, &vertex| all.union(&Rect::at(vertex)));
        let bounds = space.surroundings(&own_bounds, reach);
        let (x, y) = bounds.greatest_offsets(Point::new(0.0, 0.0));
        let slack = 1e-14 * x.max(y) + if space == Space::Geo { 1e-11 } else { 1e-150 };
        let deviations = vec![0.0; vertices.len()];
        let mut corridor = Corridor { space, radius, reach, slack, bounds, vertices, deviations, grid: None };
        corridor.measure_deviations(corridor.whole());
        if corridor.vertices.len() > FEW_EDGES {
            corridor.grid = Some(corridor.build_grid(&own_bounds));
        }
        corridor
    }

    fn measure_deviations(&mut self, run: Run) {
        if run.is_one_edge() {
            return;
        }
        let (chord, as_given) = (self.chord(run), FlatMap { x_unit: 1.0, y_unit: 1.0, stretch: 1.0 });
        let inner = &self.vertices[run.first as usize + 1..run.last as usize];
        let furthest = inner.iter().map(|&vertex| as_given.distance(vertex, chord)).fold(0.0, f64::max);
        self.deviations[run.middle() as usize] = furthest;
        for half in run.halves() {
            self.measure_deviations(half);
        }
    }

    /// The cells are as large as the reach and as the usual run, so that their number follows that of the runs.
    fn build_grid(&self, own_bounds: &Rect) -> RunGrid {
        let mut runs = Vec::new();
        self.collect_straight_runs(self.whole(), &mut runs);
        let length = |[a, b]: [Point; 2]| (a.x - b.x).abs().max((a.y - b.y).abs());
        let mean_length = runs.iter().map(|&run| length(self.chord(run))).sum::<f64>() / runs.len() as f64;
        let side = |reach: f64| (2.0 * reach).max(mean_length) + 4.0 * self.slack;
        let cell_size =
            Point::new(side(self.bounds.max.x - own_bounds.max.x), side(self.bounds.max.y - own_bounds.max.y));
        let mut grid = RunGrid { origin: self.bounds.min, cell_size, cells: HashMap::new() };
        for run in runs {
            let [a, b] = self.chord(run);
            let pieces = ((b.x - a.x).abs() / cell_size.x).max((b.y - a.y).abs() / cell_size.y) as usize + 1;
            let end_of = |piece: usize| {
                let share = piece as f64 / pieces as f64;
                Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y))
            };
            let deviation = self.deviation(run);
            for piece in 0..pieces {
                let passed = box_of([end_of(piece), end_of(piece + 1)]).grown(deviation, deviation).clipped(own_bounds);
                grid.list(run, &self.space.surroundings(&passed, self.reach), self.whole());
            }
        }
        grid
    }

    /// Cuts a run into the longest ones that stray little, compared with the reach.
    fn collect_straight_runs(&self, run: Run, runs: &mut Vec<Run>) {
        if run.is_one_edge() || self.deviation(run) * self.space.unit() <= self.reach / 4.0 {
            runs.push(run);
            return;
        }
        for half in run.halves() {
            self.collect_straight_runs(half, runs);
        }
    }

    fn whole(&self) -> Run {
        Run { first: 0, last: self.vertices.len() as u32 - 1 }
    }

    #[inline]
    fn chord(&self, run: Run) -> [Point; 2] {
        [self.vertices[run.first as usize], self.vertices[run.last as usize]]
    }

    #[inline]
    fn deviation(&self, run: Run) -> f64 {
        self.slack + if run.is_one_edge() { 0.0 } else { self.deviations[run.middle() as usize] }
    }

    /// The map for the positions in a box.
    #[inline]
    fn flat_map(&self, within: &Rect) -> FlatMap {
        let unit = self.space.unit();
        if self.space == Space::Plane {
            return FlatMap { x_unit: unit, y_unit: unit, stretch: 1.0 };
        }
        // A cosine changes by no more than its angle does.
        let cosine = within.min.y.abs().max(within.max.y.abs()).min(90.0).to_radians().cos();
        let least = (cosine - self.reach / EARTH_RADIUS).max(0.0);
        let greatest = (cosine + self.reach / EARTH_RADIUS + (within.max.y - within.min.y).to_radians()).min(1.0);
        FlatMap { x_unit: unit * least, y_unit: unit, stretch: greatest / least }
    }

    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    pub fn level(&self, p: Point) -> Level {
        let whole = [self.whole()];
        let runs = match &self.grid {
            None => &whole[..],
            Some(grid) => match grid.cells.get(&grid.cell_of(p)) {
                Some(runs) => runs,
                None => return Level::Out,
            },
        };
        let map = self.flat_map(&Rect::at(p));
        let is_within = |distance| runs.iter().any(|&run| self.is_near(run, &map, p, distance));
        if is_within(self.radius) {
            Level::In
        } else if self.reach > self.radius && is_within(self.reach) {
            Level::Margin
        } else {
            Level::Out
        }
    }

    fn is_near(&self, run: Run, map: &FlatMap, p: Point, distance: f64) -> bool {
        let chord = self.chord(run);
        let (gap, deviation) = (map.distance(p, chord), self.deviation(run) * map.y_unit);
        if gap - deviation > distance {
            false
        } else if (gap + deviation) * map.stretch <= distance {
            true
        } else if !run.is_one_edge() {
            run.halves().into_iter().any(|half| self.is_near(half, map, p, distance))
        } else if self.space == Space::Geo && map.stretch <= TOLERATED_STRETCH {
            gap * map.stretch <= distance
        } else {
            is_near_edge(self.space, p, chord, distance)
        }
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        let near = rect.clipped(&self.bounds);
        if near.is_empty() {
            return Cover::None;
        }
        let map = self.flat_map(&near);
        let middle = Point::new(near.min.x.midpoint(near.max.x), near.min.y.midpoint(near.max.y));
        let (half_width, half_height) = ((near.max.x - middle.x) * map.x_unit, (near.max.y - middle.y) * map.y_unit);
        let may_be_full = near == *rect && half_width.min(half_height) <= self.radius;
        let corners = may_be_full.then(|| near.edges().map(|[corner, _]| corner));
        self.cover_by(self.whole(), &map, &BoxOnMap { middle, spread: half_width.hypot(half_height), corners })
    }

    fn cover_by(&self, run: Run, map: &FlatMap, of: &BoxOnMap) -> Cover {
        let (chord, deviation) = (self.chord(run), self.deviation(run) * map.y_unit);
        if map.distance(of.middle, chord) - deviation - of.spread > self.reach + self.slack * map.y_unit {
            return Cover::None;
        }
        // On the globe, `level` is sure to find a position inside only if it is so by more than the tolerance.
        let surely_inside = self.radius * if self.space == Space::Geo { 0.99 } else { 1.0 - 1e-9 };
        let is_inside = |&corner: &Point| (map.distance(corner, chord) + deviation) * map.stretch <= surely_inside;
        if of.corners.is_some_and(|corners| corners.iter().all(is_inside)) {
            return Cover::Full;
        }
        if run.is_one_edge() || deviation <= of.spread / 8.0 {
            return Cover::Partial;
        }
        let [one, other] = run.halves();
        match self.cover_by(one, map, of) {
            Cover::Full => Cover::Full,
            Cover::Partial if of.corners.is_none() => Cover::Partial,
            cover => cover.max(self.cover_by(other, map, of)),
        }
    }

    /// Whether a straight line comes within the radius.
    pub fn touches(&self, line: [Point; 2]) -> bool {
        let near = box_of(line).clipped(&self.bounds);
        !near.is_empty() && self.touches_run(self.whole(), &self.flat_map(&near), line)
    }

    /// The radius without and with the margin.
    pub(super) fn radii(&self) -> [f64; 2] {
        [self.radius, self.reach]
    }

    /// Visits the edges that a straight line may come within the margin of.
    pub(super) fn visit_edges_near(&self, line: [Point; 2], mut visit: impl FnMut([Point; 2])) {
        let near = box_of(line).clipped(&self.bounds);
        if near.is_empty() {
            return;
        }
        let map = self.flat_map(&near);
        let mut runs: SmallVec<[Run; 32]> = smallvec![self.whole()];
        while let Some(run) = runs.pop() {
            if map.distance_between(line, self.chord(run)) - self.deviation(run) * map.y_unit > self.reach {
                continue;
            }
            if run.is_one_edge() { visit(self.chord(run)) } else { runs.extend(run.halves()) }
        }
    }

    fn touches_run(&self, run: Run, map: &FlatMap, line: [Point; 2]) -> bool {
        let chord = self.chord(run);
        if map.distance_between(line, chord) - self.deviation(run) * map.y_unit > self.radius {
            false
        } else if run.is_one_edge() {
            are_near(self.space, line, chord, self.radius)
        } else {
            run.halves().into_iter().any(|half| self.touches_run(half, map, line))
        }
    }
}

/// A box whose cover is wanted.
struct BoxOnMap {
    middle: Point,
    /// The distance on the map from its middle to a corner.
    spread: f64,
    /// `None` if it is too large to lie within the corridor.
    corners: Option<[Point; 4]>,
}
