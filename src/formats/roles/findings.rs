//! What has been found out about an input, that its user may want to check. Each front end shows it in its own way.

use crate::formats::fields::Hemisphere;
use crate::formats::options::CoordinateUnit;
use crate::text::{excerpt, listed};
use std::sync::Arc;

/// Each role that has a field, as `--columns` spells it, with the field's name.
pub(crate) type ChosenFields = Arc<[(&'static str, String)]>;

fn as_flag(fields: &ChosenFields) -> String {
    fields.iter().map(|(word, name)| format!("{word}={name}")).collect::<Vec<_>>().join(",")
}

/// Its `Display` is a note for the user. Texts are the names of fields, unless their variant says otherwise.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Finding {
    #[error("reading {}{}; --columns changes that", .layout.map_or(String::new(), |it| format!("{it} with ")), as_flag(.fields))]
    Fields { layout: Option<&'static str>, fields: ChosenFields },
    #[error("the text is not UTF-8, and is read as {}; --encoding changes that", .0.name())]
    Encoding(&'static encoding_rs::Encoding),
    #[error("reading the sheet {}, and not {}; {flag} changes that", excerpt(.read), listed(.others))]
    Sheet { read: String, others: Vec<String>, flag: &'static str },
    #[error("reading the list {} and not {}; --records PATH changes that", excerpt(.read), listed(.others))]
    List { read: String, others: Vec<String> },
    #[error("the positions in a record's {} are not read; --records PATH reads them instead", listed(.0))]
    InnerLists(Vec<String>),
    #[error("passing over {}, whose names say that they hold no records", listed(.0))]
    OtherFiles(Vec<String>),
    #[error("no .dbf came with it, so its shapes have no names; zip a Shapefile's files to keep them together")]
    NoShapefileTable,
    #[error("line {0}: a NetworkLink is not followed; export its shapes themselves")]
    NetworkLink(u64),

    #[error("x and y are read as longitude and latitude; if they are not degrees, give --space plane")]
    XyAsDegrees,
    #[error("this format holds degrees, which --space plane takes as x and y")]
    DegreesOnPlane,
    #[error("the coordinates are read in the unit {0:?}; --coordinate-unit changes that")]
    CoordinateUnit(CoordinateUnit),
    #[error("the {} is read as degrees {}, as its name says", ["longitude", "latitude"][.0.axis()], .0.word())]
    NamedHemisphere(Hemisphere),
    #[error("{} is not taken for a hemisphere; if it is one, say so with --columns {role}=NAME", excerpt(.field))]
    UnusedHemisphere { field: String, role: &'static str },
    #[error("no column has the accuracy, so --max-accuracy drops nothing; --columns accuracy=NAME names one")]
    NoAccuracy,
    #[error("--skip names {0:?}, and there is no such column, so it drops nothing")]
    NoSkippedField(String),

    #[error("no column has the time, so each row is a step of its own; --columns t=NAME names one")]
    NoTime,
    #[error("{} holds {holds}, so it is not taken for the time; --columns t=NAME changes that", excerpt(.field))]
    NotTheTime { field: String, holds: &'static str },
    #[error("{} is read as by --time-format {flag}, which changes that", excerpt(.field))]
    TimeNotation { field: String, flag: String },
    #[error("{} is read as seconds, but could be {other}; if so, give --time-format {flag}", excerpt(.field))]
    TimeAsSeconds { field: String, other: &'static str, flag: &'static str },
    #[error("reading ahead for a date that shows whether the day comes first; --time-format spares that")]
    ReadingAhead,
    #[error("the sentences have no date, and no RMC or ZDA has given one, so their fixes have no time")]
    UndatedFixes,

    #[error("the id {} does not repeat, so {} is taken instead; --columns id=NAME changes that", excerpt(.0), excerpt(.1))]
    IdOfEachReport(String, String),
    #[error("{} is in several places at once, so {} is the id; --columns id=NAME changes that", excerpt(.0), excerpt(.1))]
    IdOfGroup(String, String),
    #[error(
        "the id {} does not repeat, so each report is an object of its own; if they are all of one, name it with \
         --id, or else name the right field with --columns id=NAME", excerpt(.0)
    )]
    IdMayBeOfReport(String),
    #[error("the id {} has several places at one time, so it may name a group; --columns id=NAME names another", excerpt(.0))]
    IdMayBeOfGroup(String),
    #[error("NMEA names no device, so its id is the name of its file or sender; --id changes that")]
    IdOfSource,
    #[error("each track is an object of its own; if they are legs of one device, name it with --id")]
    ObjectPerTrack,

    /// The rows after the first of a pipe or a socket would have led to another reading, or to this refusal.
    #[error("the first report chose the fields, and a stream cannot be read again; {}", match .0 {
        Ok(fields) => format!("the later ones speak for --columns {}", as_flag(fields)),
        Err(cause) => cause.clone(),
    })]
    SecondThoughts(Result<ChosenFields, String>),
    /// The warning of a query that is valid, but probably not meant.
    #[error("{0}")]
    Query(String),
}
