//! The two streams between the devices and any scheme's server.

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
