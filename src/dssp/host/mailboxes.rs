//! The parcels that wait for a host's PEs, and the batches that those have yet to send.

use super::graph::Graph;
use crate::dssp::message::{Batch, Batches};
use crate::dssp::{LoopRound, Topology};
use std::{collections::VecDeque, mem};

/// All that one firing sends to one shard along one edge.
pub(crate) struct Parcel {
    pub(in crate::dssp) edge: usize,
    pub(in crate::dssp) sender: usize,
    pub(in crate::dssp) batches: Vec<Box<dyn Batch>>,
    /// Whether the sender, or a PE before it in the loop, wants another round.
    pub(in crate::dssp) wants_round: bool,
    pub(in crate::dssp) round: LoopRound,
}

/// The input of one firing.
#[derive(Default)]
pub(super) struct Received {
    pub batches: Batches,
    pub wants_round: bool,
    /// The round that the loop's leader has begun, if the parcels come from within the loop.
    pub leaders_round: Option<LoopRound>,
}

pub(super) struct Mailboxes {
    host: usize,
    /// By edge, then by sender.
    inbound: Vec<Vec<VecDeque<Parcel>>>,
    /// By edge, then by receiver.
    outbound: Vec<Vec<Vec<Box<dyn Batch>>>>,
}

fn empty_queues<T: Default>(count: usize) -> Vec<T> {
    (0..count).map(|_| T::default()).collect()
}

impl Mailboxes {
    pub fn new(Topology { nodes, edges, .. }: &Topology, host: usize, hosts: usize) -> Mailboxes {
        let inbound = edges.iter().map(|edge| empty_queues(nodes[edge.from].width(hosts))).collect();
        let outbound = edges.iter().map(|edge| empty_queues(nodes[edge.to].width(hosts))).collect();
        Mailboxes { host, inbound, outbound }
    }

    pub fn deliver(&mut self, parcel: Parcel) {
        self.inbound[parcel.edge][parcel.sender].push_back(parcel);
    }

    /// Takes one parcel from each sender that a PE waits for in a round. `None` until all have come.
    pub fn take_input(&mut self, graph: &Graph, node: usize, round: u32) -> Option<Received> {
        if graph.awaited_edges(node, round).any(|(number, _)| self.inbound[number].iter().any(VecDeque::is_empty)) {
            return None;
        }
        let mut received = Received::default();
        for (number, edge) in graph.awaited_edges(node, round) {
            for parcel in self.inbound[number].iter_mut().filter_map(VecDeque::pop_front) {
                // A PE that feeds itself would otherwise pass an old request round for ever.
                received.wants_round |= parcel.wants_round && edge.from != node;
                if graph.is_in_loop(edge.from) && !edge.is_back() {
                    received.leaders_round = Some(parcel.round);
                }
                for batch in parcel.batches {
                    received.batches.0.push((edge.stream, batch));
                }
            }
        }
        Some(received)
    }

    /// Holds a batch for one shard of each PE that subscribes to its stream.
    pub fn queue(&mut self, graph: &Graph, node: usize, stream: &str, receiver: usize, batch: Box<dyn Batch>) {
        let mut subscribers = graph.outgoing_edges(node).filter(|(_, edge)| edge.stream == stream);
        let Some((first, _)) = subscribers.next() else { return };
        for (other, _) in subscribers {
            self.outbound[other][receiver].push(batch.duplicate());
        }
        self.outbound[first][receiver].push(batch);
    }

    /// Ends a firing with a parcel for every shard downstream, even if there is nothing to put in it.
    pub fn send_parcels(
        &mut self,
        graph: &Graph,
        node: usize,
        round: LoopRound,
        wants_round: bool,
        send: &mut impl FnMut(usize, Parcel),
    ) {
        let wants_round = wants_round && !round.is_last;
        for (number, edge) in graph.outgoing_edges(node) {
            if !graph.sends_on(edge, round.is_last) {
                continue;
            }
            for (receiver, batches) in self.outbound[number].iter_mut().enumerate() {
                let batches = mem::take(batches);
                send(receiver, Parcel { edge: number, sender: self.host, batches, wants_round, round });
            }
        }
    }
}
