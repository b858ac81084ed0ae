//! How simulated devices differ.

use super::Device;
use crate::geometry::Space;
use crate::model::Id;
use serde::Deserialize;

/// How many queries the simulated devices can hold: each has its own number in this range, picked by its id.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Capabilities {
    least_capability: u16,
    greatest_capability: u16,
}

impl Default for Capabilities {
    fn default() -> Capabilities {
        Capabilities { least_capability: 50, greatest_capability: 100 }
    }
}

impl Capabilities {
    pub fn device(self, id: &Id, space: Space) -> Device {
        let spread = u64::from(self.greatest_capability.saturating_sub(self.least_capability)) + 1;
        Device::new(id.clone(), space).with_capability(self.least_capability + (id.stable_hash() % spread) as u16)
    }
}
