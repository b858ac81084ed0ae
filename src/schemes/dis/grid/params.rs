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
    /// Whether every range query takes the paper's way through the cells: fences are filed there, and each move of an
    /// `each` query probes them.
    pub cells_only: bool,
}

impl Default for Params {
    fn default() -> Params {
        let objects_per_cell = const { NonZeroU32::new(256).unwrap() };
        Params { cell_size: CellSize::Auto, objects_per_cell, filter_layers: true, cells_only: false }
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
