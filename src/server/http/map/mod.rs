//! The live map: a page that is built in, and the routes that feed it.

mod fleet;
mod members;
mod page;
mod past_fleet;
mod scene;
mod simplify;
mod tables;
mod track;
mod visits;
mod zone;

pub(super) use members::members;
pub(super) use page::{asset, page, settings};
pub(super) use scene::scene;
pub(super) use track::track;
pub(super) use visits::visits;
pub(super) use zone::zone;
