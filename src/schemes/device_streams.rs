//! The two streams between the devices and any scheme's server.

use crate::dssp::{Message, PartitionKey};
use crate::model::{Downlink, Span, Uplink};

/// The key of a server that is divided into region servers. Each uplink goes to that of its device.
pub(super) const BY_REGION: PartitionKey = PartitionKey::named("region");

/// An uplink, and the region server that its device belongs to.
#[derive(Clone, Debug)]
pub(super) struct RoutedUplink {
    pub server: u32,
    pub uplink: Uplink,
    /// How far its device's own time is behind the clock.
    pub lag: Span,
}

impl Message for RoutedUplink {
    const STREAM: &'static str = "uplink";
}

impl Message for Downlink {
    const STREAM: &'static str = "downlink";
}
