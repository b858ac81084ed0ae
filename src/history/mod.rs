//! What a server remembers beyond its state: every report, and the events that sinks have yet to deliver.
//!
//! The log makes both durable at first. Each tenant's latest wait in memory, where reads find them at once, and the
//! *keeper* writes them to files in the background: reports to Parquet *segments*, and events to files of frames. It
//! does so in any case before a checkpoint deletes the log. Each commit has a unique time of *arrival*, and a segment
//! names its last, so a start knows which commits of the log it must add again.
//!
//! Each module below imports only from those after it.

mod keeper;
mod past;
mod track;

mod snapshot;
mod writing;

mod tenant;

#[cfg_attr(not(feature = "columnar"), path = "no_parquet.rs")]
mod parquet;

#[cfg_attr(not(feature = "columnar"), allow(dead_code))]
mod layout;
mod segment;

pub(crate) use keeper::{Bounds, History, damaged_segments};
pub(crate) use past::{AttrsAtStart, Past};
pub(crate) use segment::{Arrival, HistoryError, Selection};
pub(crate) use snapshot::Snapshot;
pub(crate) use tenant::{SinkPlaces, TenantHistory};
pub(crate) use track::{TrackCursor, TrackPage};
