//! What passes from the driver to the collector, and from there to the committer.

use super::command::{ReadReply, Responder};
use super::limits::QuotaPermit;
use super::omissions::RowOwners;
use super::oversize::EndRequest;
use crate::dssp::{Counters, ObjectState, Registration, State};
use crate::history::Arrival;
use crate::model::{Block, CompiledQuery, Downlink, EventBatch, Id, Time};
use crate::storage::{DeclaredQueries, SourcePositions};
use std::{collections::BTreeMap, sync::Arc, time::Instant};
use tokio::sync::oneshot;

/// Steps of several connections that are committed together.
pub(super) struct WriteBatch {
    /// The engine's clock after it.
    pub clock: Time,
    /// Whether it is logged even if it changes nothing.
    pub is_always_logged: bool,
    /// The request to end a query that it carries out.
    pub ends: Option<EndRequest>,
    /// On a standby: what the leader made of it.
    pub logged: Option<Logged>,
    /// On a new leader: events that it adds to those of its records.
    pub corrections: Option<Corrections>,
    /// The server's time, if that is the clock.
    pub wall: Option<Time>,
    pub blocks: Vec<Arc<Block>>,
    pub owners: RowOwners,
    pub sources: SourcePositions,
    pub declared: Option<DeclaredQueries>,
    /// The object whose past is erased, once its records are applied.
    pub purged: Option<Id>,
    /// The changes that it makes to the registered queries.
    pub journal: Vec<Registration>,
    /// When its first record arrived. It is `None` if no client has sent any.
    pub arrived: Option<Instant>,
    pub permits: Vec<QuotaPermit>,
    /// The `sync` requests that are answered once it is committed.
    pub syncs: Vec<Responder<()>>,
}

pub(super) struct Logged {
    /// The collector swaps these for the standby's own, which the publisher then compares with them.
    pub events: EventBatch,
    pub arrival: Option<Time>,
}

/// Events without times and positions, and the queries that they are of.
pub(super) struct Corrections {
    pub events: EventBatch,
    pub queries: BTreeMap<Id, Arc<CompiledQuery>>,
}

impl Default for WriteBatch {
    fn default() -> WriteBatch {
        WriteBatch {
            clock: Time::NONE,
            is_always_logged: false,
            ends: None,
            logged: None,
            corrections: None,
            wall: None,
            blocks: Vec::new(),
            owners: RowOwners::default(),
            sources: SourcePositions::new(),
            declared: None,
            purged: None,
            journal: Vec::new(),
            arrived: None,
            permits: Vec::new(),
            syncs: Vec::new(),
        }
    }
}

/// What the outputs of some epochs are for.
pub(super) enum OutputPurpose {
    Write(Box<WriteBatch>),
    Inspect(Responder<Vec<ObjectState>>),
    Checkpoint { clock: Time },
}

/// A batch that the workers have applied, with all that came of it.
pub(super) struct AppliedBatch {
    pub batch: WriteBatch,
    pub events: EventBatch,
    pub counters: Counters,
    pub downlinks: Vec<Downlink>,
    /// The queries that the workers gave up on in it.
    pub abandoned: Vec<Id>,
    /// The bytes for the log. It is empty if there is nothing to log.
    pub encoded: Vec<u8>,
    /// Its records, if they belong in the history.
    pub arrival: Option<Arrival>,
}

/// What a core hands to the committer.
pub(super) enum Collected {
    Write(Box<AppliedBatch>),
    Inspect(Responder<Vec<ObjectState>>, Vec<ObjectState>),
    /// These reads have seen all that came before.
    Reads(Vec<ReadReply>),
    Checkpoint {
        state: State,
        clock: Time,
    },
    /// All states for a checkpoint have come, and so has every change to a tenant that they know of.
    Gathered,
    /// A change to the tenant itself, as the bytes for the log. With none it only marks a place in the order.
    Change {
        encoded: Vec<u8>,
        is_deletion: bool,
        done: oneshot::Sender<()>,
    },
}
