//! Lets readers look at EntrancePE's objects between epochs, so that a read needs no epoch and no second copy of them.
//!
//! The indexes that reads need hold only slots or ids. Each is begun by the first read that wants it, and grows no
//! further than reads have looked. So a pipeline that nobody reads pays nothing.

mod budget;
mod copy;
mod id_order;
mod kd_tree;
mod reader;
mod search;
mod shard;

pub(crate) use budget::{OverBudget, ReadBudget};
pub(crate) use copy::ObjectCopy;
pub(crate) use reader::{ObjectReader, SharedObjects};
pub(crate) use shard::SharedShard;
pub(super) use shard::{IndexChanges, ObjectShard};
