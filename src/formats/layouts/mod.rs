//! The layouts of well-known trackers and feeds, which are recognised by a signature and not guessed from names.

mod layout;
mod table;

pub(super) use layout::{Layout, Place, Surroundings, lookup};
pub(crate) use table::is_named_by_topic;
pub(super) use table::{list_rank, recognise};
