//! What users can say about their input.

use super::names::Role;
use crate::geometry::Space;
use crate::model::{Abilities, Id, RecordRules, Time, suggestion};
use encoding_rs::Encoding;
use jiff::tz::{Offset, TimeZone};
use std::{str::FromStr, sync::Arc, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Csv,
    Ndjson,
    /// An array, a GeoJSON feature collection, or objects that span lines
    #[value(alias = "geojson")]
    Json,
    Msgpack,
    Gpx,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct InputOptions {
    /// The format of the input [default: found from its first bytes]
    #[arg(long)]
    pub format: Option<Format>,
    /// Which fields hold what, by name or by number from 1, such as id=MMSI,t=Time,lon=X,lat=Y
    #[arg(long, value_name = "ROLE=FIELD,…")]
    pub columns: Option<Columns>,
    /// The columns to keep as attributes [default: those that the filters of --queries use; in serve, all]
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    pub attrs: Option<Vec<String>>,
    /// How times are written, as for strftime, such as "%d/%m/%Y %H:%M"
    #[arg(long, value_name = "PATTERN")]
    pub time_format: Option<String>,
    /// The zone of times that name none, such as Europe/Berlin or +01:00 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = parse_zone, allow_hyphen_values = true)]
    pub timezone: Option<TimeZone>,
    /// The text encoding, such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or Windows-1252]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
    /// Drop reports whose accuracy field is greater than this
    #[arg(long, value_name = "M", value_parser = parse_accuracy)]
    pub max_accuracy: Option<f64>,
    /// Drop reports at exactly 0,0, which receivers send when they have no fix
    #[arg(long)]
    pub skip_null_island: bool,
}

impl InputOptions {
    /// The same, but with the id in this field whatever others there are.
    pub fn with_id_field(&self, field: &str) -> InputOptions {
        let others = self.columns.iter().flat_map(|columns| &columns.0).filter(|(role, _)| *role != Role::Id).cloned();
        InputOptions { columns: Some(Columns(others.chain([(Role::Id, field.into())]).collect())), ..self.clone() }
    }
}

fn parse_zone(text: &str) -> Result<TimeZone, String> {
    let offset =
        || jiff::fmt::strtime::parse("%:z", text).or_else(|_| jiff::fmt::strtime::parse("%z", text)).ok()?.offset();
    let zone = offset().map(Offset::to_time_zone).or_else(|| TimeZone::get(text).ok());
    zone.ok_or_else(|| "expected a zone such as Europe/Berlin, or an offset such as +01:00".into())
}

pub(crate) fn parse_encoding(text: &str) -> Result<&'static Encoding, String> {
    let label = text.replace("latin-1", "latin1");
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| "expected a name such as utf-8 or windows-1251".into())
}

fn parse_accuracy(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|limit| *limit >= 0.0).ok_or_else(|| "expected a number of 0 or more".into())
}

/// The value of `--columns`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Columns(pub(super) Vec<(Role, String)>);

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> Result<Columns, String> {
        let mut columns = Vec::new();
        for pair in text.split(',') {
            let (word, field) = pair.split_once('=').ok_or_else(|| format!("{pair:?} is not ROLE=FIELD"))?;
            let known = Role::WORDS.iter().find(|(known, _)| known.eq_ignore_ascii_case(word.trim()));
            let &(_, role) = known
                .ok_or_else(|| format!("unknown role {word:?}{}", suggestion(word, Role::WORDS.map(|(w, _)| w))))?;
            if columns.iter().any(|(given, _)| *given == role) {
                return Err(format!("{word:?} is given twice"));
            }
            columns.push((role, field.trim().to_owned()));
        }
        Ok(Columns(columns))
    }
}

/// What the engine that the records are for is like.
#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub space: Space,
    pub space_given: bool,
    pub abilities: Arc<Abilities>,
    pub max_ahead: Option<Duration>,
    /// The fields that are kept as attributes when `--attrs` is not given; `None` keeps all.
    pub default_attrs: Option<Vec<Id>>,
    /// The time that `max_ahead` counts from, if not from now.
    pub received: Option<Time>,
}

impl Context {
    /// With no limit on times, and all attributes kept.
    pub fn new(space: Option<Space>, abilities: Abilities) -> Context {
        let (space, space_given, abilities) = (space.unwrap_or_default(), space.is_some(), Arc::new(abilities));
        Context { space, space_given, abilities, max_ahead: None, default_attrs: None, received: None }
    }

    pub fn rules(&self) -> RecordRules {
        let horizon =
            self.max_ahead.map_or(Time::NEVER, |ahead| self.received.unwrap_or_else(Time::now).plus(ahead.into()));
        RecordRules { space: self.space, horizon, abilities: self.abilities.clone() }
    }
}
