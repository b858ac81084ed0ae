//! One shard of every PE of a pipeline, and the rule for when each may fire.
//!
//! Every firing sends a parcel along each edge to every shard, even an empty one. A parcel is thereby also a
//! watermark: a PE that has one from each sender has all its input. Parcels of one sender must arrive in order.

use super::pe::{Batch, unpack};
use super::topology::{Edge, Node};
use super::{Epoch, EventSections, Message, Output, Pe, Role, Settings, Setup, Topology, Turn};
use std::{collections::VecDeque, mem, ops::RangeInclusive, sync::Arc, time::Instant};

pub(crate) struct Parcel {
    pub(super) edge: usize,
    pub(super) sender: usize,
    pub(super) batches: Vec<Box<dyn Batch>>,
    /// Some PE wants another round.
    pub(super) again: bool,
    pub(super) is_last: bool,
    /// The step and the beat.
    pub(super) pace: (usize, u32),
}

struct Shard {
    pe: Box<dyn Pe>,
    /// The number of the epoch that it has to fire for.
    epoch: u64,
    round: u32,
    pace: (usize, u32),
}

pub(crate) struct Host {
    topology: Arc<Topology>,
    cycle: Option<RangeInclusive<usize>>,
    index: usize,
    hosts: usize,
    /// By node; `None` where a single PE lives on another host.
    shards: Vec<Option<Shard>>,
    epochs: VecDeque<(Arc<Epoch>, Output)>,
    first_epoch: u64,
    /// By edge, then by sender.
    inbound: Vec<Vec<VecDeque<Parcel>>>,
    /// By edge, then by receiver.
    outbound: Vec<Vec<Vec<Box<dyn Batch>>>>,
}

impl Host {
    pub fn new(topology: Arc<Topology>, settings: &Settings, index: usize, hosts: usize) -> Host {
        let nodes = &topology.nodes;
        let keys: Vec<_> = nodes.iter().map(|node| (node.kind.name, node.key)).collect();
        let shard = |(number, node): (usize, &Node)| {
            let outgoing = topology.edges.iter().filter(|edge| edge.from == number);
            let widths: Vec<_> = outgoing.map(|edge| (edge.stream, nodes[edge.to].width(hosts))).collect();
            let setup =
                Setup { settings, shard: index, shards: node.width(hosts), hosts, widths: &widths, keys: &keys };
            (index < setup.shards).then(|| Shard { pe: (node.factory)(&setup), epoch: 0, round: 0, pace: (0, 0) })
        };
        let shards = nodes.iter().enumerate().map(shard).collect();
        fn lanes<T: Default>(count: usize) -> Vec<T> {
            (0..count).map(|_| T::default()).collect()
        }
        let inbound = topology.edges.iter().map(|edge| lanes(nodes[edge.from].width(hosts))).collect();
        let outbound = topology.edges.iter().map(|edge| lanes(nodes[edge.to].width(hosts))).collect();
        let (cycle, epochs) = (topology.cycle(), VecDeque::new());
        Host { topology, cycle, index, hosts, shards, epochs, first_epoch: 0, inbound, outbound }
    }

    /// The most parcels that can be on their way to this host for one epoch.
    pub fn parcels_per_epoch(&self) -> usize {
        self.topology.edges.len() * self.hosts
    }

    pub fn begin(&mut self, epoch: Arc<Epoch>) {
        self.epochs.push_back((epoch, Output::default()));
    }

    pub fn deliver(&mut self, parcel: Parcel) {
        self.inbound[parcel.edge][parcel.sender].push_back(parcel);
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
        let Topology { nodes, edges, .. } = &*self.topology;
        let awake = |node: usize| (nodes[node].kind.wakes)(epoch);
        if !awake(node) {
            shard.epoch += 1;
            return true;
        }
        let looping = edges.iter().any(|edge| edge.is_back() && awake(edge.from) && awake(edge.to));
        let in_loop = |node: usize| looping && self.cycle.as_ref().is_some_and(|cycle| cycle.contains(&node));
        let round = shard.round;
        let awaited = |(_, edge): &(usize, &Edge)| {
            let due = if edge.is_back() { round > 0 } else { round == 0 || in_loop(edge.from) };
            edge.to == node && awake(edge.from) && due
        };
        if edges.iter().enumerate().filter(awaited).any(|(index, _)| self.inbound[index].iter().any(VecDeque::is_empty))
        {
            return false;
        }

        let (mut received, mut again, mut told_last) = (Vec::new(), false, false);
        for (index, edge) in edges.iter().enumerate().filter(awaited) {
            for parcel in self.inbound[index].iter_mut().filter_map(VecDeque::pop_front) {
                // A PE that feeds itself would otherwise pass an old wish round for ever.
                again |= parcel.again && edge.from != node;
                if in_loop(edge.from) && !edge.is_back() {
                    (told_last, shard.pace) = (parcel.is_last, parcel.pace);
                }
                received.extend(parcel.batches.into_iter().map(|batch| (edge.stream, batch)));
            }
        }
        let (leads, role) = (self.cycle.as_ref().is_some_and(|cycle| *cycle.start() == node), nodes[node].kind.role);
        let mut is_last = !in_loop(node) || told_last;
        if leads && looping {
            let (step, beat) = shard.pace;
            shard.pace = if round == 0 {
                (0, 0)
            } else if again {
                (step, beat + 1)
            } else {
                (step + 1, 0)
            };
            is_last = shard.pace.0 == if role == Role::Devices { epoch.steps.len() } else { 1 };
        }
        let (Output { counters, state, downlinks, .. }, again, pace) = (&mut *output, again && !leads, shard.pace);
        let ((step, beat), sent, started) = (pace, Vec::new(), Instant::now());
        let mut turn = Turn { epoch, counters, state, downlinks, round, step, beat, is_last, again, received, sent };
        shard.pe.fire(&mut turn);
        if role != Role::Devices {
            turn.counters.server_time += started.elapsed();
        }
        let Turn { sent, again, .. } = turn;

        let outgoing = || edges.iter().enumerate().filter(|(_, edge)| edge.from == node && awake(edge.to));
        for (stream, receiver, batch) in sent {
            let mut subscribers = outgoing().filter(|(_, edge)| edge.stream == stream).map(|(index, _)| index);
            if let Some(first) = subscribers.next() {
                subscribers.for_each(|index| self.outbound[index][receiver].push(batch.duplicate()));
                self.outbound[first][receiver].push(batch);
            } else if stream == EventSections::STREAM && node == self.topology.output {
                output.reports.extend(unpack(batch));
            }
        }
        for (index, edge) in outgoing() {
            if if edge.is_back() { !is_last } else { is_last || in_loop(edge.to) } {
                for (receiver, batches) in self.outbound[index].iter_mut().enumerate() {
                    let (batches, again) = (mem::take(batches), again && !is_last);
                    send(receiver, Parcel { edge: index, sender: self.index, batches, again, is_last, pace });
                }
            }
        }
        (shard.epoch, shard.round) = if is_last { (shard.epoch + 1, 0) } else { (shard.epoch, round + 1) };
        true
    }
}
