//! One record's bytes, in either notation.

use crate::model::from_json;
use crate::text::without_binary;
use serde::de::DeserializeOwned;

/// The limit of serde_json, for MessagePack too.
const MAX_DEPTH: usize = 128;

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

    pub(super) fn len(self) -> usize {
        match self {
            Encoded::Json(text) => text.len(),
            Encoded::Msgpack(bytes) => bytes.len(),
        }
    }
}
