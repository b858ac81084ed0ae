//! Reports of the formats that fix what each field means, and that their splitters have to parse anyway.

use super::decoder::Decoder;
use super::rejects::{DecodeResult, Fault};
use super::splitter::Payload;
use crate::geometry::Space;
use crate::model::{Id, Time, Value};

pub(crate) struct ParsedReport {
    pub id: Id,
    pub t: ReportTime,
    pub at: [f64; 2],
    /// The attributes that the format has. `None` stands for "not available".
    pub fields: Vec<(&'static str, Option<Value>)>,
}

pub(crate) enum ReportTime {
    Known(Time),
    /// It is read as the cell of a table would be.
    Text(String),
}

impl ParsedReport {
    /// GTFS calls its route and trip `route_id` and `trip_id`, so a name may have that ending.
    fn field(&self, name: &str) -> Option<&Option<Value>> {
        let name = name.strip_suffix("_id").unwrap_or(name);
        self.fields.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

#[derive(Default)]
pub(crate) struct ParsedReports {
    /// Each record with its line in the whole input, and with its bytes for `--rejects`.
    pub records: Vec<(u64, DecodeResult<ParsedReport>, Vec<u8>)>,
    /// How many records were good, but had no position.
    pub no_position: u64,
    pub notes: Vec<String>,
    /// What the format calls the id and the time.
    pub field_names: [&'static str; 2],
}

impl ParsedReports {
    pub fn into_payload(self) -> Option<Box<dyn Payload>> {
        let is_empty = self.records.is_empty() && self.no_position == 0;
        if is_empty { None } else { Some(Box::new(self)) }
    }

    pub fn note(&mut self, note: &str) {
        if self.notes.iter().all(|known| known != note) {
            self.notes.push(note.into());
        }
    }
}

impl Payload for ParsedReports {
    fn sample(&self, decoder: &mut Decoder) {
        if let Some(sample) = &mut decoder.sample {
            sample.close();
        }
    }

    fn decode(&self, decoder: &mut Decoder) {
        decoder.decoded.dropped.no_position += self.no_position;
        for note in &self.notes {
            decoder.note(note);
        }
        if !self.records.is_empty() {
            let [id, t] = self.field_names;
            let fields = [("id", id), ("t", t), ("lon", "longitude"), ("lat", "latitude")].into_iter();
            let used = fields.filter(|(role, _)| *role != "id" || decoder.given_id().is_none());
            decoder.decoded.fields = Some(used.map(|(role, name)| (role, name.into())).collect());
            if decoder.rules.space == Space::Plane {
                decoder.note("this format holds degrees, which --space plane takes as x and y");
            }
        }
        for (line, report, bytes) in &self.records {
            let result = match report {
                Ok(report) => decoder.push_parsed(report),
                Err(fault) => Err(fault.clone()),
            };
            decoder.reject_if_failed(result, *line, bytes);
        }
    }
}

impl Decoder<'_> {
    fn push_parsed(&mut self, report: &ParsedReport) -> DecodeResult {
        let own_field = |name: &Id| match name.as_str() {
            "id" => Some(Value::Text(report.id.clone())),
            "lon" => Some(Value::Number(report.at[0])),
            "lat" => Some(Value::Number(report.at[1])),
            name => report.field(name)?.clone(),
        };
        if self.skips(own_field) {
            return Ok(());
        }
        let t = match &report.t {
            ReportTime::Known(t) => *t,
            ReportTime::Text(text) => self.times.read(text).map_err(Fault::Time.with_cause())?,
        };
        let id = self.given_id().unwrap_or_else(|| report.id.clone());
        if !self.push_position(id, t, report.at, None)? {
            return Ok(());
        }
        let settings = self.settings;
        let wanted: Vec<&str> = match (&settings.options.attrs, &settings.context.default_attrs) {
            (Some(given), _) => given.iter().map(|name| name.trim()).collect(),
            (None, Some(default)) => default.iter().map(Id::as_str).collect(),
            (None, None) => report.fields.iter().map(|(name, _)| *name).collect(),
        };
        for name in wanted {
            if let Some(value) = report.field(name) {
                self.block.push_attr(Id::new(name), value.clone());
            }
        }
        Ok(())
    }
}
