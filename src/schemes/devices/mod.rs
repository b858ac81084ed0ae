//! The devices' side of every cooperative scheme.
//!
//! ```text
//! devices ⇄ the scheme's server PE → QueryPE
//! ```

mod capabilities;
mod device;
mod fleet;
mod link;
mod periodic;
mod roster;

pub(crate) use capabilities::Capabilities;
pub use device::Device;
pub(super) use fleet::{CLIENTS, DEVICES};
pub(super) use periodic::PERIODIC;
