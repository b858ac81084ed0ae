//! What the driver can be asked to do.

use super::batch::Corrections;
use super::limits::QuotaPermit;
use super::omissions::Omissions;
use super::oversize::EndRequest;
use super::view::AnswerView;
use crate::dssp::{ObjectState, Sequencer, StateCommand};
use crate::model::{Block, Control, Filter, Id};
use crate::schemes::ObjectReader;
use crate::storage::{Commit, DeclaredQueries, SourcePosition};
use std::{sync::Arc, time::Instant};
use tokio::sync::oneshot;

/// This many records mostly take well under a millisecond.
pub(super) const FEW_RECORDS: usize = 256;

/// Takes an answer, with the `seq` at which it holds.
pub(super) type Responder<T> = oneshot::Sender<(u64, T)>;

/// The first half of a read, which the driver runs on the objects. It gives nothing if its client has gone.
pub(super) type ReadJob = Box<dyn FnOnce(&ObjectReader) -> Option<ReadReply> + Send>;
/// The second half, which the publisher runs.
pub(super) type ReadReply = Box<dyn FnOnce(&AnswerView) + Send>;

type QueryCheck = Box<dyn FnOnce(&Sequencer) -> Result<(), String> + Send>;

/// It is looked at just before some steps would be applied, and may give a reason to leave them out.
pub(crate) enum Precondition {
    Queries(QueryCheck),
    /// The object exists, and matches the filter.
    Object(Id, Filter),
}

/// What the sender of some steps wants kept with them.
#[derive(Default)]
pub(crate) struct Origin {
    /// What the engine leaves out of them is noted here.
    pub omissions: Option<Arc<Omissions>>,
    /// A connector's name, and how far these steps bring it. Both are committed together.
    pub position: Option<Box<(String, SourcePosition)>>,
    /// What the files of `--queries` say, if these steps come from them.
    pub declared: Option<DeclaredQueries>,
    /// Whether all of them are left out if one would pass a limit of the tenant.
    pub is_all_or_none: bool,
    /// The object that they remove, if its past is to be erased too.
    pub purged: Option<Box<Id>>,
}

/// Whole steps.
pub(super) struct Submission {
    pub blocks: Vec<Block>,
    pub arrived: Instant,
    /// Their share of the budget of memory, which is kept until they are committed.
    pub permit: QuotaPermit,
    pub origin: Origin,
}

pub(super) enum CoreCommand {
    Submit(Submission),
    SubmitIf(Box<Submission>, Precondition, oneshot::Sender<Result<(), String>>),
    Sync(Responder<()>),
    Inspect(StateCommand, Responder<Vec<ObjectState>>),
    Read(ReadJob),
    /// A commit of the leader, which is in this standby's log already.
    Follow(Box<Commit>),
    /// The standby has come to lead.
    Lead(Box<Corrections>),
    /// It is answered once all before it has been passed on. Later commands are dropped.
    Close(oneshot::Sender<()>),
}

impl CoreCommand {
    /// Whether it is so little work that the driver should not be woken for it alone. Such a command must be sent from
    /// a network thread.
    pub fn may_wait_for_others(&self) -> bool {
        match self {
            CoreCommand::Submit(Submission { blocks, origin, .. }) => {
                origin.purged.is_none() && blocks.iter().map(Block::len).sum::<usize>() <= FEW_RECORDS
            }
            CoreCommand::Sync(_) | CoreCommand::Read(_) => true,
            CoreCommand::SubmitIf(..)
            | CoreCommand::Inspect(..)
            | CoreCommand::Follow(_)
            | CoreCommand::Lead(_)
            | CoreCommand::Close(_) => false,
        }
    }

    /// Whether a network thread may carry it out. A query or a read may have to look at every object.
    pub fn is_quick(&self) -> bool {
        match self {
            CoreCommand::Submit(_) => self.may_wait_for_others() && self.changes_of_query() == 0,
            _ => matches!(self, CoreCommand::Sync(_)),
        }
    }

    /// How many queries it registers or cancels.
    pub fn changes_of_query(&self) -> usize {
        let CoreCommand::Submit(Submission { blocks, .. }) = self else { return 0 };
        blocks.iter().flat_map(Block::controls).filter(|(_, control)| !matches!(control, Control::Tick)).count()
    }
}

/// What the committer or the publisher asks of the driver. It goes ahead of all that waits, and sending it never blocks.
pub(super) enum UrgentCommand {
    Checkpoint,
    End(EndRequest),
}
