//! Where the objects live: one shard of them in each EntrancePE, which readers may look at between epochs.
//!
//! The indexes hold only slots or ids. Each is begun by the first read or fence that wants it, and is dropped when it
//! has long gone unused. So reports pay for none while nobody asks.

mod attributes;
mod budget;
mod copy;
mod id_order;
mod kd_tree;
mod objects;
mod reader;
mod search;
mod shard;
mod times;
mod values;

pub(super) use attributes::NamesInUse;
pub(crate) use attributes::RefusedAttr;
pub(crate) use budget::{OverBudget, ReadBudget};
pub(crate) use copy::ObjectCopy;
pub(super) use objects::{Object, Objects};
pub(crate) use reader::{ObjectReader, SharedObjects};
pub(super) use shard::ObjectShard;
pub(crate) use shard::SharedShard;
