//! The flags that set up an engine, for every command that runs one.

use super::errors::{UsageError, faults};
use super::front::{Front, Remark};
use crate::dssp::{Limits, MAX_SHARDS, Settings, Topology, Window};
use crate::formats::{Context, InputOptions, QueryFileOptions, QueryFileReader};
use crate::geometry::Space;
use crate::model::{Block, Feature, Id, parse_duration};
use crate::schemes::{self, DEFAULT_PIPELINE};
use std::{collections::BTreeSet, path::Path, path::PathBuf, str::FromStr, sync::Arc, thread, time::Duration};

/// A duration, or `off`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limit(pub Option<Duration>);

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Limit, String> {
        Ok(Limit(if text == "off" { None } else { Some(parse_duration(text)?) }))
    }
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Engine")]
pub(super) struct EngineOptions {
    /// Queries to start with: query records, or zones in GeoJSON, KML, a Shapefile, a GeoPackage or a table. May be
    /// repeated
    #[arg(long, value_name = "FILE")]
    pub queries: Vec<PathBuf>,
    #[command(flatten)]
    pub query_files: QueryFileOptions,
    /// What coordinates mean [default: geo]
    #[arg(long)]
    pub space: Option<Space>,
    /// How the work is shared with the trackers: dis if they report every fix, a scheme such as spqi, or a file
    #[arg(long, value_name = "NAME|FILE", default_value = DEFAULT_PIPELINE)]
    pub pipeline: String,
    /// Worker threads [default: the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_SHARDS as i64))]
    pub workers: Option<u16>,
    /// Expire an object that has been silent this long, such as 5m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub ttl: Option<Duration>,
    /// Sort records by time first: within a window such as 30s, all of them, or none [default: files of positions]
    #[arg(long, value_name = "DURATION|all|off")]
    pub reorder: Option<Window>,
    /// Drop a report that its object could have reached only above this speed, in metres or plane units a second
    #[arg(long, value_name = "V")]
    pub skip_faster_than: Option<f64>,
    /// For the pipelines plu and dibcsr: the greatest speed of any object, in metres or plane units a second
    #[arg(long, value_name = "V")]
    pub max_speed: Option<f64>,
    /// For dibcsr: a file with a line of "id,speed" for each object that is slower than --max-speed
    #[arg(long, value_name = "FILE")]
    pub top_speeds: Option<PathBuf>,
    #[arg(skip)]
    pub front: Front,
}

/// All that is needed to start the engine that the flags describe.
pub(super) struct EngineSetup {
    pub topology: Arc<Topology>,
    pub settings: Settings,
    pub workers: usize,
    /// Unless `--attrs` is given, it keeps the attributes that the filters of `queries` use.
    pub context: Context,
    pub queries: Vec<Block>,
}

impl EngineOptions {
    /// Reads the pipeline and the queries, and prints their warnings.
    pub fn load(&self, input: &InputOptions, max_ahead: Option<Duration>) -> anyhow::Result<EngineSetup> {
        let topology = pipeline(&self.pipeline)?;
        let mut context =
            Context { max_ahead, timezone: input.timezone.clone(), ..Context::new(self.space, topology.abilities()) };
        let ttl = self.ttl.map(Into::into);
        let limits = Limits { bounds_attrs: true, members: None };
        let settings = Settings {
            space: context.space,
            ttl,
            max_speed: self.max_speed,
            top_speeds: Arc::new(self.top_speeds.as_deref().map(read_top_speeds).transpose()?.unwrap_or_default()),
            skip_faster_than: self.skip_faster_than,
            limits,
            ..Settings::default()
        };

        // The queries are checked before the settings, since one that the pipeline cannot answer is the greater fault.
        let queries = read_queries(&self.queries, &self.front, &self.query_files, input, &context, true)?;
        let attrs: BTreeSet<Id> =
            queries.iter().flat_map(Block::queries).flat_map(|query| query.needed_attributes()).cloned().collect();
        topology.check(&settings).map_err(|error| UsageError(error.naming_flags()))?;
        for note in self.unused_flags(input, &topology) {
            self.front.tell(Remark::Note, note);
        }
        context.default_attrs = Some(attrs.into_iter().collect());
        Ok(EngineSetup { topology, settings, workers: workers(self.workers), context, queries })
    }

    /// Reads the queries once more. Their warnings have been printed.
    pub fn reload_queries(&self, input: &InputOptions, context: &Context) -> anyhow::Result<Vec<Block>> {
        read_queries(&self.queries, &self.front, &self.query_files, input, context, false)
    }

    /// A note for each flag that was given, and can make no difference to the events.
    fn unused_flags(&self, input: &InputOptions, topology: &Topology) -> Vec<String> {
        let (name, lacks) = (topology.name(), topology.abilities().lacks);
        let mut notes = Vec::new();
        if self.max_speed.is_some() && lacks.contains(&Feature::MaxSpeed) {
            notes.push(format!(
                "the pipeline {name} does not use --max-speed; --skip-faster-than drops fixes for their speed"
            ));
        }
        if input.attrs.is_some() && lacks.contains(&Feature::Where) {
            notes.push(format!("the pipeline {name} does not use --attrs, since it has no filters"));
        }
        if self.queries.is_empty() && self.front.queries().is_none() {
            for flag in self.query_files.given() {
                notes.push(format!("{flag} is not used, since it applies to the files of --queries"));
            }
        }
        notes
    }
}

/// The first line may be a header.
fn read_top_speeds(path: &std::path::Path) -> anyhow::Result<hashbrown::HashMap<crate::model::Id, f64>> {
    let text = crate::formats::read_text(path).map_err(|error| anyhow::anyhow!("{}: {error}", path.display()))?;
    let mut speeds = hashbrown::HashMap::new();
    for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
        match line.rsplit_once(',').map(|(id, speed)| (id.trim().trim_matches('"'), speed.trim().parse::<f64>())) {
            Some((id, Ok(speed))) if speed > 0.0 && speed.is_finite() => drop(speeds.insert(id.into(), speed)),
            Some((_, Err(_))) if number == 1 => {}
            _ => anyhow::bail!("{}:{number}: expected an id, a comma and a speed above 0", path.display()),
        }
    }
    Ok(speeds)
}

/// Prints the files' warnings, and fails with all their errors.
pub(super) fn load_queries(
    paths: &[PathBuf],
    options: &QueryFileOptions,
    input: &InputOptions,
    context: &Context,
) -> anyhow::Result<Vec<Block>> {
    read_queries(paths, &Front::default(), options, input, context, true)
}

fn read_queries(
    paths: &[PathBuf],
    front: &Front,
    options: &QueryFileOptions,
    input: &InputOptions,
    context: &Context,
    tells_warnings: bool,
) -> anyhow::Result<Vec<Block>> {
    let (mut queries, mut errors) = (Vec::new(), Vec::new());
    let mut reader = QueryFileReader::new(options, input, context);
    let given = front.queries().map(|bytes| reader.read_given("queries", bytes.to_vec()));
    let named = paths.iter().enumerate().map(|(index, path)| reader.read(path, index + 1 == paths.len()));
    for file in given.into_iter().chain(named) {
        for warning in file.warnings.iter().filter(|_| tells_warnings) {
            front.tell(Remark::Warning, warning);
        }
        errors.extend(file.errors);
        queries.push(file.block);
    }
    if errors.is_empty() { Ok(queries) } else { Err(faults(errors)) }
}

/// Loads a pipeline. A name that is neither built in nor a file is wrong usage; a faulty file is a failure.
pub(super) fn pipeline(name: &str) -> anyhow::Result<Arc<Topology>> {
    let blame =
        |lines: Vec<String>| if Path::new(name).exists() { faults(lines) } else { UsageError(lines.join("\n")).into() };
    schemes::pipeline(name).map_err(blame)
}

/// The number of worker threads: as given, or else one for each core.
pub(super) fn workers(given: Option<u16>) -> usize {
    given.map_or_else(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_SHARDS)), usize::from)
}

/// The first token of a file, for a client.
pub(super) fn read_token(path: Option<&Path>) -> anyhow::Result<Option<String>> {
    let Some(path) = path else { return Ok(None) };
    Ok(crate::server::read_secrets(path)?.into_iter().next())
}
