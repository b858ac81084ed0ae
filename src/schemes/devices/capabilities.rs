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
    /// Unless it is 0, each stores this many bytes of outlines instead.
    room: u32,
}

impl Default for Capabilities {
    fn default() -> Capabilities {
        Capabilities { least_capability: 50, greatest_capability: 100, room: 0 }
    }
}

impl Capabilities {
    pub fn with_room(room: u32) -> Capabilities {
        Capabilities { room, ..Capabilities::default() }
    }

    pub fn device(self, id: &Id, space: Space) -> Device {
        if self.room > 0 {
            return Device::new(id.clone(), space).with_room(self.room);
        }
        let spread = u64::from(self.greatest_capability.saturating_sub(self.least_capability)) + 1;
        Device::new(id.clone(), space).with_capability(self.least_capability + (id.stable_hash() % spread) as u16)
    }
}
