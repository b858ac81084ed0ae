//! A checked graph of PEs.

use super::{Factory, Key, Kind, Role};
use crate::geometry::Space;
use crate::model::{Abilities, Feature, Span};
use std::{fmt::Write, ops::RangeInclusive};

/// What an engine is told besides its pipeline.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub space: Space,
    pub ttl: Option<Span>,
    /// In units of distance a second.
    pub max_speed: Option<f64>,
    pub link: DeviceLink,
    /// Whether a host sees only the rows of its own objects, and blanks for the others.
    pub is_input_split: bool,
}

/// What lies between a pipeline and its devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DeviceLink {
    /// The input is the truth, and the pipeline plays the devices. Each message is late by `delay`, or lost.
    Simulated { delay: Span, loss: f64 },
    /// The input is what real devices have sent. With `is_wall` the clock runs on while they answer.
    Sockets { is_wall: bool },
}

impl Default for DeviceLink {
    fn default() -> DeviceLink {
        DeviceLink::Simulated { delay: Span::from_micros(0), loss: 0.0 }
    }
}

pub(super) struct Node {
    pub name: String,
    pub kind: &'static Kind,
    pub key: Key,
    pub factory: Factory,
}

impl Node {
    /// How many of `hosts` hosts have a shard of it.
    pub fn width(&self, hosts: usize) -> usize {
        if self.key == Key::Single { 1 } else { hosts }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub stream: &'static str,
}

impl Edge {
    /// Whether it closes the loop.
    pub fn is_back(&self) -> bool {
        self.to <= self.from
    }
}

/// Nodes stand in the order in which an epoch passes them. Edges that point back form one loop.
pub(crate) struct Topology {
    pub(super) name: String,
    pub(super) nodes: Vec<Node>,
    pub(super) edges: Vec<Edge>,
    /// The node whose events leave the pipeline.
    pub(super) output: usize,
}

impl Topology {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn abilities(&self) -> Abilities {
        let honoured = |feature: &Feature| self.nodes.iter().any(|node| node.kind.honours.contains(feature));
        Abilities { pipeline: self.name.clone(), lacks: Feature::ALL.into_iter().filter(|f| !honoured(f)).collect() }
    }

    pub fn has(&self, role: Role) -> bool {
        self.nodes.iter().any(|node| node.kind.role == role)
    }

    /// Fails if a setting is one that it cannot honour, or one that it needs is missing.
    pub fn check(&self, settings: &Settings) -> Result<(), String> {
        if let Some(speed) = settings.max_speed.filter(|speed| !(f64::MIN_POSITIVE..f64::MAX).contains(speed)) {
            return Err(format!("--max-speed must be a positive number, not {speed}"));
        }
        if settings.max_speed.is_none() && self.has(Role::ServerOfBoundedSpeed) {
            return Err(format!("the pipeline {} needs --max-speed: its devices keep silent by that limit", self.name));
        }
        settings.ttl.map_or(Ok(()), |_| self.abilities().check(Feature::Ttl))
    }

    /// The nodes of the loop. The first decides when it ends.
    pub(super) fn cycle(&self) -> Option<RangeInclusive<usize>> {
        let back = || self.edges.iter().filter(|edge| edge.is_back());
        Some(back().map(|edge| edge.to).min()?..=back().map(|edge| edge.from).max()?)
    }

    /// A Mermaid flowchart. Names are only letters, digits, `-` and `_`, so they need no escaping.
    pub fn mermaid(&self) -> String {
        let mut text = String::from("flowchart LR\n    input([records])\n");
        let mut line = |line: std::fmt::Arguments| writeln!(text, "    {line}").expect("a String takes any text");
        for (index, Node { name, kind, key, .. }) in self.nodes.iter().enumerate() {
            let key = if *key == Key::Single { "one instance".into() } else { format!("by {}", key.name()) };
            line(format_args!("pe{index}[\"{name}<br/>{} PE, {key}\"]", kind.name));
        }
        line(format_args!("output([events])"));
        for (index, _) in self.nodes.iter().enumerate().filter(|(_, node)| node.kind.needs.contains(&RECORDS)) {
            line(format_args!("input --> pe{index}"));
        }
        for edge @ Edge { from, to, stream } in &self.edges {
            line(format_args!("pe{from} {}|{stream}| pe{to}", if edge.is_back() { "-.->" } else { "-->" }));
        }
        line(format_args!("pe{} --> output", self.output));
        text
    }
}

/// The stream of the input itself, which comes with the epoch and not from a PE.
pub(super) const RECORDS: &str = "records";
