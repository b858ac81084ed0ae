//! One record's bytes, in either notation.

use super::tree_size::{MOST_PER_BYTE, TreeSize};
use crate::model::from_json;
use crate::text::without_binary;
use serde::de::{DeserializeOwned, DeserializeSeed};

/// The limit of serde_json, for MessagePack too.
const MAX_DEPTH: usize = 128;

/// The most memory that one query or search may take as it is parsed.
const MAX_TREE: u64 = 512 << 20;

/// Fails if the text of a query or a search would take too much memory to parse.
pub(crate) fn check_json_size(text: &str) -> Result<(), String> {
    Encoded::Json(text).check_size()
}

#[derive(Clone, Copy)]
pub(crate) enum Encoded<'a> {
    Json(&'a str),
    Msgpack(&'a [u8]),
}

impl Encoded<'_> {
    pub fn read<T: DeserializeOwned>(self) -> Result<T, String> {
        match self {
            Encoded::Json(text) => from_json(text).map_err(|error| {
                // The library counts lines within the record. The caller gives the line in the input.
                let place = format!(" at line {} column {}", error.line(), error.column());
                let cause = error.to_string().replace(&place, "");
                let shown = without_binary(&cause);
                if error.is_data() {
                    return shown;
                }
                let is_joined = cause == "trailing characters" && text.contains("}{");
                let hint = if is_joined {
                    "; each record needs a line, and curl keeps lines only with --data-binary"
                } else {
                    ""
                };
                format!("invalid JSON: {shown} at column {}{hint}", error.column())
            }),
            Encoded::Msgpack(bytes) => {
                let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
                deserializer.set_max_depth(MAX_DEPTH);
                T::deserialize(&mut deserializer).map_err(|error| without_binary(&error.to_string()))
            }
        }
    }

    /// Whether it takes at most `limit` bytes as a tree of values. A short one is not looked at.
    pub fn fits_in(self, limit: u64) -> bool {
        if self.len() as u64 * MOST_PER_BYTE <= limit {
            return true;
        }
        // A fault is left to the parser, which words it.
        let mut bytes = 0;
        match self {
            Encoded::Json(text) => {
                drop(TreeSize(&mut bytes).deserialize(&mut serde_json::Deserializer::from_str(text)))
            }
            Encoded::Msgpack(packed) => {
                let mut deserializer = rmp_serde::Deserializer::from_read_ref(packed);
                deserializer.set_max_depth(MAX_DEPTH);
                drop(TreeSize(&mut bytes).deserialize(&mut deserializer));
            }
        }
        bytes <= limit
    }

    pub(super) fn check_size(self) -> Result<(), String> {
        if self.fits_in(MAX_TREE) {
            return Ok(());
        }
        Err(format!("it would take more than the limit of {} MB to read; simplify its shape", MAX_TREE >> 20))
    }

    pub fn len(self) -> usize {
        match self {
            Encoded::Json(text) => text.len(),
            Encoded::Msgpack(bytes) => bytes.len(),
        }
    }
}
