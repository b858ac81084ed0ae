//! `rangewatch cluster`, and `feed` and `tail`, which stand at its two ends.

use super::options::{Limit, load_queries};
use super::{UsageError, config, say, trace};
use crate::cluster::{self, Config, Feeder, Streams};
use crate::dssp::{Reorder, Window};
use crate::formats::{self, InputOptions, QueryFileOptions};
use crate::logging::{self, LogOptions};
use crate::model::{Block, Id};
use crate::server::parse_size;
use anyhow::{Context, anyhow, ensure};
use crossbeam_channel::{RecvTimeoutError, Sender};
use std::path::{Path, PathBuf};
use std::{thread, time::Duration};

#[derive(clap::Args)]
pub(super) struct ClusterFile {
    /// The cluster's TOML file, the same for all its processes
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    cluster: ClusterFile,
    /// Which of the file's processes this is, from 0
    #[arg(long, value_name = "I")]
    index: usize,
    #[command(flatten)]
    log: LogOptions,
}

#[derive(clap::Args)]
pub(super) struct FeedArgs {
    /// Files of locations, read in turn; - is stdin
    #[arg(value_name = "FILE", required_unless_present = "queries")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    cluster: ClusterFile,
    /// Queries to send first: query records, or zones in GeoJSON, KML, a Shapefile, a GeoPackage or a table. May be repeated
    #[arg(long, value_name = "FILE")]
    queries: Vec<PathBuf>,
    #[command(flatten)]
    query_files: QueryFileOptions,
    /// Sort records by time first: within a window such as 30s, or all of them
    #[arg(long, value_name = "DURATION|all")]
    reorder: Option<Window>,
    /// On a pipe, wait this long for more records of the same time before giving their events
    #[arg(long, value_name = "DURATION|off", default_value = "250ms")]
    linger: Limit,
    /// The largest message. The max_payload of NATS limits it too
    #[arg(long, value_name = "SIZE", default_value = "512KB", value_parser = parse_size)]
    max_message: u64,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

#[derive(clap::Args)]
pub(super) struct TailArgs {
    #[command(flatten)]
    cluster: ClusterFile,
    /// Only the events of this query. May be repeated
    #[arg(long, value_name = "ID")]
    query: Vec<String>,
    /// After the stored events, wait for more
    #[arg(long, short)]
    follow: bool,
}

impl ClusterFile {
    fn read(&self) -> anyhow::Result<Config> {
        read_config(&self.config)
    }
}

pub(super) fn read_config(path: &Path) -> anyhow::Result<Config> {
    let table = config::read_table(path)?;
    Config::new(table, path.parent().unwrap_or(Path::new(""))).with_context(|| path.display().to_string())
}

pub(super) fn execute(Args { cluster, index, log }: Args) -> anyhow::Result<()> {
    let config = cluster.read()?;
    let _log = logging::start(log.or(config.log))?;
    let count = config.processes.len();
    ensure!(
        index < count,
        UsageError(format!("--index counts from 0, and {} lists {count} processes", cluster.config.display()))
    );
    cluster::run(config, index)
}

pub(super) fn feed(mut args: FeedArgs) -> anyhow::Result<()> {
    let config = args.cluster.read()?;
    args.input.skip_null_island = args.input.skip_null_island.or(config.input.skip_null_island);
    let runtime = crate::process::runtime(1)?;
    let queries = load_queries(&args.queries, &args.query_files, &args.input, &config.context)?;
    let is_file =
        |path: &PathBuf| Ok(path.as_os_str() != "-" && path.metadata().context(path.display().to_string())?.is_file());
    let are_files = args.files.iter().map(is_file).collect::<anyhow::Result<Vec<_>>>()?;
    let linger = args.linger.0.filter(|_| are_files.contains(&false)).unwrap_or(Duration::MAX);
    let streams = runtime.block_on(Streams::open_soon(&config))?;
    let mut feeder = Feeder::new(&streams, config.settings.space, args.max_message as usize);

    let (sender, blocks) = crossbeam_channel::bounded(2);
    let context = config.context.clone();
    let reader = thread::spawn(move || read_input(&args, &context, queries, &sender));
    let mut records = 0;
    loop {
        match blocks.recv_timeout(linger) {
            Ok(block) => {
                records += block.len();
                runtime.block_on(feeder.push(&block))?;
            }
            Err(error) => {
                runtime.block_on(feeder.flush());
                if error == RecvTimeoutError::Disconnected {
                    break;
                }
            }
        }
    }
    say(format_args!("{records} records in {} messages, up to message {}", feeder.messages, feeder.sequence));
    reader.join().map_err(|_| anyhow!("internal error while reading the input"))?
}

/// Sends the queries, and then the records of all files. After an error it still sends what it had read.
fn read_input(
    args: &FeedArgs,
    context: &formats::Context,
    queries: Vec<Block>,
    feeder: &Sender<Block>,
) -> anyhow::Result<()> {
    let send = |block: Block| feeder.send(block).context("the feeder has ended");
    for block in queries {
        send(block)?;
    }
    let mut reorder = args.reorder.map(Reorder::new);
    let mut take = |block: Block| {
        let Some(reorder) = &mut reorder else { return send(block) };
        reorder.push(block);
        while let Some(sorted) = reorder.pop(false) {
            send(sorted)?;
        }
        Ok(())
    };
    let outcome = args.files.iter().try_for_each(|path| trace::read(path, &args.input, context, &mut take));
    if let Some(reorder) = &mut reorder {
        while let Some(sorted) = reorder.pop(true) {
            send(sorted)?;
        }
    }
    outcome
}

pub(super) fn tail(args: TailArgs) -> anyhow::Result<()> {
    let config = args.cluster.read()?;
    let queries: Vec<Id> = args.query.into_iter().map(Id::from).collect();
    let tail = async { Streams::open_soon(&config).await?.tail(&queries, args.follow, &mut std::io::stdout()).await };
    crate::process::runtime(1)?.block_on(tail)
}
