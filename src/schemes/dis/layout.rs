//! How space is cut into cells, and which shard owns each. Answers never depend on it.
//!
//! Cells are stacked in *layers*. Layer 0 holds every object. For each set of attribute names that many filters
//! pin to a value, there is one more layer for each combination of values. It holds the objects that have those
//! values, and the queries that ask for them, so a report meets only queries that can match it.

use crate::dssp::{Message, PartitionKey, ShardSet, shard_of};
use crate::geometry::{Point, Rect};
use crate::model::{Attrs, Filter, Id, Value};
use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};
use std::{ops::RangeInclusive, sync::Arc};

/// A cell's side is this many bits of a [`GridPoint`], which is also the greatest depth of its tree.
pub(super) const CELL_BITS: u32 = 24;
/// Grid points within this bound are exact as `f64`. The outermost stand for all that lies beyond.
const EDGE: i64 = 1 << 51;
/// The powers of two that a cell's side may be.
pub(super) const EXPONENTS: RangeInclusive<i32> = -60..=400;
/// Sets of names are told apart by the top bits of a layer.
const SET_SHIFT: u32 = 29;
pub(super) const MAX_SETS: usize = 7;
/// A filter that allows more combinations of values stays in layer 0.
const MAX_LAYERS_OF_FILTER: usize = 64;

pub(super) type Layer = u32;
pub(super) type Layers = SmallVec<[Layer; 4]>;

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

    /// The same in every build and process.
    #[inline]
    fn stable_hash(self) -> u32 {
        let place = (u64::from(self.x as u32) << 32 | u64::from(self.y as u32)) ^ u64::from(self.layer) << 16;
        let mixed = place.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32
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
    fn new(exponent: Option<i32>) -> Grid {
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
    pub fn bounds(&self, corner: GridPoint, bits: u32) -> Rect {
        if self.scale == 0.0 {
            return Rect::EVERYWHERE;
        }
        // A tiny negative coordinate scales to zero.
        let low = |point: i64| if point <= -EDGE { f64::NEG_INFINITY } else { point as f64 * self.unit - 1e-190 };
        let high = |point: i64| if point >= EDGE { f64::INFINITY } else { point as f64 * self.unit };
        Rect::new(low(corner.x), low(corner.y), high(corner.x + (1 << bits)), high(corner.y + (1 << bits)))
    }
}

/// Attribute names that have layers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LayerNames {
    /// Sorted.
    pub names: Vec<Id>,
    /// Its layers are sparser than layer 0, so their cells are doubled this many times.
    pub coarser: i32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Layout {
    /// When this changes, everything is filed anew.
    pub version: u64,
    pub exponent: Option<i32>,
    pub sets: Vec<LayerNames>,
    /// Whether cells list their objects. Only a query that begins, ends or moves needs that.
    pub lists_objects: bool,
    grids: [Grid; MAX_SETS + 1],
    /// Whether an object's id, and not its cell, picks its shard.
    by_object: bool,
    shards: usize,
}

impl Message for Arc<Layout> {
    const STREAM: &'static str = "layout";
}

impl Layout {
    /// What holds before any record has been seen.
    pub fn initial(keys: &[(&str, PartitionKey)], shards: usize) -> Layout {
        let (grids, by_object) = ([Grid::new(None); MAX_SETS + 1], keys.contains(&("cell", PartitionKey::OBJECT)));
        Layout { version: 0, exponent: None, sets: Vec::new(), lists_objects: true, grids, by_object, shards }
    }

    pub fn next(&self, exponent: Option<i32>, sets: Vec<LayerNames>, lists_objects: bool) -> Layout {
        let coarser = |index: usize| index.checked_sub(1).and_then(|set| sets.get(set)).map_or(0, |set| set.coarser);
        let grid = |index| Grid::new(exponent.map(|exponent| (exponent + coarser(index)).min(*EXPONENTS.end())));
        Layout { version: self.version + 1, exponent, grids: std::array::from_fn(grid), sets, lists_objects, ..*self }
    }

    #[inline]
    pub fn grid(&self, layer: Layer) -> &Grid {
        &self.grids[(layer >> SET_SHIFT) as usize]
    }

    /// The shard that holds an object.
    #[inline(always)]
    pub fn shard_of_object(&self, layer: Layer, id: &Id, at: Point) -> usize {
        if self.by_object {
            return shard_of(id.key(), self.shards);
        }
        self.shard_of_cell(self.grid(layer).point(at).cell(layer))
    }

    /// The shard that holds both positions, if they lie in one cell and that decides it.
    #[inline(always)]
    pub fn common_shard(&self, layer: Layer, from: Point, to: Point) -> Option<usize> {
        self.common_shard_of_points(layer, [self.grid(layer).point(from), self.grid(layer).point(to)])
    }

    /// The shard that holds all of a box, if it lies in one cell and that decides it.
    #[inline(always)]
    pub fn common_shard_of_box(&self, layer: Layer, rect: &Rect) -> Option<usize> {
        self.common_shard_of_points(layer, self.grid(layer).corners(rect))
    }

    #[inline(always)]
    fn common_shard_of_points(&self, layer: Layer, [one, other]: [GridPoint; 2]) -> Option<usize> {
        (one.shares_square(other, CELL_BITS) && !self.by_object).then(|| self.shard_of_cell(one.cell(layer)))
    }

    #[inline]
    fn shard_of_cell(&self, cell: CellKey) -> usize {
        shard_of(cell.stable_hash(), self.shards)
    }

    /// The shards that may hold an object within `rect`.
    #[inline]
    pub fn shards_near(&self, layers: &[Layer], rect: &Rect) -> ShardSet {
        let mut shards = ShardSet::default();
        for cell_range in layers.iter().filter_map(|&layer| self.grid(layer).cell_range(layer, rect)) {
            if self.by_object || self.shards == 1 || cell_range.count() > 4 * self.shards as u64 {
                return ShardSet::all(self.shards);
            }
            cell_range.for_each(|cell| shards = shards.with(ShardSet::one(self.shard_of_cell(cell))));
        }
        shards
    }

    /// For each set of names, the layer of an object, if it has all of them.
    pub fn layers_of_object(&self, attrs: &Attrs) -> impl Iterator<Item = Option<Layer>> {
        self.sets.iter().enumerate().map(|(index, set)| {
            let hash = set.names.iter().try_fold(0, |hash, name| Some(mix(hash, attrs.get(name)?)))?;
            Some(layer(index, hash))
        })
    }

    /// Layers that hold every object that matches, and none of them twice.
    #[inline]
    pub fn layers_of_filter(&self, filter: &Filter) -> Layers {
        if filter.is_empty() {
            return smallvec![0];
        }
        let fitting = self
            .sets
            .iter()
            .enumerate()
            .filter_map(|(index, set)| Some((index, set, combinations(filter, &set.names)?)));
        let Some((index, _, hashes)) = fitting.max_by_key(|(_, set, _)| set.coarser) else { return smallvec![0] };
        let mut layers: Layers = hashes.into_iter().map(|hash| layer(index, hash)).collect();
        layers.sort_unstable();
        layers.dedup();
        layers
    }
}

/// A hash for each combination of values that a filter allows for `names`, if it pins them all to few enough.
pub(super) fn combinations(filter: &Filter, names: &[Id]) -> Option<SmallVec<[u64; 2]>> {
    names.iter().try_fold(smallvec![0], |hashes: SmallVec<[u64; 2]>, name| {
        let (_, values) = filter.pinned().find(|(pinned, _)| *pinned == name)?;
        let extended = hashes.iter().flat_map(|&hash| values.iter().map(move |value| mix(hash, value)));
        (hashes.len() * values.len() <= MAX_LAYERS_OF_FILTER).then(|| extended.collect())
    })
}

fn mix(hash: u64, value: &Value) -> u64 {
    let mixed = (hash.rotate_left(23) ^ value.stable_hash()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Values whose hashes collide share a layer. That costs only time, since filters are still checked.
fn layer(set: usize, hash: u64) -> Layer {
    (set as u32 + 1) << SET_SHIFT | (hash >> (64 - SET_SHIFT)) as u32
}
