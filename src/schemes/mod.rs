//! The schemes: their PEs, and the pipelines that are built in.

mod dis;
mod query;

use crate::dssp::{Kind, Topology};
use crate::model::suggestion;
use std::{path::Path, sync::Arc};

/// In the order in which an epoch passes them.
const KINDS: &[&Kind] = &[&dis::GRID, &dis::ENTRANCE, &dis::CELL, &dis::NEAREST, &query::QUERY];

pub(crate) const DEFAULT_PIPELINE: &str = "dis";

pub(crate) const BUILT_IN: &[(&str, &str)] = &[
    ("dis", include_str!("../../pipelines/dis.toml")),
    ("sv-dis", include_str!("../../pipelines/sv-dis.toml")),
    ("naive", include_str!("../../pipelines/naive.toml")),
];

/// A pipeline by its built-in name or the path of its file, or all that is wrong with it.
pub(crate) fn pipeline(name: &str) -> Result<Arc<Topology>, Vec<String>> {
    let text = match BUILT_IN.iter().find(|(built_in, _)| *built_in == name) {
        Some((_, text)) => text.to_string(),
        None if !Path::new(name).exists() => {
            let hint = suggestion(name, BUILT_IN.iter().map(|(name, _)| *name));
            return Err(vec![format!("{name}: there is no such file or built-in pipeline{hint}")]);
        }
        None => crate::formats::read_text(Path::new(name)).map_err(|error| vec![format!("{name}: {error}")])?,
    };
    parse(&text).map_err(|faults| faults.into_iter().map(|fault| format!("{name}: {fault}")).collect())
}

/// A pipeline from the text of its file.
pub(crate) fn parse(text: &str) -> Result<Arc<Topology>, Vec<String>> {
    Topology::parse(text, KINDS).map(Arc::new)
}
