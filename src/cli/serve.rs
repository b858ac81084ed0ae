//! `rangewatch serve`

use super::options::{EngineOptions, Limit};
use super::{UsageError, config};
use crate::dssp::{DeviceLink, MemberLimits, Settings};
use crate::formats::InputOptions;
use crate::geometry::Space;
use crate::history::Bounds;
use crate::logging::{self, LogOptions};
use crate::model::parse_duration;
use crate::server::{
    self, Clock, ConnectorConfig, CoreSetup, GroupOptions, IngestSettings, Retention, ServerOptions, ServerSetup,
    parse_size,
};
use anyhow::anyhow;
use clap::FromArgMatches;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A TOML file of settings, named as the flags are. Flags and the environment override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Keep the state in this folder, so that nothing is lost when the server stops
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// With --data: keep every report, and the events that sinks have yet to deliver, for this long. "off" deletes them
    #[arg(long, value_name = "DURATION|off", default_value = if cfg!(feature = "columnar") { "7d" } else { "off" })]
    history: Limit,
    /// The most disk that those may take. Beyond it, the oldest are deleted
    #[arg(long, value_name = "SIZE", default_value = "4GB", value_parser = parse_size)]
    history_bytes: u64,
    /// Fill the server with a simulated town, to see on the live map
    #[arg(long, conflicts_with = "data")]
    demo: bool,
    /// Connectors have no flags, and come only from the config file.
    #[arg(skip)]
    pub connectors: Vec<ConnectorConfig>,
    /// What drives --ttl, dwell, @age and windows
    #[arg(long, default_value = "wall")]
    clock: Clock,
    /// Wait this long for a connection's further records of the same time before giving their events
    #[arg(long, value_name = "DURATION|off", default_value = "3ms")]
    linger: Limit,
    /// Refuse a record that is dated further than this past the machine's time
    #[arg(long, value_name = "DURATION|off", default_value = "10m")]
    max_ahead: Limit,
    /// How many of the last events subscribers can resume from
    #[arg(long, value_name = "EVENTS", default_value_t = 1_000_000)]
    retain: u64,
    /// The most memory that those events may take. Beyond it, fewer are kept
    #[arg(long, value_name = "SIZE", default_value = "256MB", value_parser = parse_size)]
    retain_bytes: u64,
    /// The most members of one query or search, and that one request adds. A query that outgrows this is ended
    #[arg(long, value_name = "N", default_value_t = 10_000_000)]
    max_answer: usize,
    /// The most members of all queries together [default: twice --max-answer, and at least 20000000]
    #[arg(long, value_name = "N")]
    max_members: Option<usize>,
    /// Write a checkpoint when the log is this large, and four times the last checkpoint
    #[arg(long, value_name = "SIZE", default_value = "32MB", value_parser = parse_size)]
    checkpoint_after: u64,
    /// Also write one when replaying the log would take the workers this long
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    checkpoint_work: Duration,
    #[command(flatten)]
    server: ServerOptions,
    #[command(flatten)]
    group: GroupOptions,
    #[command(flatten)]
    log: LogOptions,
    #[command(flatten)]
    engine: EngineOptions,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

/// Reads a config file, with the pipeline and the queries that it names, and starts nothing.
pub(super) fn check_config(path: &Path) -> anyhow::Result<()> {
    let mut command = <Args as clap::Args>::augment_args(clap::Command::new("serve").no_binary_name(true));
    command.build();
    let nothing_given = command.clone().try_get_matches_from([""; 0])?;
    let (flags, _) = config::read(path, &command, &nothing_given)?;
    let name = path.display();
    let matches =
        command.try_get_matches_from(flags).map_err(|error| anyhow!("{name}: {}", config::cause_of(&error)))?;
    let args = Args::from_arg_matches(&matches)?;
    args.engine.load(&args.input, args.max_ahead.0).map_err(|error| anyhow!("{name}: {error:#}"))?;
    Ok(())
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let _log = logging::start(args.log)?;
    let Args { data, clock, max_answer, checkpoint_after, checkpoint_work, .. } = args;
    anyhow::ensure!(
        cfg!(feature = "columnar") || args.history.0.is_none(),
        UsageError("--history needs a build with the feature \"columnar\"".into())
    );
    let retention = Retention { events: args.retain, bytes: args.retain_bytes };
    let mut engine = args.engine.load(&args.input, args.max_ahead.0)?;
    // A query that comes later may filter on any column.
    engine.context.default_attrs = None;
    let mut queries = engine.queries;
    let mut simulation = None;
    if args.demo {
        anyhow::ensure!(
            engine.settings.space == Space::Geo,
            UsageError("the town of --demo lies on the globe; leave out --space".into())
        );
        let (of_town, town) = super::demo::live(engine.context.rules())?;
        queries.push(of_town);
        simulation = Some(town);
    }
    let ingest = IngestSettings {
        options: args.input,
        context: engine.context,
        reorder: args.engine.reorder.filter(|window| *window != crate::dssp::Window::OFF),
        linger: args.linger.0,
    };
    let settings =
        Settings { link: DeviceLink::Sockets { is_wall: clock == Clock::Wall }, keeps_speeds: true, ..engine.settings };
    let all_answers = args.max_members.unwrap_or(max_answer.max(10_000_000).saturating_mul(2));
    let core = CoreSetup {
        topology: engine.topology,
        settings,
        workers: engine.workers,
        clock,
        data,
        is_in_group: args.group.replicate.is_some(),
        history: Bounds { age: args.history.0.map(Into::into), bytes: args.history_bytes },
        retention,
        member_limits: MemberLimits { one_answer: max_answer, all_answers },
        max_connections: args.server.max_connections,
        checkpoint_work,
        checkpoint_after,
    };
    server::serve(ServerSetup {
        options: args.server,
        group: args.group,
        core,
        ingest,
        queries,
        connectors: args.connectors,
        simulation,
    })
}
