//! What the driver can be asked to do.

use super::oversize::EndRequest;
use super::stale::StaleCount;
use crate::dssp::{ObjectState, StateCommand};
use crate::model::{Block, CompiledQuery, EventBatch};
use std::{sync::Arc, time::Instant};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// Takes an answer, with the `seq` at which it holds.
pub(super) type Responder<T> = oneshot::Sender<(u64, T)>;

pub(super) enum CoreCommand {
    /// Applies whole steps. `permit` is their share of the budget of memory, and is kept until they are committed.
    Submit {
        blocks: Vec<Block>,
        arrived: Instant,
        permit: OwnedSemaphorePermit,
        stale: Option<Arc<StaleCount>>,
    },
    Sync(Responder<()>),
    Inspect(StateCommand, Responder<Vec<ObjectState>>),
    Search(Arc<CompiledQuery>, Responder<EventBatch>),
    /// It only makes the driver look at the urgent commands.
    Wake,
    Stop,
}

/// What the committer asks of the driver. It goes ahead of all that waits, and sending it never blocks.
pub(super) enum UrgentCommand {
    Checkpoint,
    End(EndRequest),
}
