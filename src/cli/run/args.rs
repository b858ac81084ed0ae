//! The flags of `rangewatch run`.

use crate::cli::errors::UsageError;
use crate::cli::options::{EngineOptions, Limit};
use crate::formats::{InputOptions, OutputOptions};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// Files of locations, or folders of them. None, or -, is stdin
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// On a pipe, wait this long for more records of the same time before giving their events
    #[arg(long, value_name = "DURATION|off", default_value = "250ms")]
    pub linger: Limit,
    /// Refuse a record that is dated further than this past the machine's time
    #[arg(long, value_name = "DURATION|off", default_value = "1d")]
    pub max_ahead: Limit,
    /// Stop at the first bad record
    #[arg(long)]
    pub strict: bool,
    /// Keep every bad record in this file
    #[arg(long, value_name = "FILE")]
    pub rejects: Option<PathBuf>,
    /// Write the run's counts to this file, as JSON
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
    /// Serve Prometheus metrics here while the run lasts. It has no token
    #[arg(long, value_name = "ADDR", value_parser = crate::server::parse_address)]
    pub metrics: Option<std::net::SocketAddr>,
    #[command(flatten)]
    pub engine: EngineOptions,
    #[command(flatten, next_help_heading = "Input")]
    pub input: InputOptions,
    #[command(flatten, next_help_heading = "Output")]
    pub output: OutputOptions,
}

impl Args {
    /// Fails if a file that is to be written is also one to be read.
    pub fn check_is_no_input(&self, written: &Path) -> Result<(), UsageError> {
        let is_read =
            |read: &PathBuf| read.canonicalize().ok().is_some_and(|read| written.canonicalize().ok() == Some(read));
        if written.is_file() && self.files.iter().chain(&self.engine.queries).any(is_read) {
            return Err(UsageError(format!("{} is an input, and would be overwritten", written.display())));
        }
        Ok(())
    }
}
