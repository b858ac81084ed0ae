//! The vehicle positions of GTFS-realtime, as Protocol Buffers. Several feeds may follow each other.

mod messages;
mod split;

pub(super) use split::{GtfsSplitter, is_feed};
