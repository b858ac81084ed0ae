//! Makes a report of a row, whatever format it has come from.

use super::decoder::Decoder;
use super::rejects::{DecodeResult, Fault};
use crate::formats::fields::TypedCell;
use crate::formats::options::FieldRole;
use crate::formats::roles::Reading;
use crate::formats::rows::{Header, Row, has_position_names};
use crate::model::{Id, Value};
use crate::text::excerpt;
use std::sync::Arc;

/// The records of JSON may be of several kinds, and a chunk keeps the readings of this many.
const KEPT_READINGS: usize = 8;

impl Decoder<'_> {
    /// Decodes a row of a table, and lists it if it is bad.
    pub fn take_row(&mut self, line: u64, row: Row, raw: &[u8]) {
        let length = row.check_length().map_err(Fault::Syntax.with_cause());
        if let Some(sample) = &mut self.sample {
            return length.map_or((), |()| sample.add(row));
        }
        let Err(mut fault) = length.and_then(|()| self.decode_row(row, &mut [])) else { return };
        // Matching names costs several times as much as all else about a bad row, so rows of data skip that.
        let may_be_header =
            || row.cells.iter().all(|cell| cell.is_blank() || cell.as_str().is_some() && cell.number().is_none());
        let (options, space) = (&self.settings.options, self.rules.space);
        if !row.table.is_numbered && may_be_header() && has_position_names(&Header::names_in(row.cells), options, space)
        {
            fault = (Fault::Fatal, "another header begins here, with other columns; give the files one by one".into());
        }
        let spelt = || row.cells.iter().map(TypedCell::text).collect::<Vec<_>>().join(",").into_bytes();
        self.reject_text_if_failed(Err(fault), line, &if raw.is_empty() { spelt() } else { raw.to_vec() });
    }

    /// The input's own reading if that fits the row, and else the one that the row alone shows.
    pub fn reading_for(&mut self, row: Row) -> DecodeResult<Arc<Reading>> {
        let (options, context) = (&self.settings.options, &self.settings.context);
        // A payload keeps its tables, so the address tells that it is the same. That of a record does not.
        let address = (!row.table.hints.is_record).then_some(std::ptr::from_ref(row.table).addr());
        if address.is_some() && address == self.last_table {
            return Ok(self.readings[0].clone());
        } else if let Some(index) = self.readings.iter().position(|reading| reading.table == *row.table) {
            self.readings[..=index].rotate_right(1);
        } else {
            let reading = match self.settings.reading.as_ref().and_then(|it| it.rebind(row.table, options, context)) {
                Some(reading) => reading,
                None => {
                    let fault = if row.table.hints.is_record { Fault::Syntax } else { Fault::Fatal };
                    let mut reading =
                        Reading::infer(row.table, vec![row], options, context).map_err(|it| (fault, it.to_string()))?;
                    reading.time.orders =
                        self.settings.reading.as_ref().map_or(reading.time.orders, |it| it.time.orders);
                    reading
                }
            };
            self.decoded.fields.get_or_insert_with(|| reading.chosen.clone());
            self.decoded.is_id_guessed |= reading.is_id_guessed;
            for finding in &reading.findings {
                self.note(finding.clone());
            }
            self.readings.truncate(KEPT_READINGS - 1);
            self.readings.insert(0, Arc::new(reading));
        }
        self.last_table = address;
        self.not_available = self.readings[0].layout.and_then(|layout| layout.not_available);
        Ok(self.readings[0].clone())
    }

    /// `own_attrs` are those under the key `attrs` of a JSON record. They are taken.
    pub fn decode_row(&mut self, row: Row, own_attrs: &mut [(Id, Option<Value>)]) -> DecodeResult {
        let reading = self.reading_for(row)?;
        let attribute = |field: usize| row.cell(field).attribute(row.table.has_decimal_commas());
        let own_attr = |name: &str| own_attrs.iter().rfind(|(own, _)| *own == name).map(|(_, value)| value.clone());
        if self.skips(|name| own_attr(name.as_str()).or_else(|| attribute(reading.field_to_skip_by(name)?))?) {
            return Ok(());
        }
        // A program that sends rangewatch's own keys has made a mistake if it leaves them empty.
        let may_lack_position = reading.is_id_guessed || !row.table.hints.is_record;
        if reading.is_marked_invalid(row) || may_lack_position && reading.roles.lacks_position(row) {
            self.decoded.dropped.no_position += 1;
            return Ok(());
        }
        let at = reading.position(row, self.rules.space).map_err(Fault::Position.with_cause())?;
        let t = reading.read_time(row, &mut self.times, &self.settings.options).map_err(Fault::Time.with_cause())?;
        let id = self.given_id().map_or_else(|| read_id(&reading, row), Ok)?;
        let accuracy = reading.roles.cell(FieldRole::Accuracy, row).and_then(TypedCell::number);
        let among_attrs =
            || if let Some(Some(Value::Number(accuracy))) = own_attr("accuracy") { Some(accuracy) } else { None };
        if self.push_position(id, t, at, accuracy.or_else(among_attrs))? {
            for (field, name) in &reading.attrs {
                if let Some(mut value) = attribute(*field) {
                    if let TypedCell::Plain(text) = row.cell(*field) {
                        value = self.settings.context.as_spelt(name, value, text);
                    }
                    self.block.push_attr(name.clone(), value);
                }
            }
            for (name, value) in own_attrs {
                self.block.push_attr(std::mem::take(name), value.take());
            }
        }
        Ok(())
    }
}

fn read_id(reading: &Reading, row: Row) -> DecodeResult<Id> {
    let own = reading.roles.cell(FieldRole::Id, row).filter(|cell| !cell.is_blank());
    let cell = own.or_else(|| Some(row.cell(row.table.inherited(FieldRole::Id)?))).unwrap_or(&TypedCell::Null);
    let is_whole = matches!(cell, TypedCell::Text(_) | TypedCell::Plain(_) | TypedCell::Integer(_));
    let text = cell.text();
    if cell.is_blank() && row.table.hints.is_record {
        Err((Fault::Id, "the record has no \"id\"".into()))
    } else if row.table.hints.is_record && !is_whole {
        Err((Fault::Id, format!("the id {} is not text or a whole number", excerpt(&text))))
    } else {
        let prefix = reading.layout.map(|layout| layout.id_prefix).filter(|prefix| !prefix.is_empty());
        Ok(Id::new(prefix.and_then(|prefix| text.strip_prefix(prefix)).unwrap_or(&text)))
    }
}
