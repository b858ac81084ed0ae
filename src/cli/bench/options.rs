//! The flags that several benchmarks share.

use crate::cli::{UsageError, options};
use crate::dssp::MAX_SHARDS;
use crate::lab::WorkloadOptions;
use crate::lab::bench::targets::Local;
use crate::model::Block;

// The engine that is measured on this machine.
#[derive(clap::Args)]
pub(super) struct LocalOptions {
    /// A built-in pipeline, or a pipeline file
    #[arg(long, value_name = "NAME|FILE", default_value = crate::schemes::DEFAULT_PIPELINE)]
    pub pipeline: String,
    /// Worker threads [default: the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_SHARDS as i64))]
    pub workers: Option<u16>,
}

impl LocalOptions {
    /// Fails if the pipeline cannot answer the workload's queries.
    pub fn start(&self, workload: &WorkloadOptions, queries: &Block) -> anyhow::Result<Local> {
        let topology = options::pipeline(&self.pipeline)?;
        let abilities = topology.abilities();
        for feature in queries.queries().flat_map(|query| query.features()) {
            abilities.check(feature).map_err(UsageError)?;
        }
        Local::start(&topology, &workload.settings(), options::workers(self.workers))
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct ScaleOptions {
    /// Multiply the number of objects by this
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = parse_scale)]
    pub scale: f64,
}

fn parse_scale(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|scale| (1e-4..=100.0).contains(scale))
        .ok_or_else(|| "expected a number from 0.0001 to 100".into())
}
