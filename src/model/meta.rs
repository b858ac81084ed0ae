//! What a query carries along for its user.

use super::from_json;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Map, Value as Json};
use std::{str::FromStr, sync::Arc};

const MAX_BYTES: usize = 4096;

/// A JSON object of up to 4 KB, which each event of its query repeats.
///
/// ```
/// let meta: rangewatch::Meta = r#"{"customer": 42}"#.parse()?;
/// assert_eq!(meta.as_json(), r#"{"customer":42}"#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Meta(Arc<MetaForms>);

/// Most events are written as JSON, so the text is kept beside the values.
#[derive(Debug, PartialEq)]
struct MetaForms {
    values: Map<String, Json>,
    text: String,
}

impl Meta {
    /// Its text, on one line and with its keys in order.
    pub fn as_json(&self) -> &str {
        &self.0.text
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.values.keys().map(String::as_str)
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Json> {
        self.0.values.get(key)
    }
}

impl Serialize for Meta {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.values.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Meta {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Meta, D::Error> {
        let values = Map::deserialize(deserializer)?;
        let text = serde_json::to_string(&values).map_err(de::Error::custom)?;
        if text.len() > MAX_BYTES {
            return Err(de::Error::custom(format!("it has {} bytes, and the limit is {MAX_BYTES}", text.len())));
        }
        Ok(Meta(Arc::new(MetaForms { values, text })))
    }
}

/// From JSON.
impl FromStr for Meta {
    type Err = serde_json::Error;

    fn from_str(json: &str) -> Result<Meta, serde_json::Error> {
        from_json(json)
    }
}
