//! DIS over DHI, the distributed incremental search and hybrid index of Yu, Xhafa, Chen and Ma.
//!
//! ```text
//! GridPE → EntrancePE → CellPE, NearestPE → QueryPE
//! ```

mod bands;
mod cell;
mod cells;
mod counting_sort;
mod entrance;
mod event_attrs;
mod fences;
mod focal_queries;
mod grid;
mod growth;
mod index;
mod knn;
mod layers;
mod layout;
mod messages;
mod router;
mod set_bits;
mod step_join;
mod store;

pub(super) use cell::CELL;
pub(super) use entrance::ENTRANCE;
pub(crate) use fences::FixedFences;
pub(super) use grid::GRID;
pub(super) use knn::NEAREST;
pub(crate) use store::{ObjectCopy, ObjectReader, OverBudget, ReadBudget, RefusedAttr, SharedObjects};

use super::query;
use crate::dssp::Codec;
use std::sync::Arc;

/// The streams that can cross between processes.
pub(crate) const CODECS: &[Codec] = &[
    Codec::of::<Arc<layout::Layout>>(),
    Codec::of::<messages::CellOp>(),
    Codec::of::<messages::KnnInput>(),
    Codec::of::<query::LevelChange>(),
    Codec::of::<query::Notice>(),
    Codec::of::<query::Ranking>(),
];
