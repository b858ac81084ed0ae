//! `rangewatch backup` and `rangewatch repair`, which work on a server's data folder.

use crate::history::damaged_segments;
use crate::storage::{Repair, back_up};
use anyhow::bail;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct BackupArgs {
    /// The folder that the server was given as --data
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A new folder for the copy. To restore it, start a server with this as --data
    #[arg(value_name = "COPY")]
    to: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct RepairArgs {
    /// The folder that the server was given as --data
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Keep a copy of the files as they are, and mend them. Without this, nothing is changed
    #[arg(long)]
    yes: bool,
}

pub(super) fn backup(BackupArgs { folder, to }: BackupArgs) -> anyhow::Result<()> {
    let bytes = back_up(&folder, &to)?;
    Ok(writeln!(io::stdout(), "copied {bytes} bytes to {}", to.display())?)
}

pub(super) fn repair(RepairArgs { folder, yes }: RepairArgs) -> anyhow::Result<()> {
    let mut repair = Repair::examine(&folder)?;
    for (path, cause) in damaged_segments(&folder)? {
        repair.set_aside(path, cause);
    }
    let mut out = io::stdout().lock();
    if repair.findings.is_empty() {
        return Ok(writeln!(out, "{} is sound, up to event {}", folder.display(), repair.seq)?);
    }
    for finding in &repair.findings {
        writeln!(out, "{finding}")?;
    }
    if !yes {
        bail!("the folder is damaged, and nothing was changed; --yes keeps a copy of it and mends it");
    }
    let copy = repair.apply()?;
    Ok(writeln!(out, "mended; the files as they were are in {}", copy.display())?)
}
