//! Reads a pipeline file, and lists all that is wrong with it.

use super::topology::{Edge, Node, RECORDS};
use super::{EventSections, Message, PeKind, Topology};
use crate::model::suggestion;
use serde::de::DeserializeOwned;
use toml::Table;

/// A `[[pe]]` table. A part that is faulty is absent, so that it causes no further errors.
struct Declared {
    name: String,
    kind: Option<&'static PeKind>,
    subscribes: Vec<String>,
    node: Option<Node>,
}

#[derive(Default)]
struct Faults(Vec<String>);

impl Faults {
    fn add(&mut self, place: &str, cause: impl std::fmt::Display) {
        self.0.push(if place.is_empty() { cause.to_string() } else { format!("{place}: {cause}") });
    }

    fn optional<T: DeserializeOwned>(&mut self, place: &str, table: &Table, key: &str) -> Option<T> {
        match table.get(key)?.clone().try_into() {
            Ok(value) => Some(value),
            Err(error) => {
                self.add(place, format_args!("{key:?}: {}", error.message()));
                None
            }
        }
    }

    fn required<T: DeserializeOwned>(&mut self, place: &str, table: &Table, key: &str) -> Option<T> {
        if !table.contains_key(key) {
            self.add(place, format_args!("{key:?} is missing"));
        }
        self.optional(place, table, key)
    }

    fn only(&mut self, place: &str, table: &Table, known: &[&str]) {
        for key in table.keys().filter(|key| !known.contains(&key.as_str())) {
            self.add(place, format_args!("unknown key {key:?}{}", suggestion(key, known.iter().copied())));
        }
    }
}

impl Topology {
    /// `kinds` stand in the order in which an epoch passes them.
    pub fn parse(text: &str, kinds: &[&'static PeKind]) -> Result<Topology, Vec<String>> {
        let file: Table = text.parse().map_err(|error: toml::de::Error| {
            let line = error.span().map_or(1, |span| text.bytes().take(span.start).filter(|&b| b == b'\n').count() + 1);
            vec![format!("line {line}: {}", error.message())]
        })?;
        let mut faults = Faults::default();
        faults.only("", &file, &["name", "output", "pe"]);
        let name: Option<String> = faults.required("", &file, "name");
        let tables: Vec<Table> = faults.required("", &file, "pe").unwrap_or_default();
        let mut pes: Vec<Declared> =
            tables.iter().enumerate().map(|(index, table)| declare(index, table, kinds, &mut faults)).collect();
        pes.sort_by_key(|pe| kinds.iter().position(|kind| pe.kind.is_some_and(|own| std::ptr::eq(own, *kind))));

        let edges: Vec<Edge> = (0..pes.len()).flat_map(|to| subscriptions(to, &pes, &mut faults)).collect();
        let output = faults.required::<String>("", &file, "output").and_then(|output| match source(&output, &pes) {
            Ok(Some((from, EventSections::STREAM))) => Some(from),
            Ok(Some(_)) => {
                faults.add("\"output\"", format_args!("{output:?} is not a stream of events"));
                None
            }
            Ok(None) => None,
            Err(cause) => {
                faults.add("\"output\"", cause);
                None
            }
        });
        match (name, output, pes.into_iter().map(|pe| pe.node).collect()) {
            (Some(name), Some(output), Some(nodes)) if faults.0.is_empty() => {
                Ok(Topology { name, nodes, edges, output })
            }
            _ => Err(faults.0),
        }
    }
}

fn declare(index: usize, table: &Table, kinds: &[&'static PeKind], faults: &mut Faults) -> Declared {
    let name = faults.required::<String>(&format!("PE {}", index + 1), table, "name");
    let name = name.unwrap_or_else(|| (index + 1).to_string());
    let place = &format!("PE {name:?}");
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
        faults.add(place, "a name is made of letters, digits, \"-\" and \"_\"");
    }
    faults.only(place, table, &["name", "kind", "key", "subscribes", "params"]);
    let kind = faults.required::<String>(place, table, "kind").and_then(|word| {
        let kind = kinds.iter().find(|kind| kind.name == word).copied();
        if kind.is_none() {
            faults.add(place, format_args!("unknown kind {word:?}{}", suggestion(&word, kinds.iter().map(|k| k.name))));
        }
        kind
    });
    let key = faults.required::<String>(place, table, "key").and_then(|word| {
        let kind = kind?;
        let key = kind.keys.iter().find(|key| key.name() == word).copied();
        if key.is_none() {
            let allowed: Vec<String> = kind.keys.iter().map(|key| format!("{:?}", key.name())).collect();
            faults.add(place, format_args!("its key must be {}, not {word:?}", allowed.join(" or ")));
        }
        key
    });
    let subscribes = faults.optional(place, table, "subscribes").unwrap_or_default();
    let params: Table = faults.optional(place, table, "params").unwrap_or_default();
    let mut node = None;
    if let Some(kind) = kind {
        match (kind.prepare)(&params) {
            Ok(factory) => node = key.map(|key| Node { name: name.clone(), kind, key, factory }),
            Err(causes) => {
                for cause in causes {
                    faults.add(place, cause);
                }
            }
        }
    }
    Declared { name, kind, subscribes, node }
}

/// The PE and stream that `pe.stream` names; `None` if that PE's kind is itself at fault.
fn source(reference: &str, pes: &[Declared]) -> Result<Option<(usize, &'static str)>, String> {
    let (name, stream) = reference.split_once('.').ok_or_else(|| format!("{reference:?} is not PE.STREAM"))?;
    let from = pes.iter().position(|pe| pe.name == name).ok_or_else(|| {
        format!("{reference:?}: there is no PE {name:?}{}", suggestion(name, pes.iter().map(|pe| pe.name.as_str())))
    })?;
    let Some(kind) = pes[from].kind else { return Ok(None) };
    match kind.gives.iter().find(|given| **given == stream) {
        Some(stream) => Ok(Some((from, stream))),
        None => Err(format!("PE {name:?} gives no {stream:?}{}", suggestion(stream, kind.gives.iter().copied()))),
    }
}

/// The edges into one PE.
fn subscriptions(to: usize, pes: &[Declared], faults: &mut Faults) -> Vec<Edge> {
    let Declared { name, kind, subscribes, .. } = &pes[to];
    let place = &format!("PE {name:?}");
    if pes[..to].iter().any(|other| other.name == *name) {
        faults.add(place, "another PE has the same name");
    }
    let Some(kind) = kind else { return Vec::new() };
    if let Some(twin) = pes[..to].iter().find(|other| other.kind.is_some_and(|other| other.name == kind.name)) {
        faults.add(place, format_args!("PE {:?} is of the kind {:?} too, and one is enough", twin.name, kind.name));
    }
    let takes = || kind.needs.iter().chain(kind.accepts);
    let mut edges = Vec::new();
    for (index, reference) in subscribes.iter().enumerate() {
        let found = if reference == RECORDS { Ok(None) } else { source(reference, pes) };
        let unwanted = !takes().any(|stream| reference.rsplit('.').next() == Some(stream));
        match found {
            Err(cause) => faults.add(place, cause),
            _ if unwanted => faults.add(place, format_args!("a {} PE has no use for {reference:?}", kind.name)),
            _ if subscribes[..index].contains(reference) => {
                faults.add(place, format_args!("it subscribes to {reference:?} twice"));
            }
            Ok(Some((from, stream))) => edges.push(Edge { from, to, stream }),
            Ok(None) => {}
        }
    }
    for stream in takes() {
        let givers = pes.iter().filter(|pe| pe.kind.is_some_and(|kind| kind.gives.contains(stream)));
        let mut wanted: Vec<String> = givers.map(|pe| format!("{}.{stream}", pe.name)).collect();
        if *stream == RECORDS {
            wanted.push(RECORDS.to_owned());
        }
        let named = subscribes.iter().any(|reference| reference.rsplit('.').next() == Some(stream));
        if wanted.is_empty() && !named && kind.needs.contains(stream) {
            faults.add(place, format_args!("it needs the stream {stream:?}, and no PE gives that"));
        }
        for reference in wanted.iter().filter(|reference| !subscribes.contains(reference)) {
            faults.add(place, format_args!("it must subscribe to {reference:?}"));
        }
    }
    edges
}
