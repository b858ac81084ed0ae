//! What the cores are started with.

use super::Retention;
use crate::dssp::{MemberLimits, Settings, Topology};
use crate::history::Bounds;
use std::{path::PathBuf, sync::Arc, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Clock {
    /// The server's own time, so that timers fire in silence
    Wall,
    /// The greatest time of the records so far
    Event,
}

#[derive(Clone)]
pub(crate) struct CoreSetup {
    pub topology: Arc<Topology>,
    pub settings: Settings,
    pub workers: usize,
    pub clock: Clock,
    pub data: Option<PathBuf>,
    /// Whether it is one of a group of servers, and so starts as a standby.
    pub is_in_group: bool,
    pub history: Bounds,
    pub retention: Retention,
    pub member_limits: MemberLimits,
    pub max_connections: u16,
    /// The least log that is worth a checkpoint, in bytes.
    pub checkpoint_after: u64,
    /// The same in the time that the workers would need to replay it.
    pub checkpoint_work: Duration,
}
