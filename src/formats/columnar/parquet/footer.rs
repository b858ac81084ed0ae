//! Reads the index at a Parquet file's end, within bounds. The library recurses into a schema without a limit.

use super::thrift::Field::{self, Bool, Byte, Int, Struct, Text};
use super::thrift::ThriftReader;
use crate::formats::columnar::ipc::check_schema_message;
use crate::formats::decoding::{WholeFile, damaged, unpacks_past};
use base64::{Engine, engine::general_purpose::STANDARD};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::file::metadata::{FooterTail, ParquetMetaDataOptions, ParquetMetaDataReader};

/// Errors call the file by this name.
pub(super) const KIND: &str = "Parquet file";

/// How deep columns may be nested. It is about what Arrow's own formats allow.
const MAX_DEPTH: usize = 64;
/// How many times its size a footer may take in memory.
const FOOTER_EXPANSION: u64 = 64;
/// What a column and each level above it take in memory, beside their names.
const COLUMN_BYTES: u64 = 4096;
const LEVEL_BYTES: u64 = 64;

const EMPTY: Field = Struct(&[]);
const TIME: Field = Struct(&[Bool, Struct(&[EMPTY; 3])]);
const DECIMAL: Field = Struct(&[Int, Int]);
const INTEGER: Field = Struct(&[Byte, Bool]);
const VARIANT: Field = Struct(&[Byte]);
const SHAPE: Field = Struct(&[Text, Int]);
const LOGICAL_TYPE: Field = Struct(&[
    EMPTY, EMPTY, EMPTY, EMPTY, DECIMAL, EMPTY, TIME, TIME, EMPTY, INTEGER, EMPTY, EMPTY, EMPTY, EMPTY, EMPTY, VARIANT,
    SHAPE, SHAPE, EMPTY,
]);
const SCHEMA_ELEMENT: &[Field] = &[Int, Int, Int, Text, Int, Int, Int, Int, Int, LOGICAL_TYPE];
/// The numbers of the fields in the format's definition.
const SCHEMA: u16 = 2;
const NAME_AND_CHILDREN: [&[u16]; 2] = [&[4], &[5]];

/// A schema is stored as a list in which each group says how many of the following elements are its children.
fn check_schema(footer: &[u8], limit: u64) -> Result<(), String> {
    let mut thrift = ThriftReader::new(footer);
    // Each open group, with its children that are still to come and the bytes of the path to them.
    let mut open: Vec<(u64, u64)> = Vec::new();
    let mut bytes = 0;
    for _ in 0..thrift.enter_list(SCHEMA).map_err(|error| damaged(KIND, error))? {
        let element = thrift.read_struct(SCHEMA_ELEMENT, NAME_AND_CHILDREN);
        let [name, children] = element.map_err(|error| damaged(KIND, error))?;
        while open.pop_if(|(left, _)| *left == 0).is_some() {}
        let mut path = LEVEL_BYTES + name;
        if let Some((left, above)) = open.last_mut() {
            *left -= 1;
            path += *above;
        }
        if children > 0 {
            open.push((children, path));
        }
        bytes += COLUMN_BYTES + path;
        if open.len() > MAX_DEPTH {
            return Err(format!("its columns are nested deeper than the limit of {MAX_DEPTH} levels"));
        } else if bytes > limit {
            return Err(format!("its list of columns is too large: {}", unpacks_past(limit)));
        }
    }
    Ok(())
}

/// `limit` bounds the memory that it may take.
pub(super) fn read_footer(file: &WholeFile, limit: u64) -> Result<ArrowReaderMetadata, String> {
    let unreadable = |error: &dyn std::fmt::Display| damaged(KIND, error);
    let end = file.size().saturating_sub(8);
    let tail = file.read_range(end, 8).map_err(|error| unreadable(&error))?;
    let tail = FooterTail::try_from(&tail[..]).map_err(|error| unreadable(&error))?;
    let length = tail.metadata_length() as u64;
    if tail.is_encrypted_footer() {
        return Err("it is encrypted; write it without encryption".into());
    } else if length <= end && length * FOOTER_EXPANSION > limit {
        return Err(format!("its index is too large: {}; write larger row groups", unpacks_past(limit)));
    }
    let footer = file.read_range(end.saturating_sub(length), length).map_err(|error| unreadable(&error))?;
    check_schema(&footer, limit)?;

    // Given the schema that has been checked, the library passes over any other that the footer may hold.
    let schema = ParquetMetaDataReader::decode_schema(&footer).map_err(|error| unreadable(&error))?;
    let options = ParquetMetaDataOptions::new().with_schema(schema);
    let metadata = ParquetMetaDataReader::decode_metadata_with_options(&footer, Some(&options));
    let metadata = metadata.map_err(|error| unreadable(&error))?;
    for pair in metadata.file_metadata().key_value_metadata().into_iter().flatten() {
        if let Some(encoded) = pair.value.as_ref().filter(|_| pair.key == ARROW_SCHEMA_META_KEY) {
            check_schema_message(&STANDARD.decode(encoded).map_err(|error| unreadable(&error))?)?;
        }
    }
    ArrowReaderMetadata::try_new(metadata.into(), Default::default()).map_err(|error| unreadable(&error))
}
