//! Who may do what: tokens, TLS, and the guards against foreign web pages.

mod certificate;
mod greeting;
mod object_tokens;
mod secret_files;
mod sites;
mod tokens;

pub(super) use certificate::Certificate;
pub(super) use greeting::{GREETING_BYTES, Greeting};
pub(crate) use object_tokens::ObjectSecrets;
pub(crate) use secret_files::{LEAST_SECRET_BYTES, read_secrets};
pub(super) use sites::SitePolicy;
pub(super) use tokens::{Access, AccessControl, Denied, Digest, Grant, digest};
