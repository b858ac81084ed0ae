//! Which parts of a straight line lie in a shape.
//!
//! The line is cut wherever it may cross a boundary, and [`Shape::level`] then decides each part by its middle. So a
//! needless cut does no harm, and the answer agrees with that for single positions.

use super::motion::shares_in_ball;
use super::segment::box_of;
use super::{Disc, Level, Motion, Piece, Point, Polygon, Rect, Shape, Space};

/// Cuts that are closer than this share of the line are one. A line through a vertex meets both of its edges there.
const LEAST_SHARE: f64 = 1e-10;
/// On the globe the edge of a circle is found to this many metres.
const CIRCLE_TOLERANCE: f64 = 0.001;
/// A crossing within this share of a line's end, or at an angle below this, is left to [`Shape::level`] to judge.
const DOUBTFUL: f64 = 1e-5;

/// How a line meets an edge.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Crossing {
    /// It clearly passes from one side to the other, at this share of its length.
    Clean(f64),
    /// It touches the edge or runs along it, from one share to another. Those may lie beyond its ends.
    Doubtful([f64; 2]),
}

/// The two edges at a vertex agree on which side of the line that lies, so rounding cannot let a line slip between them.
#[inline(always)]
pub(super) fn crossing([a, b]: [Point; 2], edge: [Point; 2]) -> Option<Crossing> {
    let (dx, dy, [c, d]) = (b.x - a.x, b.y - a.y, edge.map(|end| Point::new(end.x - a.x, end.y - a.y)));
    let sides = [dx * c.y - dy * c.x, dx * d.y - dy * d.x];
    if sides[0] * sides[1] > 0.0 {
        return None;
    }
    let (turn, ex, ey) = (sides[1] - sides[0], d.x - c.x, d.y - c.y);
    if turn.abs() <= DOUBTFUL * (dx.abs() + dy.abs()) * (ex.abs() + ey.abs()) {
        let share = (c.x * ey - c.y * ex) / turn;
        let along = [c, d].map(|end| (end.x * dx + end.y * dy) / (dx * dx + dy * dy));
        return Some(Crossing::Doubtful(if sides[0] * sides[1] < 0.0 { [share; 2] } else { along }));
    }
    match (c.x * ey - c.y * ex) / turn {
        share if !(-DOUBTFUL..=1.0 + DOUBTFUL).contains(&share) => None,
        share if (DOUBTFUL..=1.0 - DOUBTFUL).contains(&share) && sides[0] * sides[1] < 0.0 => {
            Some(Crossing::Clean(share))
        }
        share => Some(Crossing::Doubtful([share; 2])),
    }
}

/// The way between two positions, in parts that each have one level in some shape. It is first cut, and then settled.
#[derive(Clone, Default)]
pub(crate) struct Passage {
    /// Each part's level, with the share of the way at which it ends.
    pub parts: Vec<(f64, Level)>,
    /// Whether a cut may lie where the level does not change, or one may be missing at an end.
    has_doubts: bool,
}

impl Passage {
    #[inline]
    pub fn clear(&mut self) {
        self.parts.clear();
        self.has_doubts = false;
    }

    /// Whether the level is the same all the way.
    #[inline]
    pub fn is_uncut(&self) -> bool {
        self.parts.is_empty() && !self.has_doubts
    }

    fn cut(&mut self, share: f64) {
        if LEAST_SHARE < share && share < 1.0 - LEAST_SHARE {
            self.parts.push((share, Level::Out));
        }
    }

    /// Cuts it at one of the shape's [straight edges](Shape::has_straight_edges).
    #[inline]
    pub fn cut_at(&mut self, crossing: Crossing) {
        match crossing {
            Crossing::Clean(share) => self.cut(share),
            Crossing::Doubtful(shares) => {
                self.has_doubts = true;
                shares.into_iter().for_each(|share| self.cut(share));
            }
        }
    }

    /// Cuts it wherever it may cross the boundary of a shape, or of its margin.
    pub fn cut_by(&mut self, shape: &Shape, space: Space, leg: [Point; 2]) {
        self.has_doubts = true;
        let mut cut = |share| self.cut(share);
        let (line, beyond_antimeridian) = space.way_between(leg[0], leg[1]);
        if leg[0] != leg[1] {
            shape.find_cuts(space, line, &mut cut);
        }
        if let Some(beyond) = beyond_antimeridian {
            shape.find_cuts(space, beyond, &mut cut);
            cut((180f64.copysign(line[0].x) - line[0].x) / (line[1].x - line[0].x));
        }
    }

    /// Gives each part its level. `before` is the one with which the way to its start has ended.
    #[inline]
    pub fn settle(&mut self, shape: &Shape, space: Space, leg: [Point; 2], before: Level) {
        let cuts = self.parts.len();
        if cuts > 1 {
            self.parts.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            self.parts.dedup_by(|later, earlier| later.0 - earlier.0 < LEAST_SHARE);
        }
        // One polygon is filled even-odd, so each clean crossing leads into it or out of it.
        let alternates = !self.has_doubts && self.parts.len() == cuts && shape.polygon().is_some();
        self.parts.push((1.0, Level::Out));
        let (mut low, mut is_in) = (0.0, before == Level::In);
        for (high, level) in &mut self.parts {
            *level =
                if alternates { Level::of(is_in) } else { shape.level(space.along(leg, f64::midpoint(low, *high))) };
            (low, is_in) = (*high, !is_in);
        }
    }
}

impl Shape {
    /// Whether it is only polygons, with no margin and clear of the antimeridian.
    pub fn has_straight_edges(&self) -> bool {
        matches!(self, Shape::Area(area) if area.plain_polygons().all(|polygon| polygon.is_some()))
    }

    pub(super) fn visit_straight_edges(&self, visit: impl FnMut([Point; 2])) {
        if let Shape::Area(area) = self {
            area.plain_polygons().flatten().flat_map(Polygon::edges).for_each(visit);
        }
    }

    fn find_cuts(&self, space: Space, line: [Point; 2], cut: &mut impl FnMut(f64)) {
        let area = match self {
            Shape::Disc(disc) => return cut_at_disc(space, line, disc, cut),
            Shape::Rect(rect) => return cut_at_rect(line, rect, cut),
            Shape::Area(area) => area,
        };
        let margin = area.margin();
        area.visit_pieces_along(line, |piece, line| match piece {
            Piece::Disc(disc) => cut_at_disc(space, line, disc, cut),
            Piece::Rect(rect) => {
                cut_at_rect(line, rect, cut);
                for edge in rect.edges().into_iter().filter(|_| margin > 0.0) {
                    cut_near_edge(space, line, edge, margin, cut);
                }
            }
            Piece::Polygon(polygon) if margin == 0.0 => {
                polygon.visit_edges(
                    &box_of(line),
                    |hull| hull.may_meet_line(line),
                    |edge| cut_at_edge(line, edge, cut),
                );
            }
            Piece::Polygon(polygon) => {
                let around = space.surroundings(&box_of(line), margin);
                let visit = |edge| {
                    cut_at_edge(line, edge, cut);
                    cut_near_edge(space, line, edge, margin, cut);
                };
                polygon.visit_edges(&around, |hull| hull.may_meet_rect(&around), visit);
            }
            Piece::Corridor(corridor) => corridor.visit_edges_near(line, |edge| {
                for radius in distinct(corridor.radii()) {
                    cut_near_edge(space, line, edge, radius, cut);
                }
            }),
        });
    }
}

fn distinct([radius, with_margin]: [f64; 2]) -> impl Iterator<Item = f64> {
    [radius].into_iter().chain((with_margin > radius).then_some(with_margin))
}

fn cut_at_rect([a, b]: [Point; 2], rect: &Rect, cut: &mut impl FnMut(f64)) {
    for corner in [rect.min, rect.max] {
        cut((corner.x - a.x) / (b.x - a.x));
        cut((corner.y - a.y) / (b.y - a.y));
    }
}

fn cut_at_disc(space: Space, line: [Point; 2], disc: &Disc, cut: &mut impl FnMut(f64)) {
    let (moving, center) = (Motion::new(space, line), Motion::new(space, [disc.center(); 2]));
    for radius in distinct(disc.radii()) {
        moving
            .approaches(&center, radius, CIRCLE_TOLERANCE, |approach| approach.shares.into_iter().for_each(&mut *cut));
    }
}

#[inline]
fn cut_at_edge(line: [Point; 2], edge: [Point; 2], cut: &mut impl FnMut(f64)) {
    match crossing(line, edge) {
        Some(Crossing::Clean(share)) => cut(share),
        Some(Crossing::Doubtful(shares)) => shares.into_iter().for_each(cut),
        None => {}
    }
}

/// Cuts where a line comes within a distance of an edge, and where it leaves that again.
fn cut_near_edge(space: Space, line: [Point; 2], edge: [Point; 2], distance: f64, cut: &mut impl FnMut(f64)) {
    let on_map = |within: &Rect| {
        let units = space.least_units(within);
        let flat = |p: Point| Point::new((p.x - edge[0].x) * units.x, (p.y - edge[0].y) * units.y);
        shares_in_capsule(line.map(flat), flat(edge[1]), distance)
    };
    // The first map makes no distance too long, so it misses nothing. Each later one is true where the cut lies.
    let Some(shares) = on_map(&box_of(line).clipped(&space.surroundings(&box_of(edge), distance))) else { return };
    for (end, mut share) in shares.into_iter().enumerate() {
        for _ in 0..if space == Space::Geo { 2 } else { 0 } {
            let latitude = line[0].y + share * (line[1].y - line[0].y);
            share = on_map(&Rect::at(Point::new(0.0, latitude))).map_or(share, |shares| shares[end]);
        }
        cut(share);
    }
}

/// The shares between which a line is within a radius of the edge from the origin to `end`. That region is two discs
/// and the rectangle between them, and is convex.
fn shares_in_capsule(line: [Point; 2], end: Point, radius: f64) -> Option<[f64; 2]> {
    let in_disc = |center: Point| shares_in_ball(line.map(|p| [p.x - center.x, p.y - center.y, 0.0]), radius);
    let in_band = |[from, to]: [f64; 2], low: f64, high: f64| {
        if from == to {
            return (low <= from && from <= high).then_some([0.0, 1.0]);
        }
        let [one, other] = [low, high].map(|side| (side - from) / (to - from));
        Some([one.min(other).max(0.0), one.max(other).min(1.0)])
    };
    let length = end.x.hypot(end.y);
    let in_rectangle = || {
        let along = in_band(line.map(|p| (p.x * end.x + p.y * end.y) / length), 0.0, length)?;
        let across = in_band(line.map(|p| (p.x * end.y - p.y * end.x) / length), -radius, radius)?;
        Some([along[0].max(across[0]), along[1].min(across[1])]).filter(|[low, high]| length > 0.0 && low < high)
    };
    let parts = [in_disc(Point::new(0.0, 0.0)), in_disc(end), in_rectangle()];
    parts.into_iter().flatten().reduce(|all, part| [all[0].min(part[0]), all[1].max(part[1])])
}
