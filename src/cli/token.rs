//! `rangewatch token`.

use super::errors::UsageError;
use crate::model::{Id, check_id};
use crate::server::ObjectSecrets;
use anyhow::Context;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The object that the token's holder may report, set and remove
    #[arg(value_name = "ID")]
    id: String,
    /// The file that the server is given as --object-secret-file. Its first secret signs
    #[arg(long, value_name = "FILE")]
    object_secret_file: PathBuf,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let id = Id::from(args.id);
    check_id(&id).map_err(UsageError)?;
    let token = ObjectSecrets::read(&args.object_secret_file)?.token_for(&id);
    let token = token.with_context(|| format!("{}: it holds no secret", args.object_secret_file.display()))?;
    Ok(writeln!(io::stdout(), "{token}")?)
}
