//! Who may do what: tokens, and the guards against foreign web pages.

mod sites;
mod tokens;

pub(super) use sites::SitePolicy;
pub(super) use tokens::{Access, AccessControl};
