//! Tells an input's format from its first bytes, and makes that format's splitter.

use crate::formats::csv::CsvSplitter;
use crate::formats::decoding::{DecodeSettings, SNIFFED_BYTES, Splitter, WholeFile};
use crate::formats::gpx::GpxSplitter;
use crate::formats::gtfs::{GtfsSplitter, is_feed};
use crate::formats::json::{JsonSplitter, sniff_object};
use crate::formats::msgpack::MsgpackSplitter;
use crate::formats::ndjson::NdjsonSplitter;
use crate::formats::nmea::NmeaSplitter;
use crate::formats::options::{Delivery, Format};
use std::sync::Arc;

pub(crate) const SHAPEFILE_MAGIC: &[u8] = b"\0\0\x27\x0a";

/// How binary files begin, with their format or with what to do instead.
const SIGNATURES: [(&[u8], Result<Format, &str>); 11] = [
    (b"PK\x03\x04", Ok(Format::Zip)),
    (b"PK\x05\x06", Err("it is an empty zip archive")),
    (b"PAR1", Ok(Format::Parquet)),
    (b"ARROW1\0\0", Ok(Format::Arrow)),
    (b"\xff\xff\xff\xff", Ok(Format::ArrowStream)),
    (SHAPEFILE_MAGIC, Err("it is a Shapefile, which is read only as zones; give it to --queries")),
    (b"\xd0\xcf\x11\xe0", Err("it is an old or an encrypted Excel workbook; save it as .xlsx with no password")),
    (b"SQLite format", Err("it is an SQLite file or a GeoPackage; convert it to CSV or GeoJSON, as ogr2ogr does")),
    (b"BZh9", Err("it is compressed with bzip2; unpack it into stdin")),
    (b"\x28\xb5\x2f\xfd", Err("it is compressed with zstd; unpack it into stdin")),
    (b"\xfd7zXZ", Err("it is compressed with xz; unpack it into stdin")),
];

/// The format that the first bytes show. `None` until there are enough, and an error for a format that is not read.
///
/// NMEA may begin with any line, so it is taken for CSV until its first sentence.
pub(crate) fn sniff(text: &[u8], is_all: bool) -> Result<Option<Format>, String> {
    for (signature, format) in SIGNATURES {
        if text.starts_with(signature) {
            return format.map(Some).map_err(String::from);
        } else if signature.starts_with(text) && !is_all {
            return Ok(None);
        }
    }
    match is_feed(text, is_all) {
        Some(true) => return Ok(Some(Format::GtfsRt)),
        Some(false) => {}
        None => return Ok(None),
    }
    let start = text.trim_ascii_start();
    let is_enough = is_all || text.len() >= SNIFFED_BYTES;
    Ok(match start {
        [] => is_all.then_some(Format::Ndjson),
        // These bytes begin a map or an array.
        [0x80..=0x9f, ..] | [0xdc..=0xdf, 0, ..] => Some(Format::Msgpack),
        [b'<', ..] => Some(Format::Gpx),
        [b'[', rest @ ..] => match rest.trim_ascii_start().first() {
            Some(first) => Some(if b"{[]".contains(first) { Format::Json } else { Format::Csv }),
            None => is_all.then_some(Format::Json),
        },
        // The record separator begins each record of a JSON text sequence (RFC 7464).
        [0x1e, ..] => Some(Format::Json),
        [b'{', ..] => sniff_object(start, is_enough),
        _ => Some(Format::Csv),
    })
}

/// The error for a format that this build has left out.
pub(crate) fn lacks_feature(format: Format) -> String {
    let (what, feature) = match format {
        Format::Zip => ("zip archives, Excel workbooks and Shapefiles", "archives"),
        _ => ("Parquet and Arrow", "columnar"),
    };
    format!("this build does not read {what}; build it with the feature `{feature}`")
}

/// `name` is that of the file.
pub(super) fn splitter_for(
    format: Format,
    name: &str,
    delivery: Delivery,
    settings: &Arc<DecodeSettings>,
) -> Result<Box<dyn Splitter>, String> {
    Ok(match format {
        Format::Csv => Box::new(CsvSplitter::new(settings.clone(), delivery)),
        Format::Ndjson => Box::new(NdjsonSplitter::default()),
        Format::Json => Box::new(JsonSplitter::new(delivery == Delivery::Live)),
        Format::Msgpack => Box::new(MsgpackSplitter::default()),
        Format::Gpx => Box::new(GpxSplitter::new(name)),
        Format::Nmea => Box::new(NmeaSplitter::new(delivery, settings)),
        Format::GtfsRt => Box::new(GtfsSplitter::default()),
        #[cfg(feature = "columnar")]
        Format::ArrowStream => Box::new(crate::formats::columnar::ArrowStreamSplitter::new(settings.clone())),
        _ => return Err(lacks_feature(format)),
    })
}

/// What a whole file has turned out to hold.
pub(super) enum Contents {
    Records(Box<dyn Splitter>),
    #[cfg(feature = "archives")]
    Files(crate::formats::archive::Archive),
}

pub(super) fn open_whole_file(
    format: Format,
    file: WholeFile,
    settings: &Arc<DecodeSettings>,
) -> Result<Contents, String> {
    match format {
        #[cfg(feature = "archives")]
        Format::Zip => {
            use crate::formats::archive::{Archive, SheetSplitter};
            let archive = Archive::open(&file, settings.budget.limits.archive, &settings.budget)?;
            if archive.is_workbook()? {
                Ok(Contents::Records(Box::new(SheetSplitter::open(&file, &archive, settings)?)))
            } else {
                Ok(Contents::Files(archive))
            }
        }
        #[cfg(feature = "columnar")]
        Format::Parquet | Format::Arrow => {
            Ok(Contents::Records(Box::new(crate::formats::columnar::TableSplitter::open(format, file, settings)?)))
        }
        _ => Err(lacks_feature(format)),
    }
}
