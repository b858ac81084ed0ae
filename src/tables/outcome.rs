//! What a job tells beside its table. Each front end shows these in its own way; their `Display` suits the command.

use super::request::Kind;
use crate::model::{Id, Span};
use std::{fmt, io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{flag} must be a number of 0 or more, not {value}")]
    BadLength { flag: &'static str, value: f64 },
    #[error("{flag} has {}", if .name.is_empty() { "an empty name".into() } else { format!("{:?} twice", .name) })]
    BadName { flag: &'static str, name: String },
    #[error("--by names {0:?}, which needs zones; give them with --queries")]
    NoZones(&'static str),
    #[error("encounters are between objects, and take no --queries")]
    NeedlessZones,
    #[error("the query {query:?} cannot take --margin, since {cause}")]
    BadMargin { query: Id, cause: String },
    #[error(
        "the query {query:?} moves with an object, and {asker} can use only zones that stay where they are; \
         `rangewatch encounters` tells when objects are near each other between their reports"
    )]
    MovingQuery { query: Id, asker: &'static str },
    #[error(
        "the query {query:?} is added, replaced or cancelled among the reports, and {asker} can use only zones that \
         stay as they are; give it \"from\" and \"until\" instead"
    )]
    ChangingQuery { query: Id, asker: &'static str },
    #[error("no report has a time, which {asker} cannot do without; --columns t=NAME names the field that has it")]
    NoTimes { asker: &'static str },
    #[error("{flag} names {name:?}, and the input has no such column")]
    NoSuchColumn { flag: &'static str, name: Id },
    /// One id stands for several objects. It has the cause.
    #[error("{0}")]
    SharedId(String),
    #[error("the input has more than {} objects", u32::MAX - 1)]
    TooManyObjects,
    #[error("cannot use a temporary file in {}: {cause}; --temp-dir names another folder", .folder.display())]
    TemporaryFile { folder: PathBuf, cause: io::Error },
    #[error("cannot start a thread: {0}")]
    Threads(#[from] rayon::ThreadPoolBuildError),
    #[error("cannot write the table")]
    Output(#[source] io::Error),
    #[error("interrupted")]
    Cancelled,
}

impl Error {
    /// Whether the request is at fault, whatever the input.
    pub fn is_in_request(&self) -> bool {
        matches!(self, Error::BadLength { .. } | Error::BadName { .. } | Error::NoZones(_) | Error::NeedlessZones)
    }
}

/// Something that the table does not show, or may be taken wrongly for.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Finding {
    #[error(
        "the tracks break {}, and that time counts for nothing; the longest silence is {:#}, of {object:?}. \
         --max-gap sets the longest that is no break",
        if *.count == 1 { "once".into() } else { format!("{} times", .count) },
        jiff::SignedDuration::from_secs(.longest.micros() / 1_000_000)
    )]
    Breaks { count: u64, longest: Span, object: Id },
    #[error(
        "{0} stays began before any record had a time, and have no length; --columns t=NAME names the field that has it"
    )]
    UndatedStays(u64),
    #[error("{0} reports came before any record had a time, and are left out")]
    UndatedReports(u64),
    #[error("a pass between two reports is no stay, even with \"cross\"; --interpolate makes it one")]
    Crossings,
    #[error("a query with \"k\" is no zone, and is left out; `rangewatch run` gives its lists")]
    NearestQuery,
    /// A few ids seem to stand for several objects each. It has the cause.
    #[error("{0}")]
    SharedId(String),
}

/// The counts of a job.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    pub kind: Kind,
    /// The reports that were kept, and those that were too fast.
    pub positions: u64,
    pub too_fast: u64,
    pub objects: u64,
    /// The stays, stops, trips or encounters, also if the table has their totals.
    pub rows: u64,
    /// Those that were left out for being short.
    pub short_rows: u64,
    /// The stays whose ends were not seen.
    pub open: u64,
    pub lost: u64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.kind.is_visits() {
            write!(f, "{} stays, {} of them open and {} lost", self.rows, self.open, self.lost)?;
        } else {
            write!(f, "{} {}", self.rows, self.kind.name())?;
        }
        if self.short_rows > 0 {
            write!(f, "; {} more were shorter than --min-stay", self.short_rows)?;
        }
        Ok(())
    }
}
