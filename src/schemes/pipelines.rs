//! The kinds of PE that there are, and the pipelines that are built in.

use super::{baselines, devices, dibcsr, dis, mcq, plu, query, spqi};
use crate::dssp::{PeKind, Topology};
use crate::model::suggestion;
use std::{path::Path, sync::Arc};

/// They stand in the order in which an epoch passes them.
const KINDS: &[&PeKind] = &[
    &devices::DEVICES,
    &devices::CLIENTS,
    &baselines::PERIODIC,
    &spqi::SPQI,
    &plu::PLU,
    &baselines::SAFE_REGION,
    &dibcsr::DIBCSR,
    &mcq::REGIONS,
    &dis::GRID,
    &dis::ENTRANCE,
    &dis::CELL,
    &dis::NEAREST,
    &query::QUERY,
];

pub(crate) const DEFAULT_PIPELINE: &str = "dis";

pub(crate) const BUILT_IN: &[(&str, &str)] = &[
    ("dis", include_str!("../../pipelines/dis.toml")),
    ("sv-dis", include_str!("../../pipelines/sv-dis.toml")),
    ("naive", include_str!("../../pipelines/naive.toml")),
    ("spqi", include_str!("../../pipelines/spqi.toml")),
    ("bp-tree", include_str!("../../pipelines/bp-tree.toml")),
    ("plu", include_str!("../../pipelines/plu.toml")),
    ("safe-rect", include_str!("../../pipelines/safe-rect.toml")),
    ("safe-circle", include_str!("../../pipelines/safe-circle.toml")),
    ("dibcsr", include_str!("../../pipelines/dibcsr.toml")),
    ("periodic", include_str!("../../pipelines/periodic.toml")),
    ("mcq-nmr", include_str!("../../pipelines/mcq-nmr.toml")),
    ("mcq-mr", include_str!("../../pipelines/mcq-mr.toml")),
    ("rmd", include_str!("../../pipelines/rmd.toml")),
];

/// A pipeline by its built-in name or the path of its file, or all that is wrong with it.
pub(crate) fn pipeline(name: &str) -> Result<Arc<Topology>, Vec<String>> {
    let text = match BUILT_IN.iter().find(|(built_in, _)| *built_in == name) {
        Some((_, text)) => text.to_string(),
        None if !Path::new(name).exists() => {
            let hint = suggestion(name, BUILT_IN.iter().map(|(name, _)| *name));
            return Err(vec![format!("{name}: there is no such file or built-in pipeline{hint}")]);
        }
        None => crate::text::read_text(Path::new(name)).map_err(|error| vec![format!("{name}: {error}")])?,
    };
    parse(&text).map_err(|faults| faults.into_iter().map(|fault| format!("{name}: {fault}")).collect())
}

/// A pipeline from the text of its file.
pub(crate) fn parse(text: &str) -> Result<Arc<Topology>, Vec<String>> {
    Topology::parse(text, KINDS).map(Arc::new)
}
