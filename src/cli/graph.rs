//! `rangewatch graph`

use crate::schemes::DEFAULT_PIPELINE;
use std::io::{self, Write};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A built-in pipeline, or a pipeline file
    #[arg(value_name = "NAME|FILE", default_value = DEFAULT_PIPELINE)]
    pipeline: String,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    Ok(io::stdout().write_all(super::options::pipeline(&args.pipeline)?.mermaid().as_bytes())?)
}
