//! The layouts of well-known trackers and feeds, which are recognised by a signature and not guessed from names.

mod layout;
mod table;

pub(super) use layout::{Condition, Layout, Surroundings};
pub(crate) use table::is_named_by_topic;
pub(super) use table::{layout_named, list_rank, may_tell_layout, recognise, recognise_exactly};
