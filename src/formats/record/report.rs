//! A report in JSON or MessagePack under any names, nested or not, or as a GeoJSON feature.

use super::enclosing::Enclosing;
use super::flat::{FlatRecord, is_blank};
use super::known::parse_utc_digits;
use super::schema::AttrUpdates;
use crate::formats::decoding::{DecodeResult, Decoder, Fault};
use crate::formats::fields::{FieldHints, FieldMapping, parse_coordinate, parse_lat_lon, parse_wkt_point};
use crate::formats::layouts::{Layout, Place, recognise};
use crate::formats::options::FieldRole;
use crate::model::{Id, Time, Value};
use crate::text::excerpt;
use serde::Deserialize;
use serde_json::{Map, Value as Json};
use std::sync::Arc;

/// A record with all that says what its fields mean.
struct MappedRecord<'a> {
    fields: FlatRecord<'a>,
    hints: FieldHints,
    mapping: Arc<FieldMapping>,
    layout: Option<&'static Layout>,
}

impl MappedRecord<'_> {
    /// The field of a role. If that is blank in this record, the wrapper's stands in.
    fn field(&self, role: FieldRole) -> Option<usize> {
        let own = self.mapping.field(role);
        own.filter(|&field| !is_blank(self.fields.values[field])).or(self.hints.inherited(role)).or(own)
    }

    fn value(&self, role: FieldRole) -> Option<&Json> {
        self.field(role).map(|field| self.fields.values[field])
    }
}

impl Decoder<'_> {
    pub(super) fn decode_report(&mut self, record: &Map<String, Json>, outer: &Enclosing) -> DecodeResult {
        let Some(report) = self.map_fields(record, outer)? else { return Ok(()) };
        let own_field = |name: &Id| {
            let among_attrs = record.get("attrs").and_then(|attrs| attrs.get(name.as_str()));
            let json = among_attrs.or_else(|| Some(report.fields.values[report.mapping.skip_field(name)?]))?;
            Option::<Value>::deserialize(json).ok()?
        };
        if self.sample.is_none() && self.skips(own_field) {
            return Ok(());
        }
        let at = self.read_position(&report).map_err(Fault::Position.with_cause())?;
        if let Some(sample) = &mut self.sample {
            sample.add(&report.fields.names, &report.hints, &report.mapping, at, |field| report.fields.text(field));
            return Ok(());
        }
        let t = self.read_report_time(&report, outer)?;
        let values = &report.fields.values;
        let scalar =
            |(field, name): &(usize, Id)| Some((name.clone(), Option::<Value>::deserialize(values[*field]).ok()?));
        let mut attrs = AttrUpdates(report.mapping.attrs.iter().filter_map(scalar).collect());
        if let Some(given) = record.get("attrs").filter(|given| !given.is_null()) {
            let given =
                AttrUpdates::deserialize(given).map_err(|error| (Fault::Syntax, format!("\"attrs\": {error}")))?;
            attrs.0.extend(given.0);
        }
        let accuracy = report.value(FieldRole::Accuracy).and_then(|json| read_number("accuracy", json).ok());
        let mut id = self.read_object_id(report.value(FieldRole::Id))?;
        if let Some(layout) = report.layout
            && let Some(rest) = id.as_str().strip_prefix(layout.id_prefix)
        {
            id = Id::new(rest);
        }
        self.push_report(id, t, at, accuracy, &mut attrs.0)
    }

    /// Finds the field of each role. `None` for a line of a known layout that has no position.
    fn map_fields<'r>(
        &mut self,
        record: &'r Map<String, Json>,
        outer: &'r Enclosing,
    ) -> DecodeResult<Option<MappedRecord<'r>>> {
        let mut fields = FlatRecord::new(record);
        let options = &self.settings.options;
        let names_position = [FieldRole::X, FieldRole::Point].iter().any(|&role| options.names_field_for(role));
        // Whoever names the coordinates knows the layout better than the table does.
        let layout = recognise(record, &outer.around).filter(|_| !names_position);
        let mut hints = FieldHints::default();
        if let Some(layout) = layout {
            if let Some(sample) = &mut self.sample {
                sample.close();
                return Ok(None);
            }
            if let Some(cause) = layout.refusal(record, &outer.around) {
                return Err((Fault::Syntax, cause.into()));
            }
            match layout.hints(&mut fields, outer) {
                Some(known) if !layout.denies_position(record, &outer.around) => hints = known,
                _ => {
                    self.decoded.dropped.no_position += 1;
                    return Ok(None);
                }
            }
        } else {
            if record.contains_key("op") || record.contains_key("attrs") {
                for (role, key) in [(FieldRole::Id, "id"), (FieldRole::Time, "t")] {
                    if let Some(field) = fields.names.iter().position(|name| name == key) {
                        hints.settled.push((role, Some(field)));
                    }
                }
            }
            if let Some((name, value)) = &outer.id {
                hints.from_wrapper.push((FieldRole::Id, fields.inherit(name, value)));
            }
        }
        if let Some(Ok((name, value))) = &outer.time
            && hints.inherited(FieldRole::Time).is_none()
        {
            hints.from_wrapper.push((FieldRole::Time, fields.inherit(name, value)));
        }
        if layout.is_none() {
            self.settings.choices.add_to(&mut hints, &fields.names);
            // One stream may carry records of several kinds, and another kind may have true times under that name.
            hints.not_times.retain(|&field| fields.text(field).bytes().filter(u8::is_ascii_digit).count() < 10);
        }
        let mapping = self.mapping_for(&fields.names, &hints)?;
        Ok(Some(MappedRecord { fields, hints, mapping, layout }))
    }

    /// Most reports have the keys of the one before, so the last mapping is kept.
    fn mapping_for(&mut self, names: &[String], hints: &FieldHints) -> DecodeResult<Arc<FieldMapping>> {
        if let Some((last_names, last_hints, mapping)) = &self.last_mapping
            && last_names == names
            && last_hints == hints
        {
            return Ok(mapping.clone());
        }
        let (options, context) = (&self.settings.options, &self.settings.context);
        let mapping = FieldMapping::with_hints(names, hints, options, context).map_err(Fault::Syntax.with_cause())?;
        self.describe(&mapping);
        let mapping = Arc::new(mapping);
        self.last_mapping = Some((names.to_vec(), hints.clone(), mapping.clone()));
        Ok(mapping)
    }

    fn read_position(&self, report: &MappedRecord) -> Result<[f64; 2], String> {
        let [x_name, y_name] = self.rules.space.axes();
        let pair = |x: &Json, y: &Json| Ok::<_, String>([read_number(x_name, x)?, read_number(y_name, y)?]);
        let place = report.layout.map(|layout| &layout.place);
        if let (Some(x), Some(y)) = (report.value(FieldRole::X), report.value(FieldRole::Y)) {
            let mut at = pair(x, y)?;
            if let Some(Place::Numbers { per_degree, .. }) = place {
                at = at.map(|units| units / per_degree);
            }
            return report.mapping.apply_hemispheres(at, |field| report.fields.text(field));
        }
        match report.value(FieldRole::Point) {
            Some(Json::String(text)) if matches!(place, Some(Place::LatLonText(_))) => parse_lat_lon(text),
            Some(Json::String(text)) => parse_wkt_point(text),
            Some(point) if point["type"] == "Point" => pair(&point["coordinates"][0], &point["coordinates"][1]),
            // A bare array of two numbers is refused too, since they could be in either order.
            _ => Err("the position is not a GeoJSON Point, a WKT point, or two named numbers".into()),
        }
    }

    fn read_report_time(&mut self, report: &MappedRecord, outer: &Enclosing) -> DecodeResult<Time> {
        let (date, time) = (report.field(FieldRole::Date), report.field(FieldRole::Time));
        let fields = &report.fields;
        let t = match (date, time) {
            (Some(date), Some(time)) if is_date_and_time(fields, date, time) => {
                self.times.read_with_date(&fields.text(date), &fields.text(time)).map_err(Fault::Time.with_cause())?
            }
            (_, Some(time)) if report.layout.and_then(|it| it.time_as_digits) == Some(&fields.names[time]) => {
                parse_utc_digits(&fields.text(time))?
            }
            _ => self.read_time(time.or(date).map(|field| fields.values[field]))?,
        };
        if t == Time::NONE
            && let Some(Err(fault)) = &outer.time
        {
            return Err(fault.clone());
        }
        match report.layout {
            Some(layout) if !self.settings.options.names_field_for(FieldRole::Time) => layout.add_offset(fields, t),
            _ => Ok(t),
        }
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

    /// The id of `--id`, or else the record's own.
    pub(super) fn read_object_id(&self, json: Option<&Json>) -> DecodeResult<Id> {
        self.given_id().map_or_else(|| read_id(json), Ok)
    }

    /// As [`push_report`](Self::push_report), for one that has only rangewatch's own keys.
    pub fn push_plain_report(
        &mut self,
        id: Id,
        t: Time,
        at: [f64; 2],
        attrs: &mut [(Id, Option<Value>)],
    ) -> DecodeResult {
        if self.skips(|name| attrs.iter().rfind(|(own, _)| own == name)?.1.clone()) {
            return Ok(());
        }
        self.push_report(id, t, at, None, attrs)
    }

    /// Appends a report, and takes its attributes. With no `accuracy`, the attribute of that name stands in.
    fn push_report(
        &mut self,
        id: Id,
        t: Time,
        at: [f64; 2],
        accuracy: Option<f64>,
        attrs: &mut [(Id, Option<Value>)],
    ) -> DecodeResult {
        let among_attrs = || match attrs.iter().find(|(name, _)| *name == "accuracy") {
            Some((_, Some(Value::Number(accuracy)))) => Some(*accuracy),
            _ => None,
        };
        if self.push_position(self.given_id().unwrap_or(id), t, at, accuracy.or_else(among_attrs))? {
            for (name, value) in attrs {
                self.block.push_attr(std::mem::take(name), value.take());
            }
        }
        Ok(())
    }
}

/// Whether two fields are to be read together. Numbers are, if they look like 20250303 or 250303, and 120100.
fn is_date_and_time(fields: &FlatRecord, date: usize, time: usize) -> bool {
    if fields.values[date].is_string() && fields.values[time].is_string() {
        return true;
    }
    let (date_text, time_text) = (fields.text(date), fields.text(time));
    date_text.len() >= 6 && (1..=6).contains(&time_text.len()) && fields.names[time] != "t"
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
