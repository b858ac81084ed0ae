//! Who may do what: tokens, and the guards against foreign web pages.

mod object_tokens;
mod sites;
mod tokens;

pub(crate) use object_tokens::ObjectSecrets;
pub(super) use sites::SitePolicy;
pub(super) use tokens::{Access, AccessControl, Denied};
