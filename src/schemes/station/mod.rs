//! What the servers of the device schemes share. A *station* is a PE that hears devices, keeps track of the queries
//! that each is in, and asks again when one does not answer. A scheme adds only its [`Strategy`].
//!
//! A device's membership changes only when it is heard or is certain. So the events are right even where
//! the replies of one step are spread over several, as on real links.

mod fences;
mod messenger;
mod pe;
mod registry;
mod results;
mod state;

pub(super) use fences::Fences;
pub(super) use pe::{STATION, Strategy, station_pe};
pub(super) use registry::{DeviceNo, PerDevice};
pub(super) use state::Station;
