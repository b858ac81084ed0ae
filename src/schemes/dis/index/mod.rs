//! One shard of DHI: a grid of cells that exist where objects are, each with a local index of objects and queries.

mod cells;
mod directory;
mod forest;
mod lists;
mod probe;
mod queries;
mod shard;
#[cfg(test)]
mod tests;

pub(super) use forest::{IndexPolicy, LocalIndex, NodeNo};
pub(super) use lists::ListedObject;
pub(super) use probe::ProbeScope;
pub(super) use queries::{CircleKind, EntryNo, IndexedQuery, MovingCircle};
pub(super) use shard::{NodePair, ShardIndex};
