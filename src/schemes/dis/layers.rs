//! The layers in which objects are filed, so that a query looks only among those that may match its filter.
//!
//! Layer 0 holds all objects. A *set* of layers holds only those that match one filter, which many queries' filters
//! imply. If those also pin attributes to values, or confine one to narrow ranges, the set has a layer for each
//! combination of values and *band* of numbers. A query is filed in the smallest layers that hold all its matches, so a
//! report meets few queries that cannot match it. A layer that no query uses is not filled at all.

use super::bands::Bands;
use super::cells::{Layer, Scale};
use super::set_bits::set_bits;
use crate::model::{Attrs, Filter, Id};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use smallvec::{SmallVec, smallvec};

/// The top bits of a layer are the number of its set. Layer 0 counts as set 0.
const SET_SHIFT: u32 = 27;
pub(super) const MAX_SETS: usize = 31;
/// A filter that allows more combinations of values is treated as if it pinned none.
const MAX_LAYERS_OF_FILTER: usize = 64;

pub(super) type Layers = SmallVec<[Layer; 4]>;

#[inline]
pub(super) fn set_of(layer: Layer) -> usize {
    (layer >> SET_SHIFT) as usize
}

/// Some sets, by their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SetMask(u32);

impl SetMask {
    pub const NONE: SetMask = SetMask(0);
    pub const ALL: SetMask = SetMask(u32::MAX);
    pub const LAYER_0: SetMask = SetMask(1);

    #[inline]
    pub fn has(self, set: usize) -> bool {
        self.0 >> set & 1 == 1
    }

    pub fn add(&mut self, set: usize) {
        self.0 |= 1 << set;
    }

    /// The numbers of the sets that are in both, in order.
    #[inline]
    pub fn common(self, others: SetMask) -> impl Iterator<Item = usize> {
        set_bits(u64::from(self.0 & others.0))
    }

    #[inline]
    pub fn with(self, others: SetMask) -> SetMask {
        SetMask(self.0 | others.0)
    }

    #[inline]
    pub fn has_filtered_sets(self) -> bool {
        self.0 > 1
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LayerSet {
    /// The names by whose values its layers differ, sorted.
    pub names: Vec<Id>,
    /// The bands by which they differ too.
    pub bands: Option<Bands>,
    /// What all its objects match.
    #[serde(serialize_with = "write_filter", deserialize_with = "read_filter")]
    pub within: Filter,
    /// With none, one cell is the whole space.
    pub scale: Option<Scale>,
    /// About what share of all objects one of its layers holds.
    pub share: f64,
}

/// A filter's own form needs the names of its fields, which the compact encoding between processes leaves out.
fn write_filter<S: Serializer>(filter: &Filter, serializer: S) -> Result<S::Ok, S::Error> {
    serde_json::to_string(filter).map_err(ser::Error::custom)?.serialize(serializer)
}

fn read_filter<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Filter, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
}

impl LayerSet {
    /// The hash of an object's layer, if the set holds it.
    #[inline]
    pub fn hash_of(&self, attrs: &Attrs) -> Option<u64> {
        if !self.within.matches(attrs) {
            return None;
        }
        let hash = self.names.iter().try_fold(0, |hash, name| Some(mix(hash, attrs.get(name)?.stable_hash())))?;
        match &self.bands {
            Some(bands) => Some(mix(hash, bands.band_of(attrs)? as u64)),
            None => Some(hash),
        }
    }

    /// The hashes of the layers that hold all matches of a filter, if it has them all in few enough.
    pub fn hashes_for(&self, filter: &Filter) -> Option<SmallVec<[u64; 2]>> {
        if !filter.implies(&self.within) {
            return None;
        }
        let hashes = combinations(filter, &self.names)?;
        let Some(bands) = &self.bands else { return Some(hashes) };
        let met = bands.met_by(filter)?;
        Some(hashes.iter().flat_map(|&hash| met.clone().map(move |band| mix(hash, band as u64))).collect())
    }

    /// Whether the two put every object in the same layer.
    pub fn files_like(&self, other: &LayerSet) -> bool {
        self.names == other.names && self.bands == other.bands && self.within == other.within
    }
}

/// The layers of an object in the sets from number 1 on. It has at most one in each.
#[derive(Clone, Default, PartialEq)]
pub(super) struct ObjectLayers {
    sets: SetMask,
    /// In the order of their sets.
    layers: Layers,
}

impl ObjectLayers {
    #[inline]
    pub fn find(&mut self, sets: &[LayerSet], attrs: &Attrs) {
        self.sets = SetMask::NONE;
        self.layers.clear();
        if attrs.is_empty() {
            return;
        }
        for (number, set) in (1..).zip(sets) {
            if let Some(hash) = set.hash_of(attrs) {
                self.sets.add(number);
                self.layers.push(layer(number, hash));
            }
        }
    }

    #[inline]
    pub fn sets(&self) -> SetMask {
        self.sets
    }

    #[inline]
    pub fn in_set(&self, set: usize) -> Option<Layer> {
        let earlier = self.sets.0 & ((1 << set) - 1);
        self.sets.has(set).then(|| self.layers[earlier.count_ones() as usize])
    }

    pub fn iter(&self) -> impl Iterator<Item = Layer> {
        self.layers.iter().copied()
    }
}

/// The names that a filter pins to values, unless those make too many combinations.
pub(super) fn pinned_names(filter: &Filter) -> Vec<Id> {
    let count = filter.pinned().fold(1usize, |count, (_, values)| count.saturating_mul(values.len().max(1)));
    filter.pinned().filter(|_| count <= MAX_LAYERS_OF_FILTER).map(|(name, _)| name.clone()).collect()
}

/// A hash for each combination of values that a filter allows for `names`, if it pins them all to few enough.
pub(super) fn combinations(filter: &Filter, names: &[Id]) -> Option<SmallVec<[u64; 2]>> {
    names.iter().try_fold(smallvec![0], |hashes: SmallVec<[u64; 2]>, name| {
        let (_, values) = filter.pinned().find(|(pinned, _)| *pinned == name)?;
        let extended = hashes.iter().flat_map(|&hash| values.iter().map(move |value| mix(hash, value.stable_hash())));
        (hashes.len() * values.len() <= MAX_LAYERS_OF_FILTER).then(|| extended.collect())
    })
}

fn mix(hash: u64, part: u64) -> u64 {
    let mixed = (hash.rotate_left(23) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Values whose hashes collide share a layer. That costs only time, since filters are still checked.
pub(super) fn layer(set: usize, hash: u64) -> Layer {
    (set as u32) << SET_SHIFT | (hash >> (64 - SET_SHIFT)) as u32
}
