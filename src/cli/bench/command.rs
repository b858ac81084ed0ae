//! The subcommands of `rangewatch bench`.

use super::options::ScaleOptions;
use super::{cluster, fleets, paper, rounds, saturation};
use crate::cli::run;
use crate::geometry::Space;
use crate::lab::bench::{baseline, case::Case, failover, fleets::own_usage, history, requests, rtree_loop};
use crate::process::say;
use std::io::{self, BufReader, Write};
use std::{fs::File, path::PathBuf};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Find the highest rate at which a bounded queue in front of the engine does not grow
    #[command(after_help = "Example:\n  rangewatch bench saturation --objects 100000 --chart saturation.svg")]
    Saturation(Box<saturation::Args>),
    /// Time the rounds of a workload, in each of which every object reports
    #[command(after_help = "Example:\n  rangewatch bench rounds --pipeline mcq-mr --kinds each --radius 20")]
    Rounds(Box<rounds::Args>),
    /// Race the engine against a single-threaded R-tree loop, on five kinds of query
    #[command(after_help = "Example:\n  rangewatch bench baseline")]
    Baseline(ScaleOptions),
    /// Show the CPU time and memory that lopsided fleets take, beside an even one
    #[command(after_help = "Example:\n  rangewatch bench fleets full-depots one-spot --keep fleets")]
    Fleets(fleets::Args),
    /// Race a server against redis-server, which must be installed, in small requests that are each awaited
    #[command(after_help = "Example:\n  rangewatch bench redis")]
    Redis(ScaleOptions),
    /// Show what history costs a server, and time reads among 100 million reports
    #[command(after_help = "Example:\n  rangewatch bench history --scale 0.1")]
    History(ScaleOptions),
    /// Show what a group of servers costs in its rate, and how long a takeover lasts
    #[command(after_help = "Example:\n  rangewatch bench failover --nats nats://127.0.0.1:4222")]
    Failover {
        /// A NATS server with JetStream. The benchmark makes streams of its own there, and deletes them
        #[arg(long, value_name = "URL")]
        nats: String,
        #[command(flatten)]
        size: ScaleOptions,
    },
    /// Compare reading reports from a Kafka broker with taking the same over TCP
    #[cfg(feature = "kafka")]
    #[command(after_help = "Example:\n  rangewatch bench kafka --url kafka://127.0.0.1:9092")]
    Kafka(super::kafka::Args),
    /// Repeat a paper's main comparisons
    #[command(after_help = "Example:\n  rangewatch bench paper plu --charts charts")]
    Paper(paper::Args),
    /// Show how memory and CPU time fall as a cluster gets more processes
    #[command(after_help = "Example:\n  rangewatch bench cluster --nats nats://127.0.0.1:4222")]
    Cluster(Box<cluster::Args>),
    /// Be the R-tree loop of `baseline`, which times it as a process of its own
    #[command(hide = true)]
    Loop {
        file: PathBuf,
        #[arg(long)]
        fixed: bool,
    },
    /// Be `run`, and then tell the CPU time and peak memory on stderr. `fleets` starts this for each fleet
    #[command(hide = true)]
    MeteredRun(Box<run::Args>),
    /// Print the bytes that an index takes for each object. `paper` runs this, since it needs a fresh process
    #[command(hide = true)]
    Footprint { pipeline: String, settings: String, scale: f64 },
}

pub(in crate::cli) fn execute(command: Command) -> anyhow::Result<()> {
    if cfg!(debug_assertions) {
        say("warning: this is a debug build, so its times mean little; build with --release");
    }
    match command {
        Command::Saturation(args) => saturation::execute(&args),
        Command::Rounds(args) => rounds::execute(&args),
        Command::Baseline(ScaleOptions { scale }) => baseline::race(scale, &mut io::stdout()),
        Command::Loop { file, fixed } => {
            let (input, out) = (BufReader::with_capacity(1 << 16, File::open(file)?), io::stdout().lock());
            if fixed {
                rtree_loop::with_fence_tree(input, Space::Geo, out)
            } else {
                rtree_loop::with_object_tree(input, out)
            }
        }
        Command::Fleets(args) => fleets::execute(&args),
        Command::History(ScaleOptions { scale }) => history::run(scale, &mut io::stdout()),
        Command::Redis(ScaleOptions { scale }) => requests::race(scale, &mut io::stdout()),
        Command::Failover { nats, size } => failover::run(&nats, size.scale, &mut io::stdout()),
        #[cfg(feature = "kafka")]
        Command::Kafka(args) => super::kafka::execute(&args),
        Command::MeteredRun(args) => {
            run::execute(*args)?;
            say(own_usage()?);
            Ok(())
        }
        Command::Paper(args) => paper::execute(&args),
        Command::Cluster(args) => cluster::execute(&args),
        Command::Footprint { pipeline, settings, scale } => {
            Ok(writeln!(io::stdout(), "{}", Case::new(&pipeline, &settings, scale)?.footprint()?)?)
        }
    }
}
