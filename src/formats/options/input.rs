//! The flags with which users describe their input.

use super::columns::{ColumnRoles, FieldRole};
use crate::model::{Filter, Id, check_id, parse_zone};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Csv,
    Ndjson,
    /// An array, a GeoJSON feature collection, or objects that span lines
    #[value(alias = "geojson")]
    Json,
    Msgpack,
    Gpx,
    /// The sentences of a satellite or AIS receiver
    #[value(alias = "ais")]
    Nmea,
    /// GTFS-realtime vehicle positions
    GtfsRt,
    Parquet,
    /// An Arrow IPC file, also known as Feather
    #[value(alias = "feather")]
    Arrow,
    ArrowStream,
    /// A zip archive or an Excel workbook
    #[value(alias = "xlsx")]
    Zip,
    #[value(skip)]
    Kml,
    #[value(skip)]
    Shapefile,
    #[value(skip)]
    GeoPackage,
}

/// What the rows of an input are read as.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Purpose {
    #[default]
    Reports,
    Zones,
}

/// What a coordinate counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum CoordinateUnit {
    #[default]
    Degrees,
    /// Degrees and minutes, as in 4812.006 for 48°12.006'
    Minutes,
    /// Degrees times 100,000
    E5,
    /// Degrees times a million
    E6,
    /// Degrees times ten million
    E7,
    /// Garmin's unit, of which 2^31 make 180°
    Semicircles,
}

/// One of the two times that a clock shows the hour before it is put back.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Pass {
    First,
    Second,
}

impl Format {
    /// Whether it keeps its index at the end, so that no part can be read before all is there.
    pub fn needs_whole_file(self) -> bool {
        matches!(self, Format::Parquet | Format::Arrow | Format::Zip | Format::Shapefile | Format::GeoPackage)
    }

    pub fn is_text(self) -> bool {
        !self.is_bulk() && !matches!(self, Format::Msgpack | Format::GtfsRt)
    }

    /// Whether it is for tables and archives, which no device writes.
    pub fn is_bulk(self) -> bool {
        self.needs_whole_file() || self == Format::ArrowStream
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct InputOptions {
    /// The format of the input [default: found from its first bytes]
    #[arg(long)]
    pub format: Option<Format>,
    /// Which fields hold what, by name or by number from 1, such as id=MMSI,t=Time,lon=X,lat=Y
    #[arg(long, value_name = "ROLE=FIELD,…")]
    pub columns: Option<ColumnRoles>,
    /// The id of every report, for input from one device. {file} stands for the file's name without its extension
    #[arg(long, value_name = "TEXT", value_parser = parse_id)]
    pub id: Option<String>,
    /// The list that holds the records, in JSON that has several, such as data.vehicles
    #[arg(long, value_name = "PATH", value_parser = parse_path)]
    pub records: Option<String>,
    /// The sheet of an Excel workbook or the layer of a GeoPackage, by name or by number from 1 [default: the first
    /// that has positions]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
    /// The columns to keep as attributes [default: those that the filters of --queries use; in serve, all]
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    pub attrs: Option<Vec<String>>,
    /// How times are written, as for strftime, such as "%d/%m/%Y %H:%M"; or what numbers count: s, ms, spreadsheet
    #[arg(long, value_name = "PATTERN")]
    pub time_format: Option<String>,
    /// The zone of times that name none, such as Europe/Berlin or +01:00 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = parse_zone, allow_hyphen_values = true)]
    pub timezone: Option<TimeZone>,
    /// In the hour that repeats when clocks go back, take every time for this one [default: by the order of the rows]
    #[arg(long, value_name = "PASS")]
    pub repeated_hour: Option<Pass>,
    /// What the coordinates count [default: found from their names and values]
    #[arg(long, value_name = "UNIT")]
    pub coordinate_unit: Option<CoordinateUnit>,
    #[command(flatten)]
    pub text: TextOptions,
    /// Drop reports whose accuracy field is greater than this
    #[arg(long, value_name = "M", value_parser = parse_accuracy)]
    pub max_accuracy: Option<f64>,
    /// Drop reports at exactly 0,0, which receivers send when they have no fix [default: true on the globe]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub skip_null_island: Option<bool>,
    /// Drop reports whose own fields match this filter, such as '{"valid":false}'
    #[arg(long, value_name = "FILTER", value_parser = parse_skip)]
    pub skip: Option<Filter>,
    #[arg(skip)]
    pub purpose: Purpose,
}

// The flags that also apply to files of queries. Clap would take a doc comment here for a command's description.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct TextOptions {
    /// The text encoding, such as windows-1251 or shift_jis [default: found from the text]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
}

impl InputOptions {
    /// The fields that `--columns` names, with their roles.
    pub fn given_columns(&self) -> &[(FieldRole, String)] {
        self.columns.as_ref().map_or(&[], |columns| &columns.0)
    }

    pub fn names_field_for(&self, role: FieldRole) -> bool {
        self.given_columns().iter().any(|(given, _)| *given == role)
    }

    pub fn names_position(&self) -> bool {
        use FieldRole::{LatLon, LonLat, Point, X, Y};
        [X, Y, Point, LatLon, LonLat].into_iter().any(|role| self.names_field_for(role))
    }

    /// Only the options that drop reports, for input whose layout the other flags do not describe.
    pub fn only_drops(&self) -> InputOptions {
        let InputOptions { max_accuracy, skip_null_island, skip, .. } = self.clone();
        InputOptions { max_accuracy, skip_null_island, skip, ..InputOptions::default() }
    }

    /// The same options, with `{file}` in `--id` replaced by the name of this file.
    pub fn for_file(&self, path: &str) -> InputOptions {
        let mut options = self.clone();
        if let Some(id) = &mut options.id {
            *id = id.replace("{file}", &file_stem(path));
        }
        options
    }

    /// The same options, but with the id in this field whatever `--columns` says.
    pub fn with_id_field(&self, field: &str) -> InputOptions {
        let mut columns = self.given_columns().to_vec();
        columns.retain(|(role, _)| *role != FieldRole::Id);
        columns.push((FieldRole::Id, field.into()));
        InputOptions { columns: Some(ColumnRoles(columns)), ..self.clone() }
    }
}

/// A file's name without its folder and its extension.
pub(crate) fn file_stem(path: &str) -> String {
    Path::new(path.trim_end_matches(".gz").trim_end_matches(".zst"))
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

pub(crate) fn parse_skip(text: &str) -> Result<Filter, String> {
    match text.parse::<Filter>() {
        Ok(filter) if filter.is_empty() => Err("an empty filter would drop every report".into()),
        Ok(filter) => Ok(filter),
        Err(error) => Err(format!("{error}; expected a filter such as {{\"valid\":false}}")),
    }
}

fn parse_id(text: &str) -> Result<String, String> {
    check_id(&Id::new(text))?;
    Ok(text.into())
}

/// A path may also be written as jq and JSONPath write it.
fn parse_path(text: &str) -> Result<String, String> {
    let path = text.trim_start_matches(['$', '.']).replace("[]", "").replace("[*]", "");
    if path.is_empty() { Err("expected keys joined by dots, such as data.vehicles".into()) } else { Ok(path) }
}

fn parse_encoding(text: &str) -> Result<&'static Encoding, String> {
    let label = text.replace("latin-1", "latin1");
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| "expected a name such as utf-8 or windows-1251".into())
}

fn parse_accuracy(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|limit| *limit >= 0.0).ok_or_else(|| "expected a number of 0 or more".into())
}
