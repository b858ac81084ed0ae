//! A union of polygons, rectangles, circles and corridors, with a margin, on either side of the antimeridian.

use super::containment::rect_cover;
use super::segment::{box_of, edge_meets_rect, is_near_edge};
use super::{Corridor, Cover, Disc, Level, Point, Polygon, Rect, Space};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};
use std::sync::Arc;

/// An entry of the R-tree: the bounds of a placed piece, and its index.
type PieceEntry = GeomWithData<Rectangle<[f64; 2]>, usize>;

/// Up to this many pieces are scanned; more get an R-tree.
const FEW_PIECES: usize = 8;

/// One of the simple shapes that an area is the union of.
#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Rect(Rect),
    Polygon(Arc<Polygon>),
    /// A circle carries its own margin.
    Disc(Disc),
    /// So does a corridor.
    Corridor(Arc<Corridor>),
}

/// A piece on one side of the antimeridian. One that crosses it is placed twice.
#[derive(Debug)]
struct PlacedPiece {
    bounds: Rect,
    /// The degrees to add to a position's longitude before it is tested against the piece.
    lon_shift: f64,
    piece: Piece,
}

#[derive(Debug)]
pub(crate) struct Area {
    /// The whole area, in the common case of one polygon with no margin that is clear of the antimeridian.
    sole_polygon: Option<Arc<Polygon>>,
    placed: Vec<PlacedPiece>,
    tree: Option<Box<RTree<PieceEntry>>>,
    margin: f64,
    space: Space,
    bounds: Rect,
}

impl Area {
    pub fn new(space: Space, pieces: Vec<Piece>, margin: f64) -> Area {
        let (world, lon_shifts): (Rect, &[f64]) = match space {
            Space::Geo => (Rect::new(-180.0, -90.0, 180.0, 90.0), &[0.0, 360.0, -360.0]),
            Space::Plane => (Rect::EVERYWHERE, &[0.0]),
        };
        let mut placed = Vec::with_capacity(pieces.len());
        for piece in pieces {
            let (own, lon_shifts) = match &piece {
                Piece::Rect(rect) => (space.surroundings(rect, margin), lon_shifts),
                Piece::Polygon(polygon) => (space.surroundings(&polygon.bounds(), margin), lon_shifts),
                Piece::Disc(disc) => (disc.bounds(), &lon_shifts[..1]),
                Piece::Corridor(corridor) => (corridor.bounds(), lon_shifts),
            };
            for &lon_shift in lon_shifts {
                let bounds = own.shifted(-lon_shift).grown(lon_shift.abs() * 1e-14, 0.0);
                if bounds.intersects(&world) {
                    placed.push(PlacedPiece { bounds, lon_shift, piece: piece.clone() });
                }
            }
        }
        let to_tree_entry = |(index, entry): (usize, &PlacedPiece)| {
            GeomWithData::new(Rectangle::from_aabb(envelope(&entry.bounds)), index)
        };
        let tree = (placed.len() > FEW_PIECES)
            .then(|| Box::new(RTree::bulk_load(placed.iter().enumerate().map(to_tree_entry).collect())));
        let bounds = placed.iter().fold(Rect::EMPTY, |all, entry| all.union(&entry.bounds));
        let sole_polygon = match &placed[..] {
            [PlacedPiece { piece: Piece::Polygon(polygon), lon_shift: 0.0, .. }] if margin == 0.0 => {
                Some(polygon.clone())
            }
            _ => None,
        };
        Area { sole_polygon, placed, tree, margin, space, bounds }
    }

    pub fn bounds(&self) -> Rect {
        self.bounds
    }

    /// The greatest verdict of the pieces near `rect`, or `least` if there are none.
    #[inline]
    fn max_over_pieces<T: Ord>(&self, rect: &Rect, least: T, verdict: impl Fn(&PlacedPiece) -> T) -> T {
        let best = |best: T, entry: &PlacedPiece| {
            if entry.bounds.intersects(rect) { best.max(verdict(entry)) } else { best }
        };
        match &self.tree {
            None => self.placed.iter().fold(least, best),
            Some(tree) => {
                tree.locate_in_envelope_intersecting(envelope(rect)).map(|hit| &self.placed[hit.data]).fold(least, best)
            }
        }
    }

    #[inline]
    pub fn level(&self, p: Point) -> Level {
        match &self.sole_polygon {
            Some(polygon) if polygon.contains(p) => Level::In,
            Some(_) => Level::Out,
            None => self.level_of_pieces(p),
        }
    }

    #[inline(always)]
    pub(super) fn sole_polygon(&self) -> Option<&Polygon> {
        self.sole_polygon.as_deref()
    }

    fn level_of_pieces(&self, p: Point) -> Level {
        if !p.is_somewhere() {
            return Level::Out;
        }
        self.max_over_pieces(&Rect::at(p), Level::Out, |entry| {
            let p = Point::new(p.x + entry.lon_shift, p.y);
            match &entry.piece {
                Piece::Disc(disc) => disc.level(p),
                Piece::Corridor(corridor) => corridor.level(p),
                Piece::Rect(rect) if rect.contains(p) => Level::In,
                Piece::Polygon(polygon) if polygon.contains(p) => Level::In,
                piece if self.margin > 0.0 && self.is_near(piece, p) => Level::Margin,
                _ => Level::Out,
            }
        })
    }

    fn is_near(&self, piece: &Piece, p: Point) -> bool {
        let near = |edge: [Point; 2]| is_near_edge(self.space, p, edge, self.margin);
        let around = self.space.surroundings(&Rect::at(p), self.margin);
        match piece {
            Piece::Rect(rect) => rect.intersects(&around) && rect.edges().into_iter().any(near),
            Piece::Polygon(polygon) => polygon.cover(&around) != Cover::None && polygon.edges_near(around).any(near),
            Piece::Disc(disc) => disc.level(p) != Level::Out,
            Piece::Corridor(corridor) => corridor.level(p) != Level::Out,
        }
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        self.max_over_pieces(rect, Cover::None, |entry| {
            let cover = |rect: &Rect| match &entry.piece {
                Piece::Disc(disc) => disc.cover(rect),
                Piece::Corridor(corridor) => corridor.cover(rect),
                Piece::Rect(own) => rect_cover(own, rect),
                Piece::Polygon(polygon) => polygon.cover(rect),
            };
            let rect = rect.shifted(entry.lon_shift);
            match cover(&rect) {
                Cover::None if self.margin > 0.0 => {
                    cover(&self.space.surroundings(&rect, self.margin)).min(Cover::Partial)
                }
                cover => cover,
            }
        })
    }

    /// Whether a straight line touches the area itself. Its margin does not count.
    pub(super) fn touches(&self, line: [Point; 2]) -> bool {
        self.pieces_near(box_of(line)).any(|(piece, lon_shift)| {
            let line = line.map(|end| Point::new(end.x + lon_shift, end.y));
            match piece {
                Piece::Rect(rect) => edge_meets_rect(line, rect),
                Piece::Polygon(polygon) => polygon.touches(line),
                Piece::Disc(disc) => disc.touches(line),
                Piece::Corridor(corridor) => corridor.touches(line),
            }
        })
    }

    /// The pieces that may meet a box, each with the degrees to add to a longitude for it.
    pub(super) fn pieces_near(&self, rect: Rect) -> impl Iterator<Item = (&Piece, f64)> {
        let hits = self.tree.iter().flat_map(move |tree| tree.locate_in_envelope_intersecting(envelope(&rect)));
        let placed = hits.map(|hit| &self.placed[hit.data]).chain(self.placed.iter().filter(|_| self.tree.is_none()));
        placed.filter(move |entry| entry.bounds.intersects(&rect)).map(|entry| (&entry.piece, entry.lon_shift))
    }
}

/// A box as an R-tree's envelope. It is kept finite, because the R-tree multiplies side lengths.
pub(crate) fn envelope(rect: &Rect) -> AABB<[f64; 2]> {
    let corner = |p: Point| [p.x, p.y].map(|value| value.clamp(-1e150, 1e150));
    AABB::from_corners(corner(rect.min), corner(rect.max))
}
