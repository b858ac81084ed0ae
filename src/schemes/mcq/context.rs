//! What the region servers of one host share, and the messages between servers.

use super::client;
use super::differ::AnswerDiffer;
use super::params::{Mode, Params};
use super::partition::{Partition, ServerNo};
use super::record::{ClientRecord, ClientSnapshot};
use crate::dssp::{Message, Outbox};
use crate::geometry::{Point, Space};
use crate::model::{Downlink, Id, Instruction, Span, Time};
use std::sync::Arc;

/// From one region server to another.
#[derive(Clone)]
pub(super) enum PeerMessage {
    Handover(Box<ClientRecord>),
    Snapshots(Vec<ClientSnapshot>),
    /// Asks for a probe of one of its clients.
    Probe(Id),
    LoadSample(ServerNo, u64, Vec<Point>),
    /// These two are for every host, and not for one server.
    Regions(Arc<Partition>),
    AnotherCycle,
}

/// A message, and the server that it is for.
#[derive(Clone)]
pub(super) struct PeerEnvelope(pub ServerNo, pub PeerMessage);

impl Message for PeerEnvelope {
    const STREAM: &'static str = "peers";
}

/// What the servers on one host have in common.
pub(super) struct ServerContext {
    pub params: Params,
    pub servers: u32,
    pub space: Space,
    pub now: Time,
    pub max_speed: Option<f64>,
    pub is_remote: bool,
    pub reply_timeout: Span,
    /// For how many seconds a reported position counts as exact.
    pub freshness: f64,
    /// Counts simulated steps, of which several may have one time. Over sockets only the clock can be gone by.
    pub steps: u64,
    pub widest_query: f64,
    /// As of the step's beginning.
    pub partition: Arc<Partition>,
    pub differ: AnswerDiffer,
    pub downlinks: Outbox<Downlink>,
    pub peers: Outbox<PeerEnvelope>,
    pub has_sent: bool,
    pub wants_probes: bool,
    /// Which servers have written to which in this iteration: all that one has for another is one message.
    pub pairs: [u64; 64],
    pub handovers: u64,
}

impl ServerContext {
    /// The radius of a new client's mobile region.
    pub fn lambda(&self) -> f64 {
        if self.params.mode == Mode::Nmr { 0.0 } else { self.params.lambda }
    }

    pub fn greatest_lambda(&self) -> f64 {
        self.lambda() * if self.params.mode == Mode::Rmd { client::ADAPTATION } else { 1.0 }
    }

    pub fn send(&mut self, id: &Id, instruction: Instruction) {
        self.has_sent = true;
        self.downlinks.route(id.key(), Downlink { device: Some(id.clone()), instruction });
    }

    pub fn send_to_peer(&mut self, from: ServerNo, to: ServerNo, message: PeerMessage) {
        self.pairs[from as usize] |= u64::from(from != to) << to;
        self.peers.push(to as usize % self.peers.width(), PeerEnvelope(to, message));
    }
}

impl PeerMessage {
    /// What messages are sorted by, so that their order does not depend on the number of hosts.
    pub fn sort_key(&self) -> Option<&Id> {
        match self {
            PeerMessage::Handover(record) => Some(&record.id),
            PeerMessage::Snapshots(snapshots) => snapshots.first().map(|snapshot| &snapshot.id),
            _ => None,
        }
    }
}
