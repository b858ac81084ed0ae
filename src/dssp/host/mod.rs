//! One shard of every PE of a pipeline, and the rule for when each may fire.
//!
//! Every firing sends a parcel along each edge to every shard, even an empty one. A parcel is thereby also a
//! watermark: a PE that has one from each sender has all its input. Parcels of one sender must arrive in order.

mod graph;
mod mailboxes;
#[cfg(test)]
mod tests;

pub(crate) use mailboxes::Parcel;

use super::message::unpack;
use super::topology::{Node, RECORDS};
use super::{AnyPe, Epoch, EventSections, Firing, LoopRound, Message, Output, Role, Settings, ShardSetup, Topology};
use graph::Graph;
use mailboxes::{Mailboxes, Received};
use std::{collections::VecDeque, sync::Arc, time::Instant};

struct Shard {
    pe: AnyPe,
    /// The number of the epoch that it has to fire for.
    epoch: u64,
    /// The round in which it last fired for that epoch; `None` if it has yet to.
    last_round: Option<LoopRound>,
}

impl Shard {
    fn new(topology: &Topology, node: usize, settings: &Settings, index: usize, hosts: usize) -> Shard {
        let Topology { nodes, edges, .. } = topology;
        let keys: Vec<_> = nodes.iter().map(|node| (node.kind.name, node.key)).collect();
        let outgoing = edges.iter().filter(|edge| edge.from == node);
        let widths: Vec<_> = outgoing.map(|edge| (edge.stream, nodes[edge.to].width(hosts))).collect();
        let Node { kind, factory, .. } = &nodes[node];
        let shards = nodes[node].width(hosts);
        let pe = factory(&ShardSetup { settings, shard: index, shards, hosts, widths: &widths, keys: &keys });
        assert_eq!(matches!(pe, AnyPe::Input(_)), kind.needs.contains(&RECORDS), "only subscribers see the records");
        Shard { pe, epoch: 0, last_round: None }
    }

    fn next_round_number(&self) -> u32 {
        self.last_round.map_or(0, |round| round.number + 1)
    }

    /// The first PE of a loop decides how it goes on, and the others follow what its parcels say.
    fn next_round(&self, graph: &Graph, node: usize, received: &Received) -> LoopRound {
        let number = self.next_round_number();
        if !graph.is_in_loop(node) {
            return LoopRound { number, is_last: true, ..LoopRound::default() };
        }
        if !graph.leads_loop(node) {
            return LoopRound { number, ..received.leaders_round.unwrap_or_default() };
        }
        let (step, iteration) = match self.last_round {
            None => (0, 0),
            Some(last) if received.wants_round => (last.step, last.iteration + 1),
            Some(last) => (last.step + 1, 0),
        };
        LoopRound { number, step, iteration, is_last: step == graph.loop_steps(node) }
    }

    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        match &mut self.pe {
            AnyPe::Inner(pe) => pe.fire(firing),
            AnyPe::Input(pe) => {
                let heard = firing.take_joined::<Arc<Epoch>>().pop();
                pe.fire(heard.as_ref().unwrap_or(epoch), firing);
            }
        }
    }

    fn end_epoch(&mut self) {
        self.epoch += 1;
        self.last_round = None;
    }
}

pub(crate) struct Host {
    topology: Arc<Topology>,
    /// This host's shard of each node; `None` where a single PE lives on another host.
    shards: Vec<Option<Shard>>,
    /// The epochs under way, each with this host's part of its output so far.
    epochs: VecDeque<(Arc<Epoch>, Output)>,
    /// The number of the oldest of them.
    first_epoch: u64,
    mailboxes: Mailboxes,
}

impl Host {
    pub fn new(topology: Arc<Topology>, settings: &Settings, index: usize, hosts: usize) -> Host {
        let mut shards = Vec::new();
        for (number, node) in topology.nodes.iter().enumerate() {
            shards.push((index < node.width(hosts)).then(|| Shard::new(&topology, number, settings, index, hosts)));
        }
        let mailboxes = Mailboxes::new(&topology, index, hosts);
        Host { topology, shards, epochs: VecDeque::new(), first_epoch: 0, mailboxes }
    }

    pub fn begin(&mut self, epoch: Arc<Epoch>) {
        self.epochs.push_back((epoch, Output::default()));
    }

    pub fn deliver(&mut self, parcel: Parcel) {
        self.mailboxes.deliver(parcel);
    }

    /// Fires the earliest PE that is ready, because other hosts wait for it. False if none is.
    pub fn fire(&mut self, mut send: impl FnMut(usize, Parcel)) -> bool {
        (0..self.shards.len()).any(|node| self.try_fire(node, &mut send))
    }

    /// This host's part of the oldest epoch, once all its PEs are through it.
    pub fn finished(&mut self) -> Option<Output> {
        if self.shards.iter().flatten().any(|shard| shard.epoch == self.first_epoch) {
            return None;
        }
        self.first_epoch += 1;
        self.epochs.pop_front().map(|(_, output)| output)
    }

    fn try_fire(&mut self, node: usize, send: &mut impl FnMut(usize, Parcel)) -> bool {
        let Some(shard) = &mut self.shards[node] else { return false };
        let Some((epoch, output)) = self.epochs.get_mut((shard.epoch - self.first_epoch) as usize) else {
            return false;
        };
        let graph = Graph::new(&self.topology, epoch.steps.len());
        let Some(received) = self.mailboxes.take_input(&graph, node, shard.next_round_number()) else { return false };

        let round = shard.next_round(&graph, node, &received);
        let mut firing = Firing {
            timeline: epoch.timeline(),
            round,
            counters: &mut output.counters,
            state: &mut output.state,
            side_outputs: &mut output.side_outputs,
            // A request for another round travels on until it reaches the leader, which has just granted it.
            wants_round: received.wants_round && !graph.leads_loop(node),
            received: received.batches,
            sent: Vec::new(),
        };
        let started = Instant::now();
        shard.fire(epoch, &mut firing);
        if self.topology.nodes[node].kind.role != Role::Devices {
            firing.counters.server_time += started.elapsed();
        }

        for (stream, receiver, batch) in firing.sent {
            if stream == EventSections::STREAM && node == self.topology.output {
                output.events.extend(unpack(batch));
            } else {
                self.mailboxes.queue(&graph, node, stream, receiver, batch);
            }
        }
        self.mailboxes.send_parcels(&graph, node, round, firing.wants_round, send);
        if round.is_last {
            shard.end_epoch();
        } else {
            shard.last_round = Some(round);
        }
        true
    }
}
