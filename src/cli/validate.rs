//! `rangewatch validate`

use super::{cluster, config, errors::faults, options, serve};
use crate::formats::{Context, InputOptions, QueryFileOptions, QueryFileReader, TextOptions};
use crate::geometry::Space;
use crate::process::say;
use crate::schemes::{self, BUILT_IN, DEFAULT_PIPELINE};
use std::io::{self, Write};
use std::path::Path;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Query files, and files that end in .toml: pipelines, and the config files of `serve` and `cluster`
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// The pipeline that must be able to answer the queries
    #[arg(long, value_name = "NAME|FILE", default_value = DEFAULT_PIPELINE)]
    pipeline: String,
    #[command(flatten)]
    query_files: QueryFileOptions,
    /// What coordinates mean [default: geo]
    #[arg(long)]
    space: Option<Space>,
    #[command(flatten)]
    text: TextOptions,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let context = Context::new(args.space, options::pipeline(&args.pipeline)?.abilities());
    let input = InputOptions { text: args.text, ..InputOptions::default() };
    let mut reader = QueryFileReader::new(&args.query_files, &input, &context);
    let mut errors = Vec::new();
    for name in &args.files {
        let verdict = if BUILT_IN.iter().any(|(built_in, _)| built_in == name) {
            check_pipeline(name)
        } else if name.to_lowercase().ends_with(".toml") {
            check_toml(name)
        } else {
            let file = reader.read(Path::new(name), false);
            for warning in &file.warnings {
                say(format_args!("warning: {warning}"));
            }
            let count = file.block.queries().count();
            let found = if count == 1 { "1 query".into() } else { format!("{count} queries") };
            if file.errors.is_empty() { Ok(found) } else { Err(file.errors) }
        };
        match verdict {
            Ok(found) => writeln!(io::stdout(), "{name}: ok, {found}")?,
            Err(found) => errors.extend(found),
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(faults(errors)) }
}

fn check_pipeline(name: &str) -> Result<String, Vec<String>> {
    schemes::pipeline(name).map(|topology| format!("the pipeline {:?}", topology.name()))
}

/// The keys of a TOML file tell what it is for.
fn check_toml(name: &str) -> Result<String, Vec<String>> {
    let path = Path::new(name);
    // The pipeline's reader has the clearest words for a file that is missing, or is no TOML.
    let Ok(table) = config::read_table(path) else { return check_pipeline(name) };
    let has_any = |keys: &[&str]| keys.iter().any(|key| table.contains_key(*key));
    let checked = if has_any(&["process", "nats"]) {
        cluster::read_config(path).map(|config| format!("a cluster of {} processes", config.processes.len()))
    } else if has_any(&["pe", "output", "name"]) {
        return check_pipeline(name);
    } else {
        serve::check_config(path).map(|()| "the settings of a server".into())
    };
    checked.map_err(|error| vec![format!("{error:#}")])
}
