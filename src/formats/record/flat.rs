//! A record's fields as one list of dotted names, as a table's header has them.

use serde_json::{Map, Value as Json};
use std::borrow::Cow;

/// An object under a longer name stays one field, since each of its own would repeat that name.
const MAX_PREFIX: usize = 256;

#[derive(Default)]
pub(super) struct FlatRecord<'a> {
    pub names: Vec<String>,
    pub values: Vec<&'a Json>,
}

impl<'a> FlatRecord<'a> {
    /// The fields of a feature's `properties` stand beside its own.
    pub fn new(record: &'a Map<String, Json>) -> FlatRecord<'a> {
        let mut flat = FlatRecord::default();
        flat.add("", record);
        flat
    }

    fn add(&mut self, prefix: &str, map: &'a Map<String, Json>) {
        let is_feature = prefix.is_empty() && map.get("type").is_some_and(|kind| kind == "Feature");
        for (key, value) in map {
            let is_shadowed = is_feature
                && (key == "type"
                    || key != "geometry" && map.get("properties").is_some_and(|own| own.get(key).is_some()));
            match value {
                _ if is_shadowed || prefix.is_empty() && (key == "attrs" || key == "op") => {}
                Json::Object(inner) if is_feature && key == "properties" => self.add("", inner),
                Json::Object(inner) if !inner.contains_key("coordinates") && prefix.len() + key.len() < MAX_PREFIX => {
                    self.add(&format!("{prefix}{key}."), inner)
                }
                _ => {
                    self.names.push(format!("{prefix}{key}"));
                    self.values.push(value);
                }
            }
        }
    }

    /// Appends a field of the record's wrapper, under a name that none of its own has, and gives its index.
    pub fn inherit(&mut self, name: &str, value: &'a Json) -> usize {
        let is_taken = self.names.iter().any(|own| own == name);
        self.names.push(if is_taken { format!("wrapper.{name}") } else { name.into() });
        self.values.push(value);
        self.names.len() - 1
    }

    /// The index of the field at a path, unless it is null or empty text. A `*` stands for any one key.
    pub fn filled(&self, path: &str) -> Option<usize> {
        let matches = |name: &str| match path.split_once('*') {
            Some((head, tail)) => {
                name.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail)).is_some_and(|key| !key.contains('.'))
            }
            None => name == path,
        };
        (0..self.names.len()).find(|&field| matches(&self.names[field]) && !is_blank(self.values[field]))
    }

    /// A field's value as a table's cell would have it.
    pub fn text(&self, field: usize) -> Cow<'a, str> {
        match self.values[field] {
            Json::String(text) => text.into(),
            Json::Null => "".into(),
            other => other.to_string().into(),
        }
    }
}

pub(super) fn is_blank(value: &Json) -> bool {
    value.is_null() || value == ""
}
