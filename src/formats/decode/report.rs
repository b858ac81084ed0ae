//! A report in JSON or MessagePack under any names, nested or not, or as a GeoJSON feature.

use super::record::Changes;
use super::{Decoder, Outcome};
use crate::formats::names::{Mapping, Role};
use crate::formats::{Fault, excerpt, numbers};
use crate::model::{Id, Value};
use serde::Deserialize;
use serde_json::{Map, Value as Json};
use std::{str::FromStr, sync::Arc};

pub(in crate::formats) fn coordinate(name: &str, text: &str) -> Outcome<f64> {
    let cause = || {
        if text.is_empty() { format!("{name} is empty") } else { format!("{name} {} is not a number", excerpt(text)) }
    };
    numbers::lenient(text).ok_or_else(|| (Fault::Position, cause()))
}

pub(super) fn wkt_point(text: &str) -> Outcome<[f64; 2]> {
    // The library recurses into collections without a limit, so it sees nothing but points.
    let bare = Some(text.rsplit(';').next().unwrap_or(text).trim()).filter(|bare| bare.matches('(').count() == 1);
    let at = match bare.map(wkt::Wkt::<f64>::from_str) {
        Some(Ok(wkt::Wkt::Point(point))) => point.coord().map(|coord| [coord.x, coord.y]),
        _ => None,
    };
    at.ok_or_else(|| (Fault::Position, format!("{} is not a point such as POINT (13.4 52.5)", excerpt(text))))
}

pub(super) fn id(json: Option<&Json>) -> Outcome<Id> {
    match json {
        None | Some(Json::Null) => Err((Fault::Id, "the record has no \"id\"".into())),
        Some(json) => Id::deserialize(json).map_err(|error| (Fault::Id, format!("the id: {error}"))),
    }
}

/// The fields of a record by dotted name. Those of a feature's `properties` stand beside its own.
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

impl Decoder<'_> {
    pub(super) fn any_report(&mut self, record: Map<String, Json>) -> Outcome {
        let (mut names, mut values) = (Vec::new(), Vec::new());
        flatten("", &record, &mut names, &mut values);
        let mapping = self.mapping(names)?;
        let field = |role| mapping.field(role).map(|field| values[field]);
        let number = |name: &str, json: &Json| match json {
            Json::String(text) => coordinate(name, text),
            _ => json
                .as_f64()
                .ok_or_else(|| (Fault::Position, format!("{name} {} is not a number", excerpt(&json.to_string())))),
        };
        let [x, y] = self.rules.space.axes();
        let at = match (field(Role::X).zip(field(Role::Y)), field(Role::Point).unwrap_or(&Json::Null)) {
            (Some((along, up)), _) => [number(x, along)?, number(y, up)?],
            (_, Json::String(text)) => wkt_point(text)?,
            (_, point) if point["type"] == "Point" => {
                [number(x, &point["coordinates"][0])?, number(y, &point["coordinates"][1])?]
            }
            // A bare pair could be in either order.
            _ => {
                return Err((
                    Fault::Position,
                    "the position is not a GeoJSON Point, a WKT point, or two named numbers".into(),
                ));
            }
        };
        let t = match (field(Role::Date), field(Role::Time)) {
            (Some(Json::String(date)), Some(Json::String(time))) => {
                self.times.read_with_date(date, time).map_err(Fault::Time.because())?
            }
            (date, time) => self.time(time.or(date))?,
        };
        let scalar =
            |(field, name): &(usize, Id)| Some((name.clone(), Option::<Value>::deserialize(values[*field]).ok()?));
        let mut attrs = Changes(mapping.attrs.iter().filter_map(scalar).collect());
        if let Some(given) = record.get("attrs").filter(|given| !given.is_null()) {
            attrs
                .0
                .extend(Changes::deserialize(given).map_err(|error| (Fault::Syntax, format!("\"attrs\": {error}")))?.0);
        }
        let accuracy = field(Role::Accuracy).and_then(|json| number("accuracy", json).ok());
        self.report(id(field(Role::Id))?, t, at, accuracy, attrs)
    }

    fn mapping(&mut self, names: Vec<String>) -> Outcome<Arc<Mapping>> {
        if let Some((_, mapping)) = self.keys.as_ref().filter(|(known, _)| *known == names) {
            return Ok(mapping.clone());
        }
        let (options, context) = (&self.reading.options, &self.reading.context);
        let mapping = Arc::new(Mapping::new(&names, options, context).map_err(Fault::Syntax.because())?);
        mapping.notes.iter().for_each(|note| self.note(note));
        self.keys = Some((names, mapping.clone()));
        Ok(mapping)
    }
}
