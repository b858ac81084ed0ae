//! A union of polygons, rectangles, circles and corridors, with a margin, on either side of the antimeridian.

use super::containment::rect_cover;
use super::hull::{Hull, Stroke};
use super::hull_tree::HullTree;
use super::segment::{box_of, edge_meets_rect, is_near_edge};
use super::{Corridor, Cover, Disc, Level, Point, Polygon, Rect, Space};
use std::sync::Arc;

/// Up to this many pieces are scanned; more get a tree, with as many in a leaf.
const FEW_PIECES: usize = 8;
/// A box that this many pieces cover in part is taken to be covered in part, though one more might cover it all.
const MANY_PIECES: usize = 32;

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

impl PlacedPiece {
    /// A stroke that holds the piece and its margin.
    fn stroke(&self) -> Stroke {
        if let Piece::Polygon(polygon) = &self.piece
            && let Some(stroke) = polygon.stroke()
        {
            let (inner, outer) = (polygon.bounds().shifted(-self.lon_shift), self.bounds);
            let dx = (inner.min.x - outer.min.x).max(outer.max.x - inner.max.x);
            let dy = (inner.min.y - outer.min.y).max(outer.max.y - inner.max.y);
            return stroke.shifted(-self.lon_shift).grown(dx, dy);
        }
        Stroke::of_rect(&self.bounds)
    }
}

#[derive(Debug)]
pub(crate) struct Area {
    /// The whole area, in the common case of one polygon with no margin that is clear of the antimeridian.
    sole_polygon: Option<Arc<Polygon>>,
    placed: Vec<PlacedPiece>,
    tree: Option<Box<HullTree>>,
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
        let strokes = (0..).zip(placed.iter().map(PlacedPiece::stroke));
        let tree = (placed.len() > FEW_PIECES).then(|| Box::new(HullTree::new(strokes, FEW_PIECES)));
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

    /// Whether a piece passes a test, which only those can that meet `rect` and lie in hulls that pass `may_meet`.
    #[inline]
    fn any_piece(
        &self,
        rect: &Rect,
        may_meet: impl Fn(&Hull) -> bool,
        mut test: impl FnMut(&PlacedPiece) -> bool,
    ) -> bool {
        let test = |entry: &PlacedPiece| entry.bounds.intersects(rect) && test(entry);
        match &self.tree {
            None => self.placed.iter().any(test),
            Some(tree) => tree.search(may_meet).map(|index| &self.placed[index as usize]).any(test),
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
        let mut level = Level::Out;
        let holds = |entry: &PlacedPiece| {
            let p = Point::new(p.x + entry.lon_shift, p.y);
            level = level.max(match &entry.piece {
                Piece::Disc(disc) => disc.level(p),
                Piece::Corridor(corridor) => corridor.level(p),
                Piece::Rect(rect) if rect.contains(p) => Level::In,
                Piece::Polygon(polygon) if polygon.contains(p) => Level::In,
                piece if self.margin > 0.0 && level == Level::Out && self.is_near(piece, p) => Level::Margin,
                _ => Level::Out,
            });
            level == Level::In
        };
        self.any_piece(&Rect::at(p), |hull| hull.is_right_of(p).is_none(), holds);
        level
    }

    fn is_near(&self, piece: &Piece, p: Point) -> bool {
        let near = |edge: [Point; 2]| is_near_edge(self.space, p, edge, self.margin);
        let around = self.space.surroundings(&Rect::at(p), self.margin);
        match piece {
            Piece::Rect(rect) => rect.intersects(&around) && rect.edges().into_iter().any(near),
            Piece::Polygon(polygon) => polygon.has_edge_near(self.space, p, self.margin, &around),
            Piece::Disc(disc) => disc.level(p) != Level::Out,
            Piece::Corridor(corridor) => corridor.level(p) != Level::Out,
        }
    }

    /// The greatest cover that a piece gives a box, or `Partial` if many give that.
    #[inline]
    pub(super) fn greatest_cover(&self, rect: &Rect, cover: impl Fn(&Piece, Rect) -> Cover) -> Cover {
        let (mut greatest, mut partial) = (Cover::None, 0);
        let settles = |entry: &PlacedPiece| {
            let cover = cover(&entry.piece, rect.shifted(entry.lon_shift));
            greatest = greatest.max(cover);
            partial += usize::from(cover == Cover::Partial);
            cover == Cover::Full || partial == MANY_PIECES
        };
        self.any_piece(rect, |hull| hull.may_meet_rect(rect), settles);
        greatest
    }

    pub fn cover(&self, rect: &Rect) -> Cover {
        self.greatest_cover(rect, |piece, rect| {
            let cover = |rect: &Rect| match piece {
                Piece::Disc(disc) => disc.cover(rect),
                Piece::Corridor(corridor) => corridor.cover(rect),
                Piece::Rect(own) => rect_cover(own, rect),
                Piece::Polygon(polygon) => polygon.cover(rect),
            };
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
        let touches = |entry: &PlacedPiece| {
            let line = line.map(|end| Point::new(end.x + entry.lon_shift, end.y));
            match &entry.piece {
                Piece::Rect(rect) => edge_meets_rect(line, rect),
                Piece::Polygon(polygon) => polygon.touches(line),
                Piece::Disc(disc) => disc.touches(line),
                Piece::Corridor(corridor) => corridor.touches(line),
            }
        };
        self.any_piece(&box_of(line), |hull| hull.may_meet_line(line), touches)
    }

    /// Visits the pieces that a straight line may meet, with the line as each is to be tested against it.
    pub(super) fn visit_pieces_along(&self, line: [Point; 2], mut visit: impl FnMut(&Piece, [Point; 2])) {
        let visits = |entry: &PlacedPiece| {
            visit(&entry.piece, line.map(|end| Point::new(end.x + entry.lon_shift, end.y)));
            false
        };
        self.any_piece(&box_of(line), |hull| hull.may_meet_line(line), visits);
    }

    /// Each piece, if it is a polygon that has no margin and is tested where it lies.
    pub(super) fn plain_polygons(&self) -> impl Iterator<Item = Option<&Polygon>> {
        self.placed.iter().map(|entry| match &entry.piece {
            Piece::Polygon(polygon) if entry.lon_shift == 0.0 && self.margin == 0.0 => Some(&**polygon),
            _ => None,
        })
    }

    pub(super) fn margin(&self) -> f64 {
        self.margin
    }

    /// The least distance from `p` to a piece that meets `near`, or `limit` if that is less.
    ///
    /// `distance` gets a piece, the degrees to add to a longitude for it, and the least distance so far. It must not
    /// measure with smaller units of x and y than `units`.
    pub(super) fn nearest_piece(
        &self,
        p: Point,
        units: Point,
        near: &Rect,
        limit: f64,
        distance: impl Fn(&Piece, f64, f64) -> f64,
    ) -> f64 {
        let nearer = |least: f64, entry: &PlacedPiece| {
            if entry.bounds.intersects(near) {
                least.min(distance(&entry.piece, entry.lon_shift, least))
            } else {
                least
            }
        };
        match &self.tree {
            None => self.placed.iter().fold(limit, nearer),
            Some(tree) => tree.nearest(p, units, limit, |least, index| nearer(least, &self.placed[index as usize])),
        }
    }
}
