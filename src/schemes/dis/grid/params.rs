//! What a pipeline file can tell GridPE.

use super::scale::exponent_of;
use serde::{Deserialize, Deserializer, de};
use std::num::NonZeroU32;

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Params {
    pub cell_size: CellSize,
    pub objects_per_cell: NonZeroU32,
    pub filter_layers: bool,
    /// Whether cells go without what no query needs: their lists while all queries stand still, and layer 0.
    pub lazy_lists: bool,
    /// NearestPE keeps replicas of up to this many objects.
    pub replicate_up_to: u64,
    /// It keeps larger ones, if together they hold at most this many objects for each nearest answer.
    pub replicate_per_answer: u64,
    /// Steps are joined afresh while the objects, times the `each` circles without filters, are at most this many.
    pub join_up_to: u64,
    /// They are also joined only while they have a record for one in this many objects.
    pub join_share: NonZeroU32,
    /// An `each` circle is filed around its focal objects if its members are this many times as numerous, and around
    /// its members if the focals are. With 0 it never is.
    pub file_each_ratio: u32,
    /// What has become needless is dropped after this many records for each object and query.
    pub quiet_rounds: u64,
}

impl Default for Params {
    fn default() -> Params {
        Params {
            cell_size: CellSize::Auto,
            objects_per_cell: const { NonZeroU32::new(256).unwrap() },
            filter_layers: true,
            lazy_lists: false,
            replicate_up_to: 0,
            replicate_per_answer: 0,
            join_up_to: 0,
            join_share: const { NonZeroU32::new(4).unwrap() },
            file_each_ratio: 0,
            quiet_rounds: 8,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum CellSize {
    Auto,
    /// A power of two, or none for a single cell.
    Fixed(Option<i32>),
}

impl<'de> Deserialize<'de> for CellSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<CellSize, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(word) if word == "auto" => Ok(CellSize::Auto),
            toml::Value::String(word) if word == "none" => Ok(CellSize::Fixed(None)),
            toml::Value::Integer(side) if side > 0 => Ok(CellSize::Fixed(Some(exponent_of(side as f64)))),
            toml::Value::Float(side) if side > 0.0 => Ok(CellSize::Fixed(Some(exponent_of(side)))),
            other => Err(de::Error::custom(format!("expected \"auto\", \"none\" or a positive number, not {other}"))),
        }
    }
}
