//! A report in JSON or MessagePack under any names, nested or not, or as a GeoJSON feature.

use super::schema::AttrUpdates;
use crate::formats::decoding::{DecodeResult, Decoder, Fault};
use crate::formats::fields::{FieldMapping, parse_coordinate, parse_wkt_point};
use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::model::{Id, Time, Value};
use crate::text::excerpt;
use serde::Deserialize;
use serde_json::{Map, Value as Json};
use std::sync::Arc;

impl Decoder<'_> {
    pub(super) fn decode_report(&mut self, record: Map<String, Json>) -> DecodeResult {
        let (mut names, mut values) = (Vec::new(), Vec::new());
        flatten("", &record, &mut names, &mut values);
        let mapping = self.mapping_for(names)?;
        let field = |role| mapping.field(role).map(|field| values[field]);
        let at = read_position(self.rules.space, field).map_err(Fault::Position.with_cause())?;
        let t = match (field(FieldRole::Date), field(FieldRole::Time)) {
            (Some(Json::String(date)), Some(Json::String(time))) => {
                self.times.read_with_date(date, time).map_err(Fault::Time.with_cause())?
            }
            (date, time) => self.read_time(time.or(date))?,
        };
        let scalar =
            |(field, name): &(usize, Id)| Some((name.clone(), Option::<Value>::deserialize(values[*field]).ok()?));
        let mut attrs = AttrUpdates(mapping.attrs.iter().filter_map(scalar).collect());
        if let Some(given) = record.get("attrs").filter(|given| !given.is_null()) {
            let given =
                AttrUpdates::deserialize(given).map_err(|error| (Fault::Syntax, format!("\"attrs\": {error}")))?;
            attrs.0.extend(given.0);
        }
        let accuracy = field(FieldRole::Accuracy).and_then(|json| read_number("accuracy", json).ok());
        self.push_report(read_id(field(FieldRole::Id))?, t, at, accuracy, attrs)
    }

    /// Most reports have the keys of the one before, so the last mapping is kept.
    fn mapping_for(&mut self, names: Vec<String>) -> DecodeResult<Arc<FieldMapping>> {
        if let Some((_, mapping)) = self.last_mapping.as_ref().filter(|(known, _)| *known == names) {
            return Ok(mapping.clone());
        }
        let (options, context) = (&self.settings.options, &self.settings.context);
        let mapping = Arc::new(FieldMapping::new(&names, options, context).map_err(Fault::Syntax.with_cause())?);
        for note in &mapping.notes {
            self.note(note);
        }
        self.last_mapping = Some((names, mapping.clone()));
        Ok(mapping)
    }

    pub(super) fn read_time(&mut self, json: Option<&Json>) -> DecodeResult<Time> {
        let t = match json {
            None | Some(Json::Null) => Ok(Time::NONE),
            Some(Json::String(text)) => self.times.read(text),
            Some(other) if self.settings.options.time_format.is_some() => {
                self.times.read(&other.to_string()).or_else(|cause| Time::deserialize(other).map_err(|_| cause))
            }
            Some(other) => Time::deserialize(other).map_err(|error| error.to_string()),
        };
        t.and_then(|t| self.rules.time(t)).map_err(Fault::Time.with_cause())
    }

    /// Appends a report with its attributes. With no `accuracy`, the attribute of that name stands in.
    pub(super) fn push_report(
        &mut self,
        id: Id,
        t: Time,
        at: [f64; 2],
        accuracy: Option<f64>,
        AttrUpdates(attrs): AttrUpdates,
    ) -> DecodeResult {
        let among_attrs = || match attrs.iter().find(|(name, _)| *name == "accuracy") {
            Some((_, Some(Value::Number(accuracy)))) => Some(*accuracy),
            _ => None,
        };
        if self.push_position(id, t, at, accuracy.or_else(among_attrs))? {
            for (name, value) in attrs {
                self.block.push_attr(name, value);
            }
        }
        Ok(())
    }
}

pub(super) fn read_id(json: Option<&Json>) -> DecodeResult<Id> {
    match json {
        None | Some(Json::Null) => Err((Fault::Id, "the record has no \"id\"".into())),
        Some(json) => Id::deserialize(json).map_err(|error| (Fault::Id, format!("the id: {error}"))),
    }
}

fn read_number(name: &str, json: &Json) -> Result<f64, String> {
    match json {
        Json::String(text) => parse_coordinate(name, text),
        _ => json.as_f64().ok_or_else(|| format!("{name} {} is not a number", excerpt(&json.to_string()))),
    }
}

/// `field` gives the value of the field that has a role.
fn read_position<'a>(space: Space, field: impl Fn(FieldRole) -> Option<&'a Json>) -> Result<[f64; 2], String> {
    let [x_name, y_name] = space.axes();
    let pair = |x: &Json, y: &Json| Ok([read_number(x_name, x)?, read_number(y_name, y)?]);
    if let (Some(x), Some(y)) = (field(FieldRole::X), field(FieldRole::Y)) {
        return pair(x, y);
    }
    match field(FieldRole::Point) {
        Some(Json::String(text)) => parse_wkt_point(text),
        Some(point) if point["type"] == "Point" => pair(&point["coordinates"][0], &point["coordinates"][1]),
        // A bare array of two numbers is refused too, since they could be in either order.
        _ => Err("the position is not a GeoJSON Point, a WKT point, or two named numbers".into()),
    }
}

/// Lists the fields of a record by dotted name. Those of a feature's `properties` stand beside its own.
fn flatten<'a>(prefix: &str, map: &'a Map<String, Json>, names: &mut Vec<String>, values: &mut Vec<&'a Json>) {
    let is_feature = prefix.is_empty() && map.get("type").is_some_and(|kind| kind == "Feature");
    for (key, value) in map {
        let is_shadowed = is_feature
            && (key == "type" || key != "geometry" && map.get("properties").is_some_and(|own| own.get(key).is_some()));
        match value {
            _ if is_shadowed || prefix.is_empty() && (key == "attrs" || key == "op") => {}
            Json::Object(inner) if is_feature && key == "properties" => flatten("", inner, names, values),
            Json::Object(inner) if !inner.contains_key("coordinates") && prefix.len() < 256 => {
                flatten(&format!("{prefix}{key}."), inner, names, values)
            }
            _ => {
                names.push(format!("{prefix}{key}"));
                values.push(value);
            }
        }
    }
}
