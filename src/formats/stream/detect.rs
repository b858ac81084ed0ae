//! Tells an input's format from its first bytes, and makes that format's splitter.

use crate::formats::csv::CsvSplitter;
use crate::formats::decoding::{DecodeSettings, NOT_TEXT, SNIFFED_BYTES, Splitter, WholeFile};
use crate::formats::gpx::GpxSplitter;
use crate::formats::gtfs::{GtfsSplitter, is_feed};
use crate::formats::json::{JsonSplitter, first_value_spans_lines, sniff_object};
use crate::formats::layers::{self, Sidecars};
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::ndjson::NdjsonSplitter;
use crate::formats::nmea::NmeaSplitter;
use crate::formats::options::{Delivery, Format, InputOptions, Purpose};
use crate::formats::others;
use encoding_rs::Encoding;
use quick_xml::events::Event;
use std::{collections::VecDeque, sync::Arc};

/// How binary files begin, with their format or with what to do instead.
const SIGNATURES: [(&[u8], Result<Format, &str>); 11] = [
    (b"PK\x03\x04", Ok(Format::Zip)),
    (b"PK\x05\x06", Err("it is an empty zip archive")),
    (b"PAR1", Ok(Format::Parquet)),
    (b"ARROW1\0\0", Ok(Format::Arrow)),
    (b"\xff\xff\xff\xff", Ok(Format::ArrowStream)),
    (b"\0\0\x27\x0a", Ok(Format::Shapefile)),
    (b"SQLite format", Ok(Format::GeoPackage)),
    (b"\xd0\xcf\x11\xe0", Err("it is an old or an encrypted Excel workbook; save it as .xlsx with no password")),
    (b"fgb\x03", Err(others::FLATGEOBUF)),
    (b"BZh9", Err("it is compressed with bzip2; unpack it into stdin")),
    (b"\xfd7zXZ", Err("it is compressed with xz; unpack it into stdin")),
];

/// What the bytes show before they are taken as text.
pub(super) enum Start {
    TooShort,
    Binary(Format),
    Text,
}

/// It is an error for a format that is not read.
pub(super) fn sniff_binary(bytes: &[u8], is_all: bool, options: &InputOptions) -> Result<Start, String> {
    for (signature, format) in SIGNATURES {
        if bytes.starts_with(signature) {
            return Ok(Start::Binary(format?));
        } else if signature.starts_with(bytes) && !is_all {
            return Ok(Start::TooShort);
        }
    }
    Ok(match (is_feed(bytes, is_all), bytes.trim_ascii_start()) {
        (Some(true), _) => Start::Binary(Format::GtfsRt),
        (None, _) => Start::TooShort,
        _ if matches!(bytes, [12 | 14, _, _, _, _, _, _, _, b'.', b'F', b'I', b'T', ..]) => {
            return Err(others::FIT.into());
        }
        (_, [] | [0xdc..=0xdf]) if !is_all => Start::TooShort,
        // These bytes begin a map or an array, unless they are letters of an encoding that the user has named.
        (_, [0x80..=0x9f, ..] | [0xdc..=0xdf, 0, ..]) if options.text.encoding.is_none() => {
            Start::Binary(Format::Msgpack)
        }
        _ => Start::Text,
    })
}

/// The encoding in `<?xml version="1.0" encoding="…"?>`, unless it is belied by being legible as ASCII.
pub(super) fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = Some(&bytes[..bytes.len().min(256)]).filter(|start| start.starts_with(b"<?xml"))?;
    let Ok(Event::Decl(declaration)) = quick_xml::Reader::from_reader(start).read_event() else { return None };
    Encoding::for_label(declaration.encoding()?.ok()?.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}

/// The format of a text. `None` until there is enough of it.
///
/// NMEA may begin with any line, so it is taken for CSV until its first sentence.
pub(super) fn sniff_text(text: &[u8], is_all: bool, purpose: Purpose) -> Result<Option<Format>, String> {
    let start = text.trim_ascii_start();
    let is_enough = is_all || text.len() >= SNIFFED_BYTES;
    Ok(match start {
        [] => is_all.then_some(Format::Ndjson),
        [b'<', ..] => match (xml_root(start).as_deref(), purpose) {
            (None, _) if !is_enough => None,
            (Some("gpx"), Purpose::Reports) => Some(Format::Gpx),
            (Some("gpx"), Purpose::Zones) => return Err(others::GPX_ZONES.into()),
            (Some("kml" | "Document" | "Folder" | "Placemark"), Purpose::Zones) => Some(Format::Kml),
            // The advice depends on what follows.
            (Some("kml"), Purpose::Reports) if !is_enough => None,
            (Some("kml"), Purpose::Reports) => return Err(others::of_kml_tracks(start)),
            (root, _) => return Err(others::of_xml_root(root.unwrap_or_default()).into()),
        },
        [b'[', rest @ ..] => match rest.trim_ascii_start().first() {
            Some(first) => Some(if b"{[]".contains(first) { Format::Json } else { Format::Csv }),
            None => is_all.then_some(Format::Json),
        },
        // The record separator begins each record of a JSON text sequence (RFC 7464).
        [0x1e, ..] => Some(Format::Json),
        [b'{', ..] if purpose == Purpose::Zones && first_value_spans_lines(start) => Some(Format::Json),
        [b'{', ..] => sniff_object(start, is_enough),
        _ => Some(Format::Csv),
    })
}

fn xml_root(text: &[u8]) -> Option<String> {
    let mut reader = quick_xml::Reader::from_reader(text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => return Some(tag.local_name().as_ref().into()),
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// The error for a format that this build has left out.
fn lacks_feature(format: Format) -> String {
    let (what, feature) = match format {
        Format::Parquet | Format::Arrow | Format::ArrowStream => ("Parquet and Arrow", "columnar"),
        _ => ("zip archives, Excel workbooks, Shapefiles and GeoPackages", "archives"),
    };
    format!("this build does not read {what}; build it with the feature `{feature}`")
}

/// `name` is that of the file. Zones are split only once all their text is there.
pub(super) fn splitter_for(
    format: Format,
    name: &str,
    text: &[u8],
    delivery: Delivery,
    settings: &Arc<DecodeSettings>,
) -> Result<Box<dyn Splitter>, String> {
    let DecodeSettings { options, budget, .. } = &**settings;
    Ok(match format {
        Format::Csv => Box::new(CsvSplitter::new(settings.clone(), delivery)),
        Format::Ndjson => Box::new(NdjsonSplitter::default()),
        Format::Json if options.purpose == Purpose::Zones => Box::new(JsonSplitter::without_unwrapping()),
        Format::Json => Box::new(JsonSplitter::new(delivery == Delivery::Live)),
        Format::Msgpack => Box::new(MsgpackSplitter::default()),
        Format::Gpx => Box::new(GpxSplitter::new(name, options.id.is_some())),
        Format::Kml => {
            let text = str::from_utf8(text).map_err(|_| NOT_TEXT)?;
            Box::new(VecDeque::from([layers::read_kml(text, &budget.room(options.purpose))?]))
        }
        Format::Nmea => Box::new(NmeaSplitter::new(delivery, settings)),
        Format::GtfsRt => Box::new(GtfsSplitter::new()),
        #[cfg(feature = "columnar")]
        Format::ArrowStream => Box::new(crate::formats::columnar::TableSplitter::for_stream(settings)),
        _ => return Err(lacks_feature(format)),
    })
}

/// What a whole file has turned out to hold.
pub(super) enum Contents {
    Rows(Box<dyn Splitter>),
    #[cfg(feature = "archives")]
    Files(crate::formats::archive::Archive),
}

pub(super) fn open_whole_file(
    format: Format,
    file: WholeFile,
    sidecars: &Sidecars,
    settings: &Arc<DecodeSettings>,
) -> Result<Contents, String> {
    Ok(Contents::Rows(match format {
        #[cfg(feature = "archives")]
        Format::Zip => {
            use crate::formats::archive::{Archive, read_workbook};
            let limits = settings.budget.limits;
            let limit = if settings.options.purpose == Purpose::Zones { limits.at_once } else { limits.archive };
            let archive = Archive::open(&file, limit, &settings.budget)?;
            if !archive.is_workbook()? {
                return Ok(Contents::Files(archive));
            }
            Box::new(VecDeque::from([read_workbook(&file, &archive, settings)?]))
        }
        #[cfg(feature = "archives")]
        Format::Shapefile => Box::new(VecDeque::from([layers::read_shapefile(&file, sidecars, settings)?])),
        #[cfg(feature = "archives")]
        Format::GeoPackage => Box::new(layers::read_geopackage(&file, sidecars, settings)?),
        #[cfg(feature = "columnar")]
        Format::Parquet | Format::Arrow => {
            Box::new(crate::formats::columnar::TableSplitter::open(format, file, settings)?)
        }
        _ => return Err(lacks_feature(format)),
    }))
}
