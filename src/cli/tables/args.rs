//! The flags of the four tables.

use crate::cli::options::{Limit, workers};
use crate::cli::run;
use crate::formats::OutputFormat;
use crate::model::parse_duration;
use crate::tables::{Kind, MaxGap, Request, Resources, TrackRules, USUAL_STOP_RADIUS};
use jiff::tz::TimeZone;
use std::{path::PathBuf, time::Duration};

/// These flags of `run` are taken, so that one line of flags serves both. They change nothing in a table.
const NEEDLESS: [&str; 7] = ["linger", "pipeline", "reorder", "max_speed", "top_speeds", "rfc3339", "meta_columns"];

fn describe_for_tables(flag: clap::Arg) -> clap::Arg {
    match flag.get_id().as_str() {
        "attrs" => flag.help("The columns of the input that each row repeats, as of its beginning"),
        "ttl" => flag.help("Take any silence this long for a break, even that of a parked object, such as 30m"),
        "timezone" => flag.help("The zone of the table's times and days, and of times that name none [default: UTC]"),
        id if NEEDLESS.contains(&id) => flag.hide(true),
        _ => flag,
    }
}

#[derive(clap::Args)]
#[group(skip)]
#[command(mut_args = describe_for_tables)]
pub(in crate::cli) struct Args {
    /// The shortest stay, stop or encounter that counts [default: 5m for a stop, and otherwise none]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    min_stay: Option<Duration>,
    /// The longest silence that is no break in a track [default: 15m, or ten times the object's median gap]
    #[arg(long, value_name = "DURATION|off")]
    max_gap: Option<Limit>,
    /// An object that stays within this distance has not moved, in metres or plane units
    #[arg(long, value_name = "M", default_value_t = USUAL_STOP_RADIUS)]
    stop_radius: f64,
    /// An object stays in a zone until it is this far outside, unless the zone has a margin of its own
    #[arg(long, value_name = "M")]
    margin: Option<f64>,
    /// Write the totals of each group: by object, day, the table's own query, from, to or other, and the input's columns
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    by: Vec<String>,
    /// Also write a page with a map, rankings and charts
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Hold about this many megabytes of reports and rows, and put the rest in a temporary file
    #[arg(long, value_name = "MB", default_value_t = 384, value_parser = clap::value_parser!(u32).range(1..))]
    memory: u32,
    /// The folder for that file [default: the system's]
    #[arg(long, value_name = "DIR")]
    temp_dir: Option<PathBuf>,
    #[command(flatten)]
    pub run: run::Args,
}

#[derive(clap::Args)]
pub(in crate::cli) struct VisitsArgs {
    /// Follow the straight lines between the reports, and give the metres that were covered inside
    #[arg(long)]
    pub interpolate: bool,
    #[command(flatten)]
    pub table: Args,
}

#[derive(clap::Args)]
#[command(mut_args = hide_flags_of_zones)]
pub(in crate::cli) struct EncountersArgs {
    /// How near two objects must be, in metres or plane units
    #[arg(long, value_name = "M")]
    pub within: f64,
    #[command(flatten)]
    pub table: Args,
}

fn hide_flags_of_zones(arg: clap::Arg) -> clap::Arg {
    let is_of_zones =
        arg.get_long().is_some_and(|long| long.starts_with("quer") || long == "radius" || long == "margin");
    if is_of_zones { arg.hide(true) } else { arg }
}

impl Args {
    pub(super) fn format(&self) -> OutputFormat {
        self.run.output.output.unwrap_or(OutputFormat::Csv)
    }

    pub(super) fn request(&self, kind: Kind) -> Request {
        let (engine, input) = (&self.run.engine, &self.run.input);
        let max_gap = match self.max_gap {
            None => MaxGap::Usual,
            Some(Limit(Some(gap))) => MaxGap::Given(gap.into()),
            Some(Limit(None)) => MaxGap::Off,
        };
        let rules = TrackRules {
            space: engine.space.unwrap_or_default(),
            max_gap,
            stop_radius: self.stop_radius,
            ttl: engine.ttl.map(Into::into),
            skip_faster_than: engine.skip_faster_than,
        };
        let attrs = input.attrs.iter().flatten().map(|name| name.trim().to_owned());
        Request {
            kind,
            rules,
            objects: Vec::new(),
            min_stay: self.min_stay.map(Into::into),
            margin: self.margin,
            by: self.by.iter().map(|name| name.trim().into()).collect(),
            attrs: attrs.filter(|name| !name.is_empty()).collect(),
            timezone: input.timezone.clone().unwrap_or(TimeZone::UTC),
            is_for_geojson: self.format() == OutputFormat::Geojson,
            is_for_page: self.html.is_some(),
        }
    }

    pub(super) fn resources(&self) -> Resources {
        Resources {
            threads: workers(self.run.engine.workers),
            memory: (self.memory as usize).saturating_mul(1 << 20),
            folder: self.temp_dir.clone().unwrap_or_else(std::env::temp_dir),
        }
    }

    /// The names of the input files, without their folders.
    pub(super) fn title(&self) -> String {
        let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        match &self.run.files[..] {
            [one] if one.as_os_str() != "-" && !name(one).is_empty() => name(one),
            [] | [_] => "the input".into(),
            [first, others @ ..] => format!("{} and {} more", name(first), others.len()),
        }
    }
}
