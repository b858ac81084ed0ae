//! Square cells, and positions in whole units of them.

use crate::geometry::{Point, Rect};
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// A cell's side is this many bits of a [`GridPoint`], which is also the greatest depth of its tree.
pub(super) const CELL_BITS: u32 = 24;
/// Grid points within this bound are exact as `f64`. The outermost stand for all that lies beyond.
const EDGE: i64 = 1 << 51;
/// The low sides of [`Grid::bounds`] lie this much below their square, since a tiny negative coordinate scales to zero.
pub(super) const UNDERFLOW_ALLOWANCE: f64 = 1e-190;
/// The powers of two that a cell's side may be.
pub(super) const EXPONENTS: RangeInclusive<i32> = -60..=400;

/// Cells are stacked in layers, each of which holds the objects that match some filter.
pub(super) type Layer = u32;

/// The sides of a layer's cells and tiles, as powers of two. A tile is no larger than a cell.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Scale {
    pub cell: i32,
    pub tile: i32,
}

/// A position in whole units of a [`Grid`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct GridPoint {
    pub x: i64,
    pub y: i64,
}

impl GridPoint {
    #[inline]
    pub fn cell(self, layer: Layer) -> CellKey {
        CellKey { layer, x: (self.x >> CELL_BITS) as i32, y: (self.y >> CELL_BITS) as i32 }
    }

    /// The least corner of the square around it whose side is `bits` bits.
    #[inline]
    pub fn corner(self, bits: u32) -> GridPoint {
        GridPoint { x: self.x >> bits << bits, y: self.y >> bits << bits }
    }

    /// Whether both lie in one square whose side is `bits` bits.
    #[inline]
    pub fn shares_square(self, other: GridPoint, bits: u32) -> bool {
        (self.x ^ other.x | self.y ^ other.y) >> bits == 0
    }

    /// Which quarter it is in, of a square whose half side is `bits` bits.
    #[inline]
    pub fn quadrant(self, bits: u32) -> u32 {
        (self.x >> bits & 1 | (self.y >> bits & 1) << 1) as u32
    }

    /// The least corner of one such quarter, given that of the square.
    #[inline]
    pub fn of_quadrant(self, quadrant: u32, bits: u32) -> GridPoint {
        GridPoint { x: self.x + (i64::from(quadrant & 1) << bits), y: self.y + (i64::from(quadrant >> 1) << bits) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct CellKey {
    pub layer: Layer,
    pub x: i32,
    pub y: i32,
}

/// It is hashed as one word, which takes one multiplication.
impl std::hash::Hash for CellKey {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from(self.layer) << 64 | u128::from(self.x as u32) << 32 | u128::from(self.y as u32));
    }
}

impl CellKey {
    #[inline]
    pub fn corner(self) -> GridPoint {
        GridPoint { x: i64::from(self.x) << CELL_BITS, y: i64::from(self.y) << CELL_BITS }
    }
}

/// A box of cells of one layer, both corners included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct CellRange {
    pub min: CellKey,
    pub max: CellKey,
}

impl CellRange {
    #[inline]
    pub fn count(&self) -> u64 {
        (self.max.x - self.min.x + 1) as u64 * (self.max.y - self.min.y + 1) as u64
    }

    #[inline]
    pub fn contains(&self, cell: CellKey) -> bool {
        (self.min.x..=self.max.x).contains(&cell.x) && (self.min.y..=self.max.y).contains(&cell.y)
    }

    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(CellKey)) {
        for y in self.min.y..self.max.y + 1 {
            for x in self.min.x..self.max.x + 1 {
                visit(CellKey { layer: self.min.layer, x, y });
            }
        }
    }
}

/// Square cells whose side is a power of two, so that scaling a coordinate never rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Grid {
    scale: f64,
    unit: f64,
}

impl Grid {
    /// With no exponent, one cell is the whole space.
    pub fn new(exponent: Option<i32>) -> Grid {
        let unit = exponent.map_or(f64::INFINITY, |exponent| 2f64.powi(exponent - CELL_BITS as i32));
        Grid { scale: 1.0 / unit, unit }
    }

    pub fn cell_side(&self) -> f64 {
        self.unit * f64::from(1 << CELL_BITS)
    }

    #[inline(always)]
    pub fn point(&self, p: Point) -> GridPoint {
        let floor = |coordinate: f64| {
            // Adding this leaves the nearest whole number in the low bits, at less cost than a cast or `floor`.
            const ROUNDER: f64 = (3i64 << 51) as f64;
            let scaled = (coordinate * self.scale).clamp(-EDGE as f64, (EDGE - 1) as f64);
            let rounded = scaled + ROUNDER;
            (rounded.to_bits() as i64).wrapping_sub(ROUNDER.to_bits() as i64) - i64::from(rounded - ROUNDER > scaled)
        };
        GridPoint { x: floor(p.x), y: floor(p.y) }
    }

    /// The corners of a box, whose sides may be infinite. With a single cell the scale is zero, and they would scale to NaN.
    #[inline]
    pub fn corners(&self, rect: &Rect) -> [GridPoint; 2] {
        if self.scale == 0.0 { [GridPoint { x: 0, y: 0 }; 2] } else { [self.point(rect.min), self.point(rect.max)] }
    }

    /// The cells that a box meets; `None` if it is empty.
    #[inline]
    pub fn cell_range(&self, layer: Layer, rect: &Rect) -> Option<CellRange> {
        if rect.is_empty() {
            return None;
        }
        let [min, max] = self.corners(rect);
        Some(CellRange { min: min.cell(layer), max: max.cell(layer) })
    }

    /// A box around every position whose grid point lies in the square at `corner` with a side of `bits` bits.
    #[inline]
    pub fn bounds(&self, corner: GridPoint, bits: u32) -> Rect {
        if self.scale == 0.0 {
            return Rect::EVERYWHERE;
        }
        let low = |point: i64| {
            if point <= -EDGE { f64::NEG_INFINITY } else { point as f64 * self.unit - UNDERFLOW_ALLOWANCE }
        };
        let high = |point: i64| if point >= EDGE { f64::INFINITY } else { point as f64 * self.unit };
        Rect::new(low(corner.x), low(corner.y), high(corner.x + (1 << bits)), high(corner.y + (1 << bits)))
    }
}
