//! What the core is started with.

use crate::dssp::{Settings, Topology};
use std::{path::PathBuf, sync::Arc};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Clock {
    /// The server's own time, so that timers fire in silence
    Wall,
    /// The greatest time of the records so far
    Event,
}

pub(crate) struct CoreSetup {
    pub topology: Arc<Topology>,
    pub settings: Settings,
    pub workers: usize,
    pub clock: Clock,
    pub data: Option<PathBuf>,
    /// How many of the last events are kept, at least.
    pub retain: u64,
    /// The least log that is worth a checkpoint, in bytes.
    pub checkpoint_after: u64,
}
