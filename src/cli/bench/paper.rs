//! `rangewatch bench paper`

use super::options::ScaleOptions;
use crate::lab::bench::papers::PAPERS;
use anyhow::Context;
use std::io::{self, Write};
use std::{fs, path::PathBuf};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    #[arg(value_parser = PAPERS.map(|paper| paper.name))]
    name: String,
    /// Write an SVG chart of each table to this folder
    #[arg(long, value_name = "DIR")]
    charts: Option<PathBuf>,
    #[command(flatten)]
    scale: ScaleOptions,
}

pub(super) fn execute(Args { name, charts, scale: ScaleOptions { scale } }: &Args) -> anyhow::Result<()> {
    let paper = PAPERS.into_iter().find(|paper| paper.name == name).context("no such paper")?;
    if let Some(folder) = charts {
        fs::create_dir_all(folder).context("cannot make the folder of --charts")?;
    }
    let factor =
        if *scale == 1.0 { String::new() } else { format!(" The numbers of objects are multiplied by {scale}.") };
    writeln!(io::stdout(), "Setup: {}{factor}", paper.scaling)?;
    let mut number = 0;
    for figures in paper.run(*scale) {
        for figure in figures? {
            number += 1;
            write!(io::stdout(), "\n{}", figure.markdown_table)?;
            if let Some(folder) = charts {
                fs::write(folder.join(format!("{name}-{number}.svg")), figure.svg_chart)?;
            }
        }
    }
    Ok(())
}
