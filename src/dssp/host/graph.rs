//! Who waits for whom in a pipeline's graph, round by round.

use crate::dssp::topology::Edge;
use crate::dssp::{Role, Topology};
use std::ops::RangeInclusive;

pub(super) struct Graph<'a> {
    topology: &'a Topology,
    /// How many steps the epoch has.
    steps: usize,
    /// The nodes of the loop.
    cycle: Option<RangeInclusive<usize>>,
}

impl<'a> Graph<'a> {
    pub fn new(topology: &'a Topology, steps: usize) -> Graph<'a> {
        Graph { topology, steps, cycle: topology.cycle() }
    }

    pub fn is_in_loop(&self, node: usize) -> bool {
        self.cycle.as_ref().is_some_and(|cycle| cycle.contains(&node))
    }

    pub fn leads_loop(&self, node: usize) -> bool {
        self.cycle.as_ref().is_some_and(|cycle| *cycle.start() == node)
    }

    /// How many times the loop must come to rest. Devices act on one step at a time, and a server on the whole epoch.
    pub fn loop_steps(&self, leader: usize) -> usize {
        if self.topology.nodes[leader].kind.role == Role::Devices { self.steps } else { 1 }
    }

    /// The edges, with their numbers.
    fn edges(&self) -> impl Iterator<Item = (usize, &'a Edge)> {
        self.topology.edges.iter().enumerate()
    }

    /// The edges on which a PE needs parcels before it can fire in a round.
    pub fn awaited_edges(&self, node: usize, round: u32) -> impl Iterator<Item = (usize, &'a Edge)> {
        self.edges().filter(move |(_, edge)| {
            let is_due = if edge.is_back() { round > 0 } else { round == 0 || self.is_in_loop(edge.from) };
            edge.to == node && is_due
        })
    }

    pub fn outgoing_edges(&self, node: usize) -> impl Iterator<Item = (usize, &'a Edge)> {
        self.edges().filter(move |(_, edge)| edge.from == node)
    }

    /// Whether a firing sends parcels along an edge. Nothing goes back after the last round, and what leaves the loop
    /// waits until then.
    pub fn sends_on(&self, edge: &Edge, is_last_round: bool) -> bool {
        if edge.is_back() { !is_last_round } else { is_last_round || self.is_in_loop(edge.to) }
    }
}
