//! A union of polygons, rectangles and circles, with a margin, on either side of the antimeridian.

use super::rim::near_edge;
use super::shape::rect_cover;
use super::{Cover, Disc, Level, Point, Polygon, Rect, Space};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};
use std::sync::Arc;

/// The bounds of a part, and its index.
type PartBox = GeomWithData<Rectangle<[f64; 2]>, usize>;

/// Up to this many parts are scanned; more get an R-tree.
const FEW_PARTS: usize = 8;

#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Rect(Rect),
    Polygon(Arc<Polygon>),
    /// A circle carries its own margin.
    Disc(Disc),
}

/// A piece as positions meet it once `turn` degrees are added to their longitude.
#[derive(Debug)]
struct Part {
    bounds: Rect,
    turn: f64,
    piece: Piece,
}

#[derive(Debug)]
pub(crate) struct Area {
    /// The whole of it, in the common case of one polygon with no margin that is clear of the antimeridian.
    plain: Option<Arc<Polygon>>,
    parts: Vec<Part>,
    tree: Option<Box<RTree<PartBox>>>,
    margin: f64,
    space: Space,
    bounds: Rect,
}

impl Area {
    pub fn new(space: Space, pieces: Vec<Piece>, margin: f64) -> Area {
        let (world, turns): (Rect, &[f64]) = match space {
            Space::Geo => (Rect::new(-180.0, -90.0, 180.0, 90.0), &[0.0, 360.0, -360.0]),
            Space::Plane => (Rect::EVERYWHERE, &[0.0]),
        };
        let mut parts = Vec::with_capacity(pieces.len());
        for piece in pieces {
            let (own, turns) = match &piece {
                Piece::Rect(rect) => (space.surroundings(rect, margin), turns),
                Piece::Polygon(polygon) => (space.surroundings(&polygon.bounds(), margin), turns),
                Piece::Disc(disc) => (disc.bounds(), &turns[..1]),
            };
            for &turn in turns {
                let bounds = own.shifted(-turn).grown(turn.abs() * 1e-14, 0.0);
                if bounds.intersects(&world) {
                    parts.push(Part { bounds, turn, piece: piece.clone() });
                }
            }
        }
        let entry =
            |(index, part): (usize, &Part)| GeomWithData::new(Rectangle::from_aabb(envelope(&part.bounds)), index);
        let tree = (parts.len() > FEW_PARTS)
            .then(|| Box::new(RTree::bulk_load(parts.iter().enumerate().map(entry).collect())));
        let bounds = parts.iter().fold(Rect::EMPTY, |all, part| all.union(&part.bounds));
        let plain = match &parts[..] {
            [Part { piece: Piece::Polygon(polygon), turn: 0.0, .. }] if margin == 0.0 => Some(polygon.clone()),
            _ => None,
        };
        Area { plain, parts, tree, margin, space, bounds }
    }

    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    /// The greatest verdict of the parts near `rect`.
    #[inline]
    fn best<T: Ord>(&self, rect: &Rect, least: T, verdict: impl Fn(&Part) -> T) -> T {
        let best = |best: T, part: &Part| if part.bounds.intersects(rect) { best.max(verdict(part)) } else { best };
        match &self.tree {
            None => self.parts.iter().fold(least, best),
            Some(tree) => {
                tree.locate_in_envelope_intersecting(envelope(rect)).map(|hit| &self.parts[hit.data]).fold(least, best)
            }
        }
    }

    #[inline]
    pub fn level(&self, p: Point) -> Level {
        match &self.plain {
            Some(polygon) if polygon.contains(p) => Level::In,
            Some(_) => Level::Out,
            None => self.level_of_parts(p),
        }
    }

    #[inline(always)]
    pub(super) fn plain(&self) -> Option<&Polygon> {
        self.plain.as_deref()
    }

    fn level_of_parts(&self, p: Point) -> Level {
        if !p.is_somewhere() {
            return Level::Out;
        }
        self.best(&Rect::at(p), Level::Out, |part| {
            let p = Point::new(p.x + part.turn, p.y);
            match &part.piece {
                Piece::Disc(disc) => disc.level(p),
                Piece::Rect(rect) if rect.contains(p) => Level::In,
                Piece::Polygon(polygon) if polygon.contains(p) => Level::In,
                piece if self.margin > 0.0 && self.is_near(piece, p) => Level::Rim,
                _ => Level::Out,
            }
        })
    }

    fn is_near(&self, piece: &Piece, p: Point) -> bool {
        let near = |edge: [Point; 2]| near_edge(self.space, p, edge, self.margin);
        let around = self.space.surroundings(&Rect::at(p), self.margin);
        match piece {
            Piece::Rect(rect) => rect.intersects(&around) && rect.edges().into_iter().any(near),
            Piece::Polygon(polygon) => polygon.cover(&around) != Cover::None && polygon.edges_near(around).any(near),
            Piece::Disc(disc) => disc.level(p) != Level::Out,
        }
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        self.best(rect, Cover::None, |part| {
            let cover = |rect: &Rect| match &part.piece {
                Piece::Disc(disc) => disc.cover(rect),
                Piece::Rect(own) => rect_cover(own, rect),
                Piece::Polygon(polygon) => polygon.cover(rect),
            };
            let rect = rect.shifted(part.turn);
            match cover(&rect) {
                Cover::None if self.margin > 0.0 => {
                    cover(&self.space.surroundings(&rect, self.margin)).min(Cover::Partial)
                }
                plain => plain,
            }
        })
    }
}

impl Area {
    /// The pieces that may meet a box, each with the degrees to add to a longitude for it.
    pub(super) fn pieces_near(&self, rect: Rect) -> impl Iterator<Item = (&Piece, f64)> {
        let hits = self.tree.iter().flat_map(move |tree| tree.locate_in_envelope_intersecting(envelope(&rect)));
        let parts = hits.map(|hit| &self.parts[hit.data]).chain(self.parts.iter().filter(|_| self.tree.is_none()));
        parts.filter(move |part| part.bounds.intersects(&rect)).map(|part| (&part.piece, part.turn))
    }
}

/// Kept finite, because the R-tree multiplies side lengths.
pub(crate) fn envelope(rect: &Rect) -> AABB<[f64; 2]> {
    let corner = |p: Point| [p.x, p.y].map(|value| value.clamp(-1e150, 1e150));
    AABB::from_corners(corner(rect.min), corner(rect.max))
}
