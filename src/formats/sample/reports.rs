//! The first reports of an input, as columns of text.

use crate::formats::fields::{FieldHints, FieldMapping, Hemisphere, may_name_object, rank};
use crate::formats::options::{Delivery, FieldRole};
use crate::geometry::Space;
use crate::model::Id;
use std::borrow::Cow;

/// The sample ends with this many reports, or once this many records or bytes of any kind have passed.
const MAX_REPORTS: usize = 500;
const MAX_RECORDS: usize = 2000;
const MAX_BYTES: usize = 4 << 20;
/// Of each report at most this many values are kept, each cut to this many bytes.
const MAX_COLUMNS: usize = 32;
const MAX_VALUE: usize = 128;

/// The fields of the first report, and what their names made of them.
pub(super) struct FirstReport {
    pub names: Vec<String>,
    pub hints: FieldHints,
    pub mapping: FieldMapping,
}

pub(crate) struct Sample {
    delivery: Delivery,
    first: Option<FirstReport>,
    /// Each field of the first report that may have a role, with its value in every report.
    columns: Vec<(usize, Vec<Id>)>,
    places: Vec<[f64; 2]>,
    records: usize,
    bytes: usize,
    is_closed: bool,
}

/// The first reports of a sample.
#[derive(Clone, Copy)]
pub(super) struct Reports<'a> {
    pub first: &'a FirstReport,
    pub places: &'a [[f64; 2]],
    columns: &'a [(usize, Vec<Id>)],
}

impl Sample {
    pub fn new(delivery: Delivery) -> Sample {
        Sample {
            delivery,
            first: None,
            columns: Vec::new(),
            places: Vec::new(),
            records: 0,
            bytes: 0,
            is_closed: false,
        }
    }

    /// How many reports it has.
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_full(&self) -> bool {
        self.is_closed || self.len() >= MAX_REPORTS || self.records >= MAX_RECORDS || self.bytes >= MAX_BYTES
    }

    /// Counts a record of any kind towards the limits.
    pub fn count_record(&mut self, bytes: usize) {
        self.records += 1;
        self.bytes += bytes;
    }

    /// Ends the sample, because the input has shown that it leaves nothing to guess.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// Whether reports under rangewatch's own names are taken at their word. A file is sampled all the same, since
    /// that costs it little, while a server would pay for it with every request.
    pub fn trusts_own_names(&self) -> bool {
        self.delivery != Delivery::File
    }

    /// Adds a report. `value` gives the text of a field by its index among the names.
    pub fn add<'v>(
        &mut self,
        names: &[String],
        hints: &FieldHints,
        mapping: &FieldMapping,
        at: [f64; 2],
        value: impl Fn(usize) -> Cow<'v, str>,
    ) {
        if self.first.is_none() {
            let may_have_role = |&field: &usize| {
                matches!(mapping.role_of(field), Some(FieldRole::Id | FieldRole::Time | FieldRole::Date))
                    || hints.is_inherited(field)
                    || may_name_object(&names[field])
                    || rank(FieldRole::Time, Space::Geo, &names[field]).is_some()
                    || Hemisphere::parse(&value(field)).is_some()
            };
            let (mut kept, others): (Vec<usize>, Vec<usize>) = (0..names.len()).partition(may_have_role);
            kept.sort_by_key(|&field| mapping.role_of(field).is_none());
            kept.extend(others.into_iter().filter(|&field| value(field).is_empty()));
            self.columns = kept.into_iter().take(MAX_COLUMNS).map(|field| (field, Vec::new())).collect();
            self.is_closed = self.trusts_own_names() && mapping.has_only_own_names(names);
        }
        let first = self.first.get_or_insert_with(|| FirstReport {
            names: names.to_vec(),
            hints: hints.clone(),
            mapping: mapping.clone(),
        });
        for (field, values) in &mut self.columns {
            let name = &first.names[*field];
            let here =
                if names.get(*field) == Some(name) { Some(*field) } else { names.iter().position(|own| own == name) };
            let text = here.map(&value).unwrap_or_default();
            values.push(Id::new(text[..text.floor_char_boundary(MAX_VALUE)].trim()));
        }
        self.places.push(at);
    }

    /// Its first `count` reports. `None` if it has none.
    pub(super) fn first_reports(&self, count: usize) -> Option<Reports<'_>> {
        Some(Reports { first: self.first.as_ref()?, places: &self.places[..count], columns: &self.columns })
    }
}

impl<'a> Reports<'a> {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn name(&self, field: usize) -> &'a str {
        &self.first.names[field]
    }

    /// The fields whose values were kept.
    pub fn fields(&self) -> impl Iterator<Item = usize> + use<'a> {
        self.columns.iter().map(|(field, _)| *field)
    }

    /// A field's value in each report, or nothing if they were not kept.
    pub fn column(&self, field: usize) -> &'a [Id] {
        self.columns.iter().find(|(kept, _)| *kept == field).map_or(&[], |(_, values)| &values[..self.len()])
    }

    /// The values of a field that are not empty.
    pub fn values(&self, field: usize) -> impl Iterator<Item = &'a str> + use<'a> {
        self.column(field).iter().map(Id::as_str).filter(|value| !value.is_empty())
    }

    /// Each report that repeats an earlier one's value in a field, as the row of the latest such and its own.
    pub fn repeats(&self, field: usize) -> Vec<(usize, usize)> {
        let mut last_rows = hashbrown::HashMap::new();
        let mut repeats = Vec::new();
        for (row, value) in self.column(field).iter().enumerate() {
            if !value.is_empty()
                && let Some(before) = last_rows.insert(value, row)
            {
                repeats.push((before, row));
            }
        }
        repeats
    }
}
