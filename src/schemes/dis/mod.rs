//! DIS over DHI, the distributed incremental search and hybrid index of Yu, Xhafa, Chen and Ma.
//!
//! ```text
//! GridPE → EntrancePE → CellPE ⇄ NearestPE → QueryPE
//! ```

mod anchors;
mod answer;
mod calm;
mod cell;
mod entrance;
mod grid;
mod index;
mod layout;
mod lifetimes;
mod messages;
mod nearest;
mod objects;
mod router;
mod sample;
mod schedule;
mod survey;

pub(super) use cell::CELL;
pub(super) use entrance::ENTRANCE;
pub(super) use grid::GRID;
pub(super) use nearest::NEAREST;

use super::query;
use crate::dssp::Codec;
use std::sync::Arc;

/// The streams that can cross between processes.
pub(crate) const CODECS: &[Codec] = &[
    Codec::of::<Arc<layout::Layout>>(),
    Codec::of::<messages::Op>(),
    Codec::of::<messages::Aim>(),
    Codec::of::<messages::Request>(),
    Codec::of::<messages::Sighting>(),
    Codec::of::<query::Change>(),
    Codec::of::<query::Notice>(),
    Codec::of::<query::Ranking>(),
];
