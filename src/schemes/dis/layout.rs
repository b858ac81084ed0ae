//! Where objects are filed, and which shard has each. Answers never depend on it.
//!
//! Each [layer](super::layers) is cut into *cells*, each of which has a tree, and into *tiles*, each of which belongs to one shard. The
//! tiles are fine enough to spread a dense crowd. The cells are coarse enough that a query among sparse objects meets
//! few.

use super::cells::{CELL_BITS, Grid, GridPoint, Layer, Scale};
use super::layers::{LayerSet, Layers, MAX_SETS, SetMask, layer, set_of};
use crate::dssp::{Message, PartitionKey, ShardSet, shard_of};
use crate::geometry::{Point, Rect};
use crate::model::{Attrs, Filter, Id};
use serde::{Deserialize, Serialize};
use smallvec::smallvec;
use std::sync::Arc;

/// An `each` circle is filed around its focal objects if its members are this many times as numerous, and conversely.
pub(super) const FILING_RATIO: f64 = 16.0;

/// All that GridPE chooses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Plan {
    /// The size of the cells and tiles of layer 0. With none, one cell is the whole space.
    pub scale: Option<Scale>,
    /// The sets from number 1 on.
    pub sets: Vec<LayerSet>,
    /// The sets whose moves go to the cells.
    pub in_cells: SetMask,
    /// The sets whose moves go to NearestPE.
    pub in_replicas: SetMask,
    /// Whether any query may be centred on objects, so that EntrancePE must look at each move for that.
    pub has_focals: bool,
    /// Whether the cells test the fences. Otherwise EntrancePE does.
    pub fences_in_cells: bool,
    /// Whether each shard of NearestPE has its own objects and all answers, and not the reverse.
    pub partitions_nearest: bool,
    /// How many times more numerous one side of an `each` query must be, for its circles to be filed around the other.
    pub filing_ratio: Option<f64>,
}

impl Plan {
    #[inline]
    pub fn has_replicas(&self) -> bool {
        self.in_replicas != SetMask::NONE
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Tiling {
    grid: Grid,
    /// A tile's side is this many bits of a [`GridPoint`].
    tile_bits: u32,
}

impl Tiling {
    fn new(scale: Option<Scale>) -> Tiling {
        let finer = scale.map_or(0, |scale| (scale.cell - scale.tile) as u32);
        Tiling { grid: Grid::new(scale.map(|scale| scale.cell)), tile_bits: CELL_BITS - finer }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Layout {
    /// When this changes, everything is filed anew.
    pub version: u64,
    pub plan: Plan,
    /// Whether [step joins](super::step_join) are on. That files nothing anew, so it changes within a version.
    pub joins_steps: bool,
    tilings: [Tiling; MAX_SETS + 1],
    /// Whether an object's id, and not its tile, picks its shard.
    by_object: bool,
    shards: usize,
}

impl Message for Arc<Layout> {
    const STREAM: &'static str = "layout";
}

impl Layout {
    /// What holds before any record has been seen.
    pub fn initial(keys: &[(&str, PartitionKey)], shards: usize) -> Layout {
        let by_object = keys.contains(&("cell", PartitionKey::OBJECT));
        let tilings = [Tiling::new(None); MAX_SETS + 1];
        Layout { version: 0, plan: Plan::default(), joins_steps: false, tilings, by_object, shards }
    }

    pub fn next(&self, plan: Plan) -> Layout {
        let scale =
            |set: usize| set.checked_sub(1).and_then(|index| plan.sets.get(index)).map_or(plan.scale, |set| set.scale);
        Layout { version: self.version + 1, tilings: std::array::from_fn(|set| Tiling::new(scale(set))), plan, ..*self }
    }

    /// Whether any PE but EntrancePE keeps objects.
    pub fn files_objects(&self) -> bool {
        self.plan.in_cells.with(self.plan.in_replicas) != SetMask::NONE
    }

    /// The layer of an object in one set, if that holds it.
    #[inline]
    pub fn layer_in(&self, set: usize, attrs: &Attrs) -> Option<Layer> {
        let Some(index) = set.checked_sub(1) else { return Some(0) };
        Some(layer(set, self.plan.sets[index].hash_of(attrs)?))
    }

    #[inline]
    pub fn grid(&self, layer: Layer) -> &Grid {
        &self.tilings[set_of(layer)].grid
    }

    /// The shard that holds an object.
    #[inline(always)]
    pub fn shard_of_object(&self, layer: Layer, id: &Id, at: Point) -> usize {
        if self.by_object {
            return shard_of(id.key(), self.shards);
        }
        let (point, bits) = (self.grid(layer).point(at), self.tilings[set_of(layer)].tile_bits);
        self.shard_of_tile(layer, point.x >> bits, point.y >> bits)
    }

    /// The shard that holds both positions, if they lie in one tile and that decides it.
    #[inline(always)]
    pub fn common_shard(&self, layer: Layer, from: Point, to: Point) -> Option<usize> {
        self.common_shard_of_points(layer, [self.grid(layer).point(from), self.grid(layer).point(to)])
    }

    /// The shard that holds all of a box, if it lies in one tile and that decides it.
    #[inline(always)]
    pub fn common_shard_of_box(&self, layer: Layer, rect: &Rect) -> Option<usize> {
        self.common_shard_of_points(layer, self.grid(layer).corners(rect))
    }

    #[inline(always)]
    fn common_shard_of_points(&self, layer: Layer, [one, other]: [GridPoint; 2]) -> Option<usize> {
        let bits = self.tilings[set_of(layer)].tile_bits;
        (one.shares_square(other, bits) && !self.by_object)
            .then(|| self.shard_of_tile(layer, one.x >> bits, one.y >> bits))
    }

    /// The same in every build and process.
    #[inline]
    fn shard_of_tile(&self, layer: Layer, x: i64, y: i64) -> usize {
        let place = (u64::from(x as u32) << 32 | u64::from(y as u32)) ^ u64::from(layer) << 16;
        let mixed = place.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        shard_of(((mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32, self.shards)
    }

    /// The shards that may hold an object within `rect`.
    #[inline]
    pub fn shards_near(&self, layers: &[Layer], rect: &Rect) -> ShardSet {
        let mut shards = ShardSet::default();
        for &layer in layers.iter().filter(|_| !rect.is_empty()) {
            let ([min, max], bits) = (self.grid(layer).corners(rect), self.tilings[set_of(layer)].tile_bits);
            let (columns, rows) = (min.x >> bits..(max.x >> bits) + 1, min.y >> bits..(max.y >> bits) + 1);
            let tiles = (columns.end - columns.start).saturating_mul(rows.end - rows.start);
            if self.by_object || self.shards == 1 || tiles > 4 * self.shards as i64 {
                return ShardSet::all(self.shards);
            }
            for y in rows {
                for x in columns.clone() {
                    shards = shards.with(ShardSet::one(self.shard_of_tile(layer, x, y)));
                }
            }
        }
        shards
    }

    /// Layers of the cells that hold every object that matches, and none of them twice.
    #[inline]
    pub fn cell_layers(&self, filter: &Filter) -> Layers {
        if filter.is_empty() { smallvec![0] } else { self.layers_among(self.plan.in_cells, filter) }
    }

    /// As [`cell_layers`](Self::cell_layers), of the replicas.
    pub fn replica_layers(&self, filter: &Filter) -> Layers {
        self.layers_among(self.plan.in_replicas, filter)
    }

    /// As [`cell_layers`](Self::cell_layers), whether they are filled or not.
    #[inline]
    pub fn any_layers(&self, filter: &Filter) -> Layers {
        if filter.is_empty() { smallvec![0] } else { self.layers_among(SetMask::ALL, filter) }
    }

    /// Whether some layers hold so many fewer objects than others that `each` circles are best filed around theirs.
    pub fn are_far_fewer(&self, layers: &[Layer], others: &[Layer]) -> bool {
        let share = |&layer: &Layer| set_of(layer).checked_sub(1).map_or(1.0, |index| self.plan.sets[index].share);
        let [own, others]: [f64; 2] = [layers, others].map(|layers| layers.iter().map(share).sum());
        !layers.contains(&0) && self.plan.filing_ratio.is_some_and(|ratio| own * ratio <= others)
    }

    fn layers_among(&self, mask: SetMask, filter: &Filter) -> Layers {
        let sets = (1..).zip(&self.plan.sets).filter(|(number, _)| mask.has(*number));
        let fitting = sets.filter_map(|(number, set)| Some((number, set.share, set.hashes_for(filter)?)));
        let Some((number, _, hashes)) = fitting.min_by(|a, b| a.1.total_cmp(&b.1)) else { return smallvec![0] };
        let mut layers: Layers = hashes.into_iter().map(|hash| layer(number, hash)).collect();
        layers.sort_unstable();
        layers.dedup();
        layers
    }
}
