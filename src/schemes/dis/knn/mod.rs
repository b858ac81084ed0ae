//! The k nearest. Each answer keeps the objects of a circle that is a little wider than its list, follows the moves in
//! that circle, and searches again when it may no longer hold the whole list.
//!
//! There are two ways to do that, between which GridPE chooses. In `watched`, the cells have the objects: they tell of
//! the moves, and a search is a round trip. That shares a crowd of any size among the shards, but suits only epochs in
//! which few objects report twice. In `replica`, each shard of NearestPE has a copy of the objects, and goes through an
//! epoch step by step without asking anyone.

mod answer;
mod outbox;
mod pe;
mod replica;
mod search;
mod state;
mod watched;

pub(super) use outbox::KnnOutbox;
pub(in crate::schemes) use pe::NEAREST;
pub(super) use search::KnnSearch;
