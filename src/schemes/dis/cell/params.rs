//! What a pipeline file can tell CellPE.

use crate::schemes::dis::cells::CELL_BITS;
use crate::schemes::dis::index::LocalIndex;
use serde::Deserialize;
use std::num::NonZeroU16;

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Params {
    pub index: LocalIndex,
    pub leaf_objects: NonZeroU16,
    pub leaf_level: LeafLevel,
}

impl Default for Params {
    fn default() -> Params {
        let (index, leaf_objects) = (LocalIndex::Quadtree, const { NonZeroU16::new(64).unwrap() });
        Params { index, leaf_objects, leaf_level: LeafLevel(2) }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u32")]
pub(super) struct LeafLevel(pub u32);

impl TryFrom<u32> for LeafLevel {
    type Error = String;

    fn try_from(level: u32) -> Result<LeafLevel, String> {
        let most = CELL_BITS / 2;
        (1..=most).contains(&level).then_some(LeafLevel(level)).ok_or(format!("expected 1 to {most}, not {level}"))
    }
}
