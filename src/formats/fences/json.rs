//! Tells what each JSON or MessagePack value in a file of queries is, and where its parts stand.

use super::contents::{Contents, RECORD_BYTES};
use super::geojson::{add_feature, is_geojson, read_crs};
use super::place_list::{Place, find_list, is_keyed_list};
use crate::formats::decoding::{DecodeResult, Fault};
use crate::formats::others;
use crate::formats::record::Encoded;
use crate::gis::Crs;
use crate::text::count_lines;
use serde_json::{Value as Json, value::RawValue};
use std::collections::BTreeMap;

impl Contents<'_, '_> {
    pub fn read_value(&mut self, encoded: Encoded, line: u64) -> DecodeResult {
        #[derive(serde::Deserialize)]
        #[serde(expecting = "a query record, GeoJSON or a place")]
        struct Op {
            op: Option<Json>,
        }
        // The value is parsed whole, and the features are copied out of it.
        let room = &self.features.room;
        let cost = if encoded.fits_in(room.left() / 3 * 2) { RECORD_BYTES + encoded.len() as u64 } else { u64::MAX };
        room.take(cost).map_err(Fault::Size.with_cause())?;
        // A large polygon is not gone through twice to find out what it is.
        if matches!(encoded, Encoded::Json(text) if text.starts_with(r#"{"op":"query""#) || text.starts_with(r#"{"op": "query""#))
        {
            return self.decoder.decode_record(encoded);
        }
        let Op { op } = encoded.read().map_err(Fault::Syntax.with_cause())?;
        match op {
            Some(op) if op == "cancel" => return self.decoder.decode_record(encoded),
            Some(op) if op != "query" => {
                return Err((Fault::Query, format!("a file of queries cannot hold the op {op}")));
            }
            Some(_) => {}
            None => {
                let json = encoded.read().map_err(Fault::Syntax.with_cause())?;
                if self.add_fences(&json, encoded, line).map_err(Fault::Query.with_cause())? {
                    return Ok(());
                }
            }
        }
        self.decoder.decode_as_query(encoded, &encoded.read().map_err(Fault::Syntax.with_cause())?)
    }

    /// False if the value holds no fences, and so can only be a query record without its `op`.
    fn add_fences(&mut self, json: &Json, encoded: Encoded, line: u64) -> Result<bool, String> {
        let space = self.features.space;
        if let Some(advice) = others::in_json(json) {
            return Err(advice.into());
        }
        if !is_geojson(json) && !has_query_form(json) {
            let place = Place::new(json, space);
            // A wrapper may have a position too, such as the centre of its map, but it has no radius with that.
            let may_wrap = !place.has_size() || json.as_object().is_some_and(|object| is_keyed_list(object, space));
            if may_wrap && let Some(list) = find_list(json, space, self.features)? {
                let lines = item_lines(encoded, &list.path, line);
                for (index, (key, item)) in list.items.into_iter().enumerate() {
                    let line = lines.get(index).copied().unwrap_or(line);
                    Place::new(item, space).add_to(self.features, line, key, &list.inherited)?;
                }
                return Ok(true);
            }
            if place.is_place() {
                place.add_to(self.features, line, None, &[])?;
                return Ok(true);
            }
        }
        if json["type"].is_null() {
            return Ok(false);
        }
        let is_text = matches!(encoded, Encoded::Json(_));
        let lines =
            if json["type"] == "FeatureCollection" { item_lines(encoded, &["features"], line) } else { Vec::new() };
        self.add_geojson(json, &Crs::default(), is_text.then_some(line), &lines)?;
        Ok(true)
    }

    /// `feature_lines` are those of a collection's features, if they are known.
    fn add_geojson(
        &mut self,
        json: &Json,
        outer: &Crs,
        line: Option<u64>,
        feature_lines: &[u64],
    ) -> Result<(), String> {
        let own = read_crs(json);
        let crs = own.as_ref().unwrap_or(outer);
        self.features.converter(crs)?;
        match json["type"].as_str() {
            Some("FeatureCollection") => {
                let features =
                    json["features"].as_array().ok_or("a FeatureCollection needs an array of \"features\"")?;
                for (index, feature) in features.iter().enumerate() {
                    self.add_geojson(feature, crs, feature_lines.get(index).copied(), &[])?;
                }
            }
            _ => add_feature(self.features, json, crs, line)?,
        }
        Ok(())
    }
}

/// Whether a value has the shape of a query record. Its unknown keys are then errors, not properties.
fn has_query_form(json: &Json) -> bool {
    json["center"].is_array()
        || json["geometry"].get("coordinates").is_some() && json.get("name").is_none()
        || ["rect", "union"].iter().any(|key| json[key].is_array())
        || ["follow", "each", "k"].iter().any(|key| json.get(key).is_some())
}

/// The line of each item of the array or object at `path`, in the order of the parsed value. Empty for MessagePack.
fn item_lines(encoded: Encoded, path: &[&str], first_line: u64) -> Vec<u64> {
    let Encoded::Json(text) = encoded else { return Vec::new() };
    let members = |object| serde_json::from_str::<BTreeMap<String, &RawValue>>(object).unwrap_or_default();
    let mut list = text;
    for key in path {
        list = members(list).remove(*key).map_or("", RawValue::get);
    }
    let items: Vec<&RawValue> = serde_json::from_str(list).unwrap_or_else(|_| members(list).into_values().collect());

    let offsets: Vec<usize> = items.iter().map(|item| item.get().as_ptr().addr() - text.as_ptr().addr()).collect();
    let mut in_file_order: Vec<usize> = (0..offsets.len()).collect();
    in_file_order.sort_by_key(|&index| offsets[index]);
    let mut lines = vec![first_line; offsets.len()];
    let (mut line, mut counted) = (first_line, 0);
    for index in in_file_order {
        line += count_lines(&text.as_bytes()[counted..offsets[index]]);
        counted = offsets[index];
        lines[index] = line;
    }
    lines
}
