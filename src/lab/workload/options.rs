//! The flags that describe a workload.

use crate::dssp::Settings;
use crate::geometry::Space;
use crate::model::{Time, parse_duration};
use clap::{ValueEnum, value_parser};
use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Movement {
    /// Along roads, with a random turn at each junction
    Roads,
    /// Straight to one destination after another, each drawn from the placement
    Waypoint,
    /// In a new random direction after every report
    Walk,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Placement {
    Uniform,
    /// Around the middle
    Gaussian,
    /// In 32 × 32 districts, of which the n-th most popular draws 1/n as many as the first
    Zipf,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Timing {
    /// All reports of a round share a time
    Frames,
    /// Each report has its own
    Feed,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum QueryKind {
    Rect,
    Circle,
    Polygon,
    Follow,
    /// One query only, since it covers every object
    Each,
    Nearest,
    FollowNearest,
    /// One query only, since it covers every object
    EachNearest,
}

/// Lengths are in metres, or in the plane's unit.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct WorkloadOptions {
    /// The same seed and flags give the same records
    #[arg(long, default_value_t = 1, help_heading = "World")]
    pub seed: u64,
    /// What coordinates mean
    #[arg(long, default_value = "geo", help_heading = "World")]
    pub space: Space,
    /// The side of the square that all happens in: metres, or the plane's unit
    #[arg(long, value_name = "LENGTH", default_value_t = 20_000.0, value_parser = number_in(1.0..=1e9), help_heading = "World")]
    pub size: f64,
    /// The middle of that square on the globe
    #[arg(long, value_name = "LON,LAT", default_value = "13.4,52.5", value_parser = parse_center, allow_hyphen_values = true, help_heading = "World")]
    pub center: [f64; 2],
    /// The first record's time: epoch seconds, a date, or now
    #[arg(long, value_name = "TIME", default_value = "2025-01-01T00:00:00Z", value_parser = parse_start, help_heading = "World")]
    pub start: Time,

    /// How many objects there are
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=200_000_000), help_heading = "Objects")]
    pub objects: u32,
    /// Where they start
    #[arg(long, default_value = "uniform", help_heading = "Objects")]
    pub placement: Placement,
    /// How they move [default: waypoint, or roads with --nodes]
    #[arg(long, help_heading = "Objects")]
    pub movement: Option<Movement>,
    /// A road network's nodes, as lines of "id x y". It is scaled to --size [default: a generated network]
    #[arg(long, value_name = "FILE", requires = "edges", help_heading = "Objects")]
    pub nodes: Option<PathBuf>,
    /// Its edges, as lines of "id from to"
    #[arg(long, value_name = "FILE", requires = "nodes", help_heading = "Objects")]
    pub edges: Option<PathBuf>,
    /// The top speed, a second. Each object keeps to between a fifth of it and all of it
    #[arg(long, value_name = "LENGTH", default_value_t = 20.0, value_parser = number_in(0.0..=1e9), help_heading = "Objects")]
    pub speed: f64,
    /// The length of a round, in which every object reports once
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_interval, help_heading = "Objects")]
    pub interval: Duration,
    /// How reports are dated
    #[arg(long, default_value = "frames", help_heading = "Objects")]
    pub timing: Timing,
    /// End each round with a tick
    #[arg(long, help_heading = "Objects")]
    pub ticks: bool,

    /// How many queries there are
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(..=20_000_000), help_heading = "Queries")]
    pub queries: u32,
    /// Their kinds, taken in turn
    #[arg(long, value_name = "KIND,…", value_delimiter = ',', default_value = "rect,circle", help_heading = "Queries")]
    pub kinds: Vec<QueryKind>,
    /// Where they lie [default: as --placement]
    #[arg(long, value_name = "PLACEMENT", help_heading = "Queries")]
    pub query_placement: Option<Placement>,
    /// The mean radius, or half side. Each query has between half and one and a half times it
    #[arg(long, value_name = "LENGTH", default_value_t = 200.0, value_parser = number_in(0.0..=1e9), help_heading = "Queries")]
    pub radius: f64,
    /// How many corners a polygon has
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = value_parser!(u32).range(3..=100_000), help_heading = "Queries")]
    pub corners: u32,
    /// How many neighbours a nearest query asks for
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=100_000), help_heading = "Queries")]
    pub k: u32,
    /// The margin of every range query
    #[arg(long, value_name = "LENGTH", value_parser = number_in(0.0..=1e9), help_heading = "Queries")]
    pub margin: Option<f64>,
    /// The dwell time of every range query
    #[arg(long, value_name = "DURATION", value_parser = parse_interval, help_heading = "Queries")]
    pub dwell: Option<Duration>,
    /// Give each object one of N owners as an attribute, and filter each query to one
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Queries")]
    pub owners: Option<u32>,
    /// The share of the queries that is replaced in each round, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = number_in(0.0..=1.0), help_heading = "Queries")]
    pub churn: f64,
    /// A replaced query moves this far [default: it is drawn anew]
    #[arg(long, value_name = "LENGTH", value_parser = number_in(0.0..=1e9), help_heading = "Queries")]
    pub query_step: Option<f64>,
}

impl WorkloadOptions {
    /// The settings of an engine that is to take the workload.
    pub fn settings(&self) -> Settings {
        Settings { space: self.space, max_speed: Some(self.speed.max(1e-9) * 1.001), ..Settings::default() }
    }
}

fn number_in(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

fn parse_center(text: &str) -> Result<[f64; 2], String> {
    let numbers = text.split_once(',').and_then(|(lon, lat)| lon.trim().parse().ok().zip(lat.trim().parse().ok()));
    let (lon, lat) = numbers.ok_or("expected a longitude and a latitude, such as 13.4,52.5")?;
    Space::Geo.position(lon, lat).map(|p| [p.x, p.y])
}

fn parse_start(text: &str) -> Result<Time, &'static str> {
    if text == "now" { Ok(Time::now()) } else { Time::parse(text).ok_or("expected epoch seconds, a date, or now") }
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let usable = Duration::from_micros(1)..=Duration::from_secs(366 * 86_400);
    Some(parse_duration(text)?).filter(|interval| usable.contains(interval)).ok_or("expected from 1us to 366d".into())
}
