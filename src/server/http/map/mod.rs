//! The live map: a page that is built in, and the routes that feed it.

mod page;
mod scene;
mod simplify;
mod zone;

pub(super) use page::{asset, page, settings};
pub(super) use scene::scene;
pub(super) use zone::zone;
