//! Parses the command line, runs the command, and turns its result into an exit code.

use super::errors::UsageError;
use super::{
    bench, cluster, compare, config, demo, devices, folder, generate, graph, run, serve, tables, token, validate,
};
use crate::process::{self, say};
use crate::tables::Kind;
use clap::{CommandFactory, Parser, Subcommand};
use std::ffi::OsString;
use std::io::{self, Write};

/// Continuous spatial queries over moving objects: locations stream in, exact changes stream out.
#[derive(Parser)]
#[command(name = "rangewatch", version)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Turn locations from files or stdin into events on stdout
    #[command(after_help = "Example:\n  rangewatch run buses.csv --queries districts.geojson")]
    Run(Box<run::Args>),
    /// Tell how long each object was in each zone, as a table of stays
    #[command(
        after_help = "Example:\n  rangewatch visits buses.csv --queries districts.geojson --by query --html report.html"
    )]
    Visits(Box<tables::VisitsArgs>),
    /// Tell where each object stood still, and for how long
    #[command(after_help = "Example:\n  rangewatch stops vans.csv --min-stay 10m --queries customers.csv")]
    Stops(Box<tables::Args>),
    /// Tell how each object went from one stop to the next
    #[command(after_help = "Example:\n  rangewatch trips vans.csv --queries districts.geojson --by from,to")]
    Trips(Box<tables::Args>),
    /// Tell when two objects were near each other, and how close they came
    #[command(after_help = "Example:\n  rangewatch encounters ships.csv --within 500 --min-stay 30m")]
    Encounters(Box<tables::EncountersArgs>),
    /// Take locations and serve events over sockets and HTTP
    #[command(mut_args = config::also_from_environment)]
    #[command(
        after_help = "Each flag can also come from the environment: --token-file as RANGEWATCH_TOKEN_FILE, and so \
        on.\n\nExample:\n  rangewatch serve --data state --queries districts.geojson"
    )]
    Serve(Box<serve::Args>),
    /// Print a token with which a phone or a tracker may report one object, and do nothing else
    #[command(after_help = "Example:\n  rangewatch token van-1 --object-secret-file secret")]
    Token(token::Args),
    /// Copy a server's data folder, also while the server runs
    #[command(after_help = "Example:\n  rangewatch backup state backups/monday")]
    Backup(folder::BackupArgs),
    /// Tell what a damaged data folder has lost, and with --yes make it start again
    #[command(after_help = "Example:\n  rangewatch repair state")]
    Repair(folder::RepairArgs),
    /// Run one process of a cluster, between two JetStream streams
    #[command(after_help = "Example:\n  rangewatch cluster --config cluster.toml --index 0")]
    Cluster(cluster::Args),
    /// Send locations and queries to a cluster
    #[command(after_help = "Example:\n  rangewatch feed --config cluster.toml buses.csv --queries districts.geojson")]
    Feed(Box<cluster::FeedArgs>),
    /// Print the events of a cluster
    #[command(after_help = "Example:\n  rangewatch tail --config cluster.toml --follow")]
    Tail(cluster::TailArgs),
    /// Show how much data your trackers would save if they kept silent while no answer can change
    #[command(after_help = "Example:\n  rangewatch compare buses.csv --queries districts.geojson --html schemes.html")]
    Compare(Box<compare::Args>),
    /// Replay a file of locations against a server, as trackers that keep silent while no answer can change
    #[command(after_help = "Example:\n  rangewatch devices --connect 127.0.0.1:7452 buses.csv")]
    Devices(Box<devices::Args>),
    /// Print the events of a simulated town
    #[command(after_help = "Example:\n  rangewatch demo --duration 10m")]
    Demo(demo::Args),
    /// Write made-up locations and queries to a file, stdout or a socket
    #[command(after_help = "Example:\n  rangewatch generate --objects 10000 > fleet.ndjson")]
    Generate(Box<generate::Args>),
    /// Measure the engine
    #[command(subcommand, after_help = "Example:\n  rangewatch bench saturation")]
    Bench(bench::Command),
    /// List every error in query, pipeline and config files
    #[command(after_help = "Example:\n  rangewatch validate my-pipeline.toml districts.geojson")]
    Validate(validate::Args),
    /// Print a pipeline as a Mermaid flowchart
    #[command(after_help = "Example:\n  rangewatch graph dis")]
    Graph(graph::Args),
    /// Print a script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  rangewatch completions bash > ~/.local/share/bash-completion/completions/rangewatch"
    )]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// The kind of table that it makes, if it makes one, with its flags.
    pub fn table(&mut self) -> Option<(Kind, &mut tables::Args)> {
        match self {
            Command::Visits(args) => Some((Kind::Visits { interpolates: args.interpolate }, &mut args.table)),
            Command::Stops(args) => Some((Kind::Stops, args)),
            Command::Trips(args) => Some((Kind::Trips, args)),
            Command::Encounters(args) => Some((Kind::Encounters { within: args.within }, &mut args.table)),
            _ => None,
        }
    }
}

/// Gives the exit code: 0, 1 for a failure, or 2 for wrong usage. `program` are the words that start this command, if it
/// is not the process's own executable.
pub fn main(program: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    process::set_program(program);
    let words = Vec::from_iter(["rangewatch".into()].into_iter().chain(arguments));
    // Every library that speaks TLS takes this provider. It fails only if one is there already.
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds with just a C compiler")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    let result = match Cli::parse_from(&words).command {
        Command::Run(args) => run::execute(*args),
        Command::Serve(args) => with_config(*args, words).and_then(serve::execute),
        mut command @ (Command::Visits(_) | Command::Stops(_) | Command::Trips(_) | Command::Encounters(_)) => {
            let (kind, args) = command.table().expect("these make tables");
            tables::execute(kind, args)
        }
        Command::Token(args) => token::execute(args),
        Command::Backup(args) => folder::backup(args),
        Command::Repair(args) => folder::repair(args),
        Command::Cluster(args) => cluster::execute(args),
        Command::Feed(args) => cluster::feed(*args),
        Command::Tail(args) => cluster::tail(args),
        Command::Completions { shell } => completions(shell),
        Command::Compare(args) => compare::execute(*args),
        Command::Devices(args) => devices::execute(*args),
        Command::Demo(args) => demo::execute(args),
        Command::Generate(args) => generate::execute(*args),
        Command::Bench(command) => bench::execute(command),
        Command::Validate(args) => validate::execute(args),
        Command::Graph(args) => graph::execute(args),
    };
    // Within another program, nothing else would write the rest of a line.
    match result.and_then(|()| Ok(io::stdout().flush()?)) {
        Ok(()) => 0,
        // Whoever read the output has seen enough, as `head` does.
        Err(error) if error.downcast_ref().is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::BrokenPipe) => 0,
        Err(error) => {
            for line in format!("{error:#}").lines() {
                say(format_args!("error: {line}"));
            }
            if error.is::<UsageError>() { 2 } else { 1 }
        }
    }
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The library panics if it cannot write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "rangewatch", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Parses the command line again, with the settings of the config file that it leaves open.
fn with_config(args: serve::Args, words: Vec<OsString>) -> anyhow::Result<serve::Args> {
    let Some(path) = &args.config else { return Ok(args) };
    let matches = Cli::command().get_matches_from(&words);
    let mut command = Cli::command();
    command.build();
    let (serve, given) =
        command.find_subcommand("serve").zip(matches.subcommand_matches("serve")).expect("this is `serve`");
    let (flags, connectors) = config::read(path, serve, given)?;
    match Cli::parse_from(words.into_iter().chain(flags)).command {
        Command::Serve(mut args) => {
            args.connectors = connectors;
            Ok(*args)
        }
        _ => unreachable!("more flags do not change the command"),
    }
}
