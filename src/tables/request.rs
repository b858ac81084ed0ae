//! What a job is asked for.

use super::outcome::Error;
use crate::geometry::Space;
use crate::model::{Id, Span};
use jiff::tz::TimeZone;
use std::path::PathBuf;

/// Each thread needs room of its own, so more would break the bound on memory.
const MOST_THREADS: usize = 8;
const USUAL_MIN_STOP: Span = Span::from_micros(300_000_000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Visits { interpolates: bool },
    Stops,
    Trips,
    Encounters { within: f64 },
}

impl Kind {
    /// The name of its command, and of its rows.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Visits { .. } => "visits",
            Kind::Stops => "stops",
            Kind::Trips => "trips",
            Kind::Encounters { .. } => "encounters",
        }
    }

    /// What the three keys of its rows name. Rows that begin together are in the order of these.
    pub(super) fn keys(self) -> [Option<Key>; 3] {
        let [object, zone] = [false, true].map(|is_zone| move |name| Some(Key { name, is_zone }));
        match self {
            Kind::Visits { .. } => [zone("query"), object("focal"), object("object")],
            Kind::Stops => [object("object"), zone("query"), None],
            Kind::Trips => [object("object"), zone("from"), zone("to")],
            Kind::Encounters { .. } => [object("object"), object("other"), None],
        }
    }

    /// Which of the [`keys`](Self::keys) has this name.
    pub(super) fn key(self, name: &str) -> Option<usize> {
        self.keys().iter().position(|key| key.is_some_and(|key| key.name == name))
    }

    pub(super) fn is_visits(self) -> bool {
        matches!(self, Kind::Visits { .. })
    }

    pub(super) fn is_encounters(self) -> bool {
        matches!(self, Kind::Encounters { .. })
    }

    /// Whether its rows have the length of a way.
    pub(super) fn has_metres(self) -> bool {
        matches!(self, Kind::Trips | Kind::Visits { interpolates: true })
    }
}

/// A column that names an object or a zone.
#[derive(Clone, Copy, Debug)]
pub(super) struct Key {
    pub name: &'static str,
    pub is_zone: bool,
}

/// An object that stays within this distance has not moved, unless the user says otherwise.
pub(crate) const USUAL_STOP_RADIUS: f64 = 100.0;

/// The longest silence that is no break in a track.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MaxGap {
    /// 15 minutes, or ten times the object's lower median gap if that is more.
    Usual,
    Given(Span),
    Off,
}

/// What makes a track of an object's reports.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TrackRules {
    pub space: Space,
    pub max_gap: MaxGap,
    pub stop_radius: f64,
    pub ttl: Option<Span>,
    pub skip_faster_than: Option<f64>,
}

/// What a job may use.
#[derive(Clone, Debug)]
pub(crate) struct Resources {
    pub threads: usize,
    /// About how many bytes it holds of reports and rows. The rest waits in a file in `folder`, which has no name.
    pub memory: usize,
    pub folder: PathBuf,
}

impl Resources {
    pub(super) fn thread_count(&self) -> usize {
        self.threads.clamp(1, MOST_THREADS)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub kind: Kind,
    pub rules: TrackRules,
    /// If there are any, only the rows that name one of these objects are kept.
    pub objects: Vec<Id>,
    /// Shorter rows are left out. For stops and trips it is what makes a stop.
    pub min_stay: Option<Span>,
    /// The margin of the zones that have none.
    pub margin: Option<f64>,
    /// If it is not empty, the table has the totals of each group: by keys, `day`, and the input's columns.
    pub by: Vec<String>,
    /// The input's columns that each row repeats.
    pub attrs: Vec<String>,
    /// Days begin at its midnight, and times are written in it.
    pub timezone: TimeZone,
    /// Whether the table will be asked for GeoJSON, or for a page. Both need more than its columns.
    pub is_for_geojson: bool,
    pub is_for_page: bool,
}

/// What totals are grouped by.
#[derive(Clone, Debug, Default)]
pub(super) struct Grouping {
    pub keys: [bool; 3],
    pub has_day: bool,
    pub columns: Vec<Id>,
}

impl Request {
    /// The columns of the input that it reads, beside those that its queries do.
    pub fn input_columns(&self) -> Vec<Id> {
        let mut columns = self.grouping().map_or(Vec::new(), |grouping| grouping.columns);
        columns.extend(self.attrs.iter().filter(|name| !self.by.contains(name)).map(|name| Id::new(name)));
        columns
    }

    pub(super) fn grouping(&self) -> Option<Grouping> {
        let mut grouping = Grouping::default();
        for name in &self.by {
            match self.kind.key(name) {
                Some(key) => grouping.keys[key] = true,
                None if name == "day" => grouping.has_day = true,
                None => grouping.columns.push(Id::new(name)),
            }
        }
        (!self.by.is_empty()).then_some(grouping)
    }

    pub(super) fn min_stop(&self) -> Span {
        self.min_stay.unwrap_or(USUAL_MIN_STOP)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let within = if let Kind::Encounters { within } = self.kind { Some(within) } else { None };
        let lengths = [
            ("--stop-radius", Some(self.rules.stop_radius)),
            ("--margin", self.margin),
            ("--within", within),
            ("--skip-faster-than", self.rules.skip_faster_than),
        ];
        for (flag, length) in lengths {
            if let Some(value) = length.filter(|length| !(0.0..1e150).contains(length)) {
                return Err(Error::BadLength { flag, value });
            }
        }
        for (flag, names) in [("--by", &self.by), ("--attrs", &self.attrs)] {
            for (index, name) in names.iter().enumerate() {
                if name.is_empty() || names[..index].contains(name) {
                    return Err(Error::BadName { flag, name: name.clone() });
                }
            }
        }
        Ok(())
    }
}
