//! What the driver can be asked to do.

use super::oversize::EndRequest;
use super::stale::StaleCount;
use super::view::AnswerView;
use crate::dssp::{ObjectState, StateCommand};
use crate::model::Block;
use crate::schemes::ObjectReader;
use std::{sync::Arc, time::Instant};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// Takes an answer, with the `seq` at which it holds.
pub(super) type Responder<T> = oneshot::Sender<(u64, T)>;

/// The first half of a read, which the driver runs on the objects. It gives nothing if its client has gone.
pub(super) type ReadJob = Box<dyn FnOnce(&ObjectReader) -> Option<ReadReply> + Send>;
/// The second half, which the committer runs.
pub(super) type ReadReply = Box<dyn FnOnce(&AnswerView) + Send>;

pub(super) enum CoreCommand {
    /// Applies whole steps. `permit` is their share of the budget of memory, and is kept until they are committed.
    Submit {
        blocks: Vec<Block>,
        arrived: Instant,
        permit: OwnedSemaphorePermit,
        stale: Option<Arc<StaleCount>>,
        /// As a `Sync` after it, but the driver is woken only once.
        sync: Option<Responder<()>>,
    },
    Sync(Responder<()>),
    Inspect(StateCommand, Responder<Vec<ObjectState>>),
    Read(ReadJob),
    /// It only makes the driver look at the urgent commands.
    Wake,
    Stop,
}

/// What the committer asks of the driver. It goes ahead of all that waits, and sending it never blocks.
pub(super) enum UrgentCommand {
    Checkpoint,
    End(EndRequest),
}
