//! DIS over DHI, the distributed incremental search and hybrid index of Yu, Xhafa, Chen and Ma.
//!
//! ```text
//! GridPE → EntrancePE → CellPE ⇄ NearestPE → QueryPE
//! ```

mod attributes;
mod bands;
mod boundary_filter;
mod cell;
mod cells;
mod counting_sort;
mod crossings;
mod entrance;
mod event_attrs;
mod expiry;
mod fence_tests;
mod focal_queries;
mod grid;
mod growth;
mod index;
mod knn;
mod layers;
mod layout;
mod messages;
mod objects;
mod router;
mod schedule;
mod set_bits;
mod shared;
mod step_join;

pub(crate) use attributes::RefusedAttr;
pub(super) use cell::CELL;
pub(super) use entrance::ENTRANCE;
pub(super) use grid::GRID;
pub(crate) use growth::AnswerOverflow;
pub(super) use knn::NEAREST;
pub(crate) use shared::{ObjectCopy, ObjectReader, OverBudget, ReadBudget, SharedObjects};

use super::query;
use crate::dssp::Codec;
use std::sync::Arc;

/// The streams that can cross between processes.
pub(crate) const CODECS: &[Codec] = &[
    Codec::of::<Arc<layout::Layout>>(),
    Codec::of::<messages::CellOp>(),
    Codec::of::<messages::KnnInput>(),
    Codec::of::<messages::KnnRequest>(),
    Codec::of::<messages::KnnCandidate>(),
    Codec::of::<query::LevelChange>(),
    Codec::of::<query::Notice>(),
    Codec::of::<query::Ranking>(),
];
