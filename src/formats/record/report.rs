//! A report in JSON or MessagePack under any names, nested or not, or as a GeoJSON feature. It is read as a row.

use super::enclosing::Enclosing;
use super::encoded::Encoded;
use super::schema::AttrUpdates;
use crate::formats::decoding::{DecodeResult, Decoder, Fault};
use crate::formats::fields::TypedCell;
use crate::formats::layouts::recognise_exactly;
use crate::formats::options::FieldRole;
use crate::formats::rows::FlatRecord;
use crate::model::{Id, Time, Value};
use serde::Deserialize;
use serde_json::{Map, Value as Json};

impl<'a> FlatRecord<'a> {
    /// Appends a field of the record's wrapper, under a name that none of its own has, unless it has one for that role.
    fn inherit(&mut self, role: FieldRole, name: &str, cell: &TypedCell<'a>) {
        if self.table.inherited(role).is_none() {
            let name = if self.table.index_of(name).is_some() { format!("wrapper.{name}") } else { name.into() };
            self.table.hints.inherited.push((role, name.clone()));
            self.push(name, cell.clone());
        }
    }
}

impl Decoder<'_> {
    /// `encoded` is what the record was parsed from.
    pub(super) fn decode_report(
        &mut self,
        record: &Map<String, Json>,
        encoded: Encoded,
        outer: &Enclosing,
    ) -> DecodeResult {
        let Some(flat) = self.as_row(record, outer)? else { return Ok(()) };
        if let Some(sample) = &mut self.sample {
            sample.add(flat.row());
            return Ok(());
        }
        if let Some(Err(fault)) = &outer.time
            && self.reading_for(flat.row())?.read_time(flat.row(), &mut self.times, &self.settings.options)
                == Ok(Time::NONE)
        {
            return Err(fault.clone());
        }
        if let Encoded::Json(text) = encoded
            && flat.table.hints.layout.is_none()
            && !is_own_form(record)
            && !matches!(outer.time, Some(Err(_)))
        {
            self.learn_template(text, &flat);
        }
        let attrs = record.get("attrs").filter(|given| !given.is_null()).map(AttrUpdates::deserialize).transpose();
        let mut attrs = attrs.map_err(|error| (Fault::Syntax, format!("\"attrs\": {error}")))?.unwrap_or_default();
        let result = self.decode_row(flat.row(), &mut attrs.0);
        // The next record may be of another layout, and take a fast path.
        self.not_available = None;
        result
    }

    /// A record's fields, with all that its layout and its wrapper say of them. `None` if the layout gives it no
    /// position.
    fn as_row<'r>(&mut self, record: &'r Map<String, Json>, outer: &Enclosing) -> DecodeResult<Option<FlatRecord<'r>>> {
        let mut flat = FlatRecord::new(record);
        let is_own_form = is_own_form(record);
        // Whoever names the coordinates knows the layout better than the table does.
        let may_be_known = !is_own_form && !self.settings.options.names_position();
        if let Some(layout) = may_be_known.then(|| recognise_exactly(flat.row(), &outer.around)).flatten() {
            if let Some(sample) = &mut self.sample {
                sample.close();
                return Ok(None);
            }
            let (row, wrapper) = (flat.row(), outer.around.wrapper.row());
            if let Some(cause) = layout.refusal(row, &outer.around) {
                return Err((Fault::Syntax, cause.into()));
            }
            let roles = layout.roles(row, |path| row.filled(path));
            let is_place = |role: &FieldRole| matches!(role, FieldRole::X | FieldRole::Y | FieldRole::LatLon);
            if !roles.iter().any(|(role, name)| is_place(role) && name.is_some())
                || layout.denies_position(row, &outer.around)
            {
                self.decoded.dropped.no_position += 1;
                return Ok(None);
            }
            let hints = &mut flat.table.hints;
            (hints.settled, hints.layout, hints.attrs) = (roles, Some(layout.name), layout.attrs);
            if let Some(field) =
                layout.wrapper_time.and_then(|path| wrapper.filled(path)).filter(|&it| wrapper.cell(it).size() < 128)
            {
                flat.inherit(FieldRole::Time, &wrapper.table.names[field], &wrapper.cell(field).to_static());
            }
        } else {
            for (role, key) in [(FieldRole::Id, "id"), (FieldRole::Time, "t")] {
                if is_own_form && flat.table.index_of(key).is_some() {
                    flat.table.hints.settled.push((role, Some(key.into())));
                }
            }
            if let Some((name, cell)) = &outer.id {
                flat.inherit(FieldRole::Id, name, cell);
            }
        }
        if let Some(Ok((name, cell))) = &outer.time {
            flat.inherit(FieldRole::Time, name, cell);
        }
        flat.table = flat.table.with_path(&self.settings.path_fields);
        Ok(Some(flat))
    }

    /// The `t` of a record in rangewatch's own form.
    pub(super) fn read_time(&mut self, json: Option<&Json>) -> DecodeResult<Time> {
        let t = self.times.read(&json.map_or(TypedCell::Null, TypedCell::of_json), &self.own_time);
        t.and_then(|t| self.rules.time(t)).map_err(Fault::Time.with_cause())
    }

    /// The id of `--id`, or else the record's own.
    pub(super) fn read_object_id(&self, json: Option<&Json>) -> DecodeResult<Id> {
        self.given_id().map_or_else(|| read_id(json), Ok)
    }

    /// Appends a report that has only rangewatch's own keys, and takes its attributes.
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
        let accuracy = match attrs.iter().find(|(name, _)| *name == "accuracy") {
            Some((_, Some(Value::Number(accuracy)))) => Some(*accuracy),
            _ => None,
        };
        if self.push_position(self.given_id().unwrap_or(id), t, at, accuracy)? {
            for (name, value) in attrs {
                self.block.push_attr(std::mem::take(name), value.take());
            }
        }
        Ok(())
    }
}

fn is_own_form(record: &Map<String, Json>) -> bool {
    record.contains_key("op") || record.contains_key("attrs")
}

pub(super) fn read_id(json: Option<&Json>) -> DecodeResult<Id> {
    match json {
        None | Some(Json::Null) => Err((Fault::Id, "the record has no \"id\"".into())),
        Some(json) => Id::deserialize(json).map_err(|error| (Fault::Id, format!("the id: {error}"))),
    }
}
