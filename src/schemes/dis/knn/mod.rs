//! The k nearest. Each shard of NearestPE keeps a *replica* of some objects, and goes through an epoch step by step.
//!
//! While the lists together are about as long as the fleet is large, every shard has all objects and its share of the
//! answers. In a larger fleet it is the other way round: each has its share of the objects and all answers, and QueryPE
//! merges their lists. A shard does the same in both cases.

mod outbox;
mod pe;
mod replica;
mod state;

pub(super) use outbox::KnnOutbox;
pub(in crate::schemes) use pe::NEAREST;
