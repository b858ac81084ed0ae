//! DIS over DHI, the distributed incremental search and hybrid index of Yu, Xhafa, Chen and Ma.
//!
//! ```text
//! GridPE → EntrancePE → CellPE, NearestPE → QueryPE
//! ```
//!
//! Objects live in EntrancePE, and answers in QueryPE. Each kind of question has one structure:
//!
//! - Which fences does this move enter, leave or cross? `fences` has a hashed grid of them all, updated in place. One
//!   word settles a move that is far from any edge.
//! - Which objects are in this new fence, or this search? `store` has a k-d tree of the shard's objects, split only
//!   where someone looks. A rare filter goes by an index of values.
//! - Which objects are in a circle that moves? `cell` and `index` have a quadtree for each cell, which lists objects
//!   and shapes.
//! - Which are the k nearest? `knn` has a replica of the objects in a k-d tree.
//!
//! These emit +1 or −1 for each change, or a new list. The stream `notices` tells QueryPE of crossings, why objects
//! have gone, and the attributes that events carry.
//!
//! A timer lives with what it changes. EntrancePE has each object's own time, its age and its expiry. QueryPE has the
//! margins, the dwell timers and a fence's window for each object, and hears the time of just those objects. A timer's
//! changes carry its moment as a logical time between two steps, so that it needs no step of its own.
//!
//! # Why each technique stays
//!
//! With one switched off in a changed build, the workload that suits it best takes this many times the CPU:
//!
//! - Whole replicas for nearest lists: 4.5, in a small fleet with a long history.
//! - Sweeps: 2.1, and prefetching: 1.6, both for nearest lists.
//! - Sending fences that move to the cells: 1.6.
//! - Step joins for `each`, and filed circles for a few wide ones: 1.5 each.
//! - AVX2: 1.18 in reading text, and 1.16 for `each`.
//! - Nearest lists in parts: 1.13, and 1.3 times the memory, for 4,000 lists among 700,000 objects.
//!
//! # Departures from the paper
//!
//! - The changes of a step are netted before they are told, or an object that changes cell inside a query would seem to
//!   leave and enter.
//! - The entrance remembers each object's position, since trackers do not send their previous one.
//! - Partly covered leaves are searched, a new leaf takes on the existing queries, and a moving query visits the cells
//!   that it has left. The printed algorithms would miss members.
//! - Cells exist only where objects are, and their size follows the data. The world has no bounds, and users should not
//!   have to tune.
//! - Workers share out tiles, which may be smaller than cells, since one depot can hold most of a fleet.
//! - The default local index is a quadtree, which measures faster. `index = "vr-tree"` selects the paper's, here with a
//!   fixed tree above its leaves.
//! - Fences that mostly stand still are tested at the entrance, and cells hear of no move until a query needs them.
//!   Most moves then cost one look-up. `cells_only = true` selects the paper's path.
//! - Nearest queries, polygons, the globe and filters are added. The paper has only ranges on a plane.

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
