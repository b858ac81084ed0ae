//! The properties of a fence that `--query-meta` keeps.

use super::feature::{Feature, FileKind, Property};
use crate::formats::fields::TypedCell;
use crate::model::Value;
use serde_json::{Map, Value as Json, json};

/// `names` is the flag's value: names parted by commas, or `all`.
pub(super) fn read_meta(feature: &Feature, names: &str) -> Map<String, Json> {
    let has_decimal_commas = matches!(feature.file_kind, FileKind::Table { delimiter: Some(it) } if it != b',');
    let value = |Property { value, .. }: &Property| match (value, value.attribute(has_decimal_commas).flatten()) {
        (TypedCell::Json(json), _) => json.clone().into_owned(),
        (TypedCell::Integer(number), _) => Json::from(*number),
        (_, Some(Value::Number(number))) => value.text().parse::<i64>().map_or(json!(number), Json::from),
        (_, other) => json!(other),
    };
    let mut meta = Map::new();
    if names == "all" {
        for (index, property) in feature.properties.iter().enumerate() {
            if property.is_filled() && !feature.shape_properties.contains(&index) {
                meta.insert(property.name.clone(), value(property));
            }
        }
    } else {
        for name in names.split(',').map(str::trim) {
            if let Some(property) = feature.property(name) {
                meta.insert(name.into(), value(property));
            }
        }
    }
    meta
}

/// The first of the names that no feature has, which is likely to be a slip.
pub(super) fn missing_name<'a>(features: &[Feature], names: &'a str) -> Option<&'a str> {
    let is_missing = |name: &&str| features.iter().all(|feature| feature.property(name).is_none());
    names.split(',').map(str::trim).filter(|_| names != "all" && !features.is_empty()).find(is_missing)
}
