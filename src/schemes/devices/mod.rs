//! The devices' side of every cooperative scheme.
//!
//! ```text
//! devices ⇄ the scheme's server PE → QueryPE
//! ```

mod device;
mod fleet;
mod link;
mod periodic;
mod roster;

pub use device::Device;
pub(crate) use fleet::Capabilities;
pub(super) use fleet::{CLIENTS, DEVICES};
pub(super) use periodic::PERIODIC;

use crate::dssp::Message;
use crate::model::{Downlink, Uplink};

/// An uplink, and the region server that its device belongs to.
#[derive(Clone, Debug)]
pub(super) struct Heard {
    pub server: u32,
    pub uplink: Uplink,
}

impl Message for Heard {
    const STREAM: &'static str = "uplink";
}

impl Message for Downlink {
    const STREAM: &'static str = "downlink";
}
