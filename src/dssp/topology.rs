//! A checked graph of PEs.

use super::{PartitionKey, PeFactory, PeKind, Role, SettingError, Settings};
use crate::model::{Abilities, Feature};
use std::{fmt::Write, ops::RangeInclusive};

pub(super) struct Node {
    pub name: String,
    pub kind: &'static PeKind,
    pub key: PartitionKey,
    pub factory: PeFactory,
}

impl Node {
    /// How many of `hosts` hosts have a shard of it.
    pub fn width(&self, hosts: usize) -> usize {
        if self.key == PartitionKey::SINGLE { 1 } else { hosts }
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
    pub fn check(&self, settings: &Settings) -> Result<(), SettingError> {
        for (setting, speed) in [("max_speed", settings.max_speed), ("skip_faster_than", settings.skip_faster_than)] {
            if let Some(value) = speed.filter(|speed| !(f64::MIN_POSITIVE..f64::MAX).contains(speed)) {
                return Err(SettingError::NotPositive { setting, value });
            }
        }
        if settings.max_speed.is_none() && self.has(Role::ServerOfBoundedSpeed) {
            return Err(SettingError::NeedsMaxSpeed { pipeline: self.name.clone() });
        }
        let wishes = [
            ("ttl", settings.ttl.is_some(), Feature::Ttl),
            ("skip_faster_than", settings.skip_faster_than.is_some(), Feature::SkipFasterThan),
        ];
        for (setting, is_given, feature) in wishes {
            if is_given && self.abilities().lacks.contains(&feature) {
                return Err(SettingError::CannotHonour { pipeline: self.name.clone(), setting });
            }
        }
        Ok(())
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
            let key = if *key == PartitionKey::SINGLE { "one instance".into() } else { format!("by {}", key.name()) };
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
