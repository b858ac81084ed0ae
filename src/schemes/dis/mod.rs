//! DIS over DHI, the distributed incremental search and hybrid index of Yu, Xhafa, Chen and Ma.
//!
//! ```text
//! GridPE → EntrancePE → CellPE ⇄ NearestPE → QueryPE
//! ```

mod anchors;
mod answer;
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
