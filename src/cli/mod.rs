//! The command line. It is public only so that the binary can reach it.

mod demo;
mod generate;
mod graph;
mod options;
mod run;
mod sink;
mod validate;

use clap::{Parser, Subcommand};
use std::io::{self, Write};
use std::{fmt::Display, process::ExitCode};

/// Continuous spatial queries over moving objects: locations stream in, exact changes stream out.
#[derive(Parser)]
#[command(name = "rangewatch", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Turn locations from files or stdin into events on stdout
    #[command(after_help = "Example:\n  rangewatch run buses.csv --queries districts.geojson")]
    Run(Box<run::Args>),
    /// Print the events of a simulated town
    #[command(after_help = "Example:\n  rangewatch demo --seconds 600")]
    Demo(demo::Args),
    /// Write a seeded workload to a file, stdout or a socket
    #[command(after_help = "Example:\n  rangewatch generate --objects 10000 > fleet.ndjson")]
    Generate(Box<generate::Args>),
    /// List every error in pipeline and query files
    #[command(after_help = "Example:\n  rangewatch validate my-pipeline.toml districts.geojson")]
    Validate(validate::Args),
    /// Print a pipeline as a Mermaid flowchart
    #[command(after_help = "Example:\n  rangewatch graph dis")]
    Graph(graph::Args),
}

/// Exits with 0, 1 for a failure, or 2 for wrong usage.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::execute(*args),
        Command::Demo(args) => demo::execute(args),
        Command::Generate(args) => generate::execute(*args),
        Command::Validate(args) => validate::execute(args),
        Command::Graph(args) => graph::execute(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the output has seen enough, as `head` does.
        Err(error) if error.downcast_ref().is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            format!("{error:#}").lines().for_each(|line| say(format_args!("error: {line}")));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

/// Flags that cannot work as given.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Several faults as one error, a line each.
fn faults(lines: Vec<String>) -> anyhow::Error {
    anyhow::Error::msg(lines.join("\n"))
}

/// A line on stderr. Unlike `eprintln!`, it survives a stderr that is closed.
fn say(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}
