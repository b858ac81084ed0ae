//! Decodes the rows of a batch. Its columns get their roles as those of CSV do, and their types then help.

use super::column::{Column, TypedCell};
use super::plain::PlainColumns;
use super::schema::TableSchema;
use crate::formats::decoding::{DecodeResult, DecodeSettings, Decoder, Fault, Payload};
use crate::formats::fields::{
    FieldHints, FieldMapping, parse_coordinate, parse_lenient, parse_wkt_point, read_wkb_point,
};
use crate::formats::options::FieldRole;
use crate::model::{Id, Time};
use arrow_array::{Array, RecordBatch};
use arrow_schema::DataType;
use jiff::{Timestamp, tz::Offset, tz::TimeZone};
use std::sync::Arc;

/// The first rows' texts are searched for dates whose day and month could be swapped.
const ROWS_SEARCHED_FOR_DATES: usize = 16;

impl TableSchema {
    /// The role of each column, with the hints that led to it.
    pub(super) fn mapping(&self, settings: &DecodeSettings) -> Result<(FieldMapping, FieldHints), String> {
        let DecodeSettings { options, context, choices, .. } = settings;
        let mut hints = FieldHints::default();
        choices.add_to(&mut hints, &self.names);
        let geometry = self.geometry_fields();
        if let [field] = geometry[..] {
            hints.settled.push((FieldRole::Point, Some(field)));
            // Columns of coordinates beside a geometry are often those from before it was converted.
            if !options.names_field_for(FieldRole::X) && !options.names_field_for(FieldRole::Y) {
                hints.settled.extend([(FieldRole::X, None), (FieldRole::Y, None)]);
            }
        }
        let mut mapping = FieldMapping::for_table(&self.names, &hints, options, context)?;
        let is_timestamp = |field: &usize| matches!(self.types[*field], DataType::Timestamp(..));
        let timestamps: Vec<usize> = (0..self.types.len()).filter(is_timestamp).collect();
        if let ([field], None) = (&timestamps[..], mapping.field(FieldRole::Time)) {
            hints.settled.push((FieldRole::Time, Some(*field)));
            mapping = FieldMapping::for_table(&self.names, &hints, options, context)?;
        }
        let place = mapping.field(FieldRole::X).or(mapping.field(FieldRole::Point));
        if let Some((_, crs)) = self.geometry.as_ref().filter(|_| place.is_some_and(|field| geometry.contains(&field)))
        {
            mapping.notes.extend(crs.check(context.space, "parquet")?);
        }
        Ok((mapping, hints))
    }

    /// The top-level columns that a mapping reads, in order.
    pub(super) fn used_roots(&self, mapping: &FieldMapping) -> Vec<usize> {
        let with_role = FieldRole::ALL.into_iter().filter_map(|role| mapping.field(role));
        let others = mapping.attrs.iter().chain(&mapping.skip_fields).map(|(field, _)| *field);
        let mut roots: Vec<usize> = with_role.chain(others).map(|field| self.paths[field][0]).collect();
        roots.sort_unstable();
        roots.dedup();
        roots
    }
}

pub(super) struct TableRows {
    batch: RecordBatch,
    schema: Arc<TableSchema>,
    /// The top-level columns that the batch has, unless it has all.
    roots: Option<Arc<[usize]>>,
    /// The first values of its columns of text.
    excerpt: Vec<u8>,
}

/// A batch's columns with their roles. Those that were left unread are `None`.
struct Rows<'a> {
    columns: Vec<Option<Column<'a>>>,
    mapping: FieldMapping,
}

impl<'a> Rows<'a> {
    #[inline(always)]
    fn cell(&self, field: usize, row: usize) -> TypedCell<'a> {
        self.columns[field].as_ref().map_or(TypedCell::Null, |column| column.cell(row))
    }

    #[inline(always)]
    fn role(&self, role: FieldRole, row: usize) -> Option<TypedCell<'a>> {
        Some(self.cell(self.mapping.field(role)?, row))
    }

    #[inline(always)]
    fn position(&self, row: usize, [x_name, y_name]: [&str; 2]) -> Result<[f64; 2], String> {
        let (Some(x), Some(y)) = (self.role(FieldRole::X, row), self.role(FieldRole::Y, row)) else {
            return match self.role(FieldRole::Point, row).unwrap_or(TypedCell::Null) {
                TypedCell::Point(at) => Ok(at),
                TypedCell::Bytes(bytes) => read_wkb_point(bytes),
                TypedCell::Null => Err("the point is empty".into()),
                TypedCell::Unreadable => Err("the geometry is not a point".into()),
                other => parse_wkt_point(&other.text()),
            };
        };
        let coordinate = |name: &str, cell: TypedCell| match cell {
            TypedCell::Float(number) if number.is_finite() => Ok(number),
            TypedCell::Single(number) if number.is_finite() => Ok(number.into()),
            other => parse_coordinate(name, &other.text()),
        };
        let at = [coordinate(x_name, x)?, coordinate(y_name, y)?];
        if !self.mapping.has_hemispheres() {
            return Ok(at);
        }
        self.mapping.apply_hemispheres(at, |field| self.cell(field, row).text())
    }
}

impl TableRows {
    pub fn new(batch: RecordBatch, schema: Arc<TableSchema>, roots: Option<Arc<[usize]>>) -> TableRows {
        let mut rows = TableRows { batch, schema, roots, excerpt: Vec::new() };
        let mut excerpt = vec![b'\n'];
        for column in rows.columns().iter().flatten() {
            for row in 0..rows.batch.num_rows().min(ROWS_SEARCHED_FOR_DATES) {
                if let TypedCell::Text(text) = column.cell(row)
                    && text.starts_with(|c: char| c.is_ascii_digit())
                {
                    excerpt.extend(text.bytes().take(16).chain([b'\n']));
                }
            }
        }
        // The search holds batches back, and its bound goes by these bytes.
        excerpt.resize(excerpt.len().max(rows.batch.num_rows() * 8), b'\n');
        rows.excerpt = excerpt;
        rows
    }

    /// The top-level column that holds a field, unless it was left unread.
    fn root_of(&self, field: usize) -> Option<&dyn Array> {
        let root = self.schema.paths[field][0];
        let index = self.roots.as_ref().map_or(Some(root), |roots| roots.binary_search(&root).ok())?;
        Some(self.batch.column(index))
    }

    fn columns(&self) -> Vec<Option<Column<'_>>> {
        let paths = self.schema.paths.iter().enumerate();
        paths.map(|(field, path)| Some(Column::new(self.root_of(field)?, &path[1..]))).collect()
    }

    fn plain_columns(&self, mapping: &FieldMapping, settings: &DecodeSettings) -> Option<PlainColumns<'_>> {
        let has_other_role = [FieldRole::Date, FieldRole::Accuracy].iter().any(|&role| mapping.field(role).is_some());
        if has_other_role
            || mapping.has_hemispheres()
            || !mapping.skip_fields.is_empty()
            || settings.options.id.is_some()
        {
            return None;
        }
        let column = |role| self.root_of(mapping.field(role)?);
        PlainColumns::new([
            column(FieldRole::Id)?,
            column(FieldRole::Time)?,
            column(FieldRole::X)?,
            column(FieldRole::Y)?,
        ])
    }
}

impl Payload for TableRows {
    fn decode(&self, decoder: &mut Decoder) {
        let mapping = match self.schema.mapping(decoder.settings) {
            Ok((mapping, _)) => mapping,
            Err(cause) => return decoder.reject_if_failed(Err((Fault::Fatal, cause)), 1, b""),
        };
        decoder.describe(&mapping);
        let plain = self.plain_columns(&mapping, decoder.settings);
        let rows = Rows { columns: self.columns(), mapping };
        let mut last_time = None;
        for row in 0..self.batch.num_rows() {
            if plain.as_ref().is_some_and(|plain| decoder.plain_row(plain, &rows, row, &mut last_time).is_some()) {
                continue;
            }
            if let Err(fault) = decoder.decode_typed_row(&rows, row) {
                let cells: Vec<_> = rows.columns.iter().flatten().map(|column| column.cell(row).text()).collect();
                decoder.reject_if_failed(Err(fault), row as u64 + 1, cells.join(",").as_bytes());
            }
        }
        decoder.decoded.lines = self.batch.num_rows() as u64;
    }

    fn sample(&self, decoder: &mut Decoder) {
        let Ok((mapping, hints)) = self.schema.mapping(decoder.settings) else { return };
        let rows = Rows { columns: self.columns(), mapping };
        for row in 0..self.batch.num_rows() {
            if let (Ok(at), Some(sample)) = (rows.position(row, ["lon", "lat"]), &mut decoder.sample) {
                sample.add(&self.schema.names, &hints, &rows.mapping, at, |field| rows.cell(field, row).text());
            }
            if decoder.fills_sample(b"") {
                return;
            }
        }
    }

    fn bytes(&self) -> &[u8] {
        &self.excerpt
    }

    fn likely_records(&self) -> usize {
        self.batch.num_rows()
    }
}

impl Decoder<'_> {
    /// `None` if anything is unusual. The general path then decides.
    #[inline(always)]
    fn plain_row(
        &mut self,
        plain: &PlainColumns,
        rows: &Rows,
        row: usize,
        last: &mut Option<(u64, Time)>,
    ) -> Option<()> {
        let t = match *last {
            Some((bits, t)) if bits == plain.time_bits[row] => t,
            _ => last.insert((plain.time_bits[row], self.typed_time(rows, row).ok()?)).1,
        };
        let (id, at) = plain.report(row)?;
        if self.push_position(id, t, at, None).ok()? {
            for (field, name) in &rows.mapping.attrs {
                self.block.push_attr(name.clone(), rows.cell(*field, row).value());
            }
        }
        Some(())
    }

    #[inline(never)]
    fn decode_typed_row(&mut self, rows: &Rows, row: usize) -> DecodeResult {
        let mapping = &rows.mapping;
        if self.skips(|name| rows.cell(mapping.skip_field(name)?, row).value()) {
            return Ok(());
        }
        let at = rows.position(row, self.rules.space.axes()).map_err(Fault::Position.with_cause())?;
        let t = self.typed_time(rows, row).map_err(Fault::Time.with_cause())?;
        let id = match rows.role(FieldRole::Id, row).filter(|_| self.settings.options.id.is_none()) {
            Some(TypedCell::Integer(number)) => Id::new(itoa::Buffer::new().format(number)),
            Some(TypedCell::Text(text)) => Id::new(text.trim_ascii()),
            Some(other) => Id::new(&other.text()),
            None => self.given_id().unwrap_or_default(),
        };
        let accuracy = rows.role(FieldRole::Accuracy, row).and_then(|cell| parse_lenient(&cell.text()));
        if self.push_position(id, t, at, accuracy)? {
            for (field, name) in &mapping.attrs {
                self.block.push_attr(name.clone(), rows.cell(*field, row).value());
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn typed_time(&mut self, rows: &Rows, row: usize) -> Result<Time, String> {
        let out_of_range = |_| "the time lies outside the calendar".to_string();
        let has_pattern = self.settings.options.time_format.is_some();
        match (rows.role(FieldRole::Date, row), rows.role(FieldRole::Time, row)) {
            (_, Some(TypedCell::Instant(micros))) => {
                Timestamp::from_microsecond(micros).map(|_| Time::from_micros(micros)).map_err(out_of_range)
            }
            (_, Some(TypedCell::Civil(micros) | TypedCell::Date(micros))) => {
                let mut instant = Timestamp::from_microsecond(micros).map_err(out_of_range)?;
                if let Some(zone) = self.settings.options.timezone.as_ref().filter(|zone| **zone != TimeZone::UTC) {
                    instant = zone.to_timestamp(Offset::UTC.to_datetime(instant)).map_err(out_of_range)?;
                }
                Ok(Time::from_micros(instant.as_microsecond()))
            }
            (None, Some(TypedCell::Integer(number))) if !has_pattern => Ok(Time::from_whole_epoch(number)),
            (None, Some(TypedCell::Float(number))) if !has_pattern && number.is_finite() => {
                Time::from_epoch(number).ok_or_else(|| "the time lies outside the calendar".into())
            }
            (_, Some(TypedCell::Unreadable)) => Err("the time is of a type that is not read".into()),
            // Pandas keeps a date as the midnight that it begins with.
            (Some(TypedCell::Civil(day)), Some(time)) => {
                self.times.read_with_date(&TypedCell::Date(day).text(), &time.text())
            }
            (Some(date), Some(time)) => self.times.read_with_date(&date.text(), &time.text()),
            (date, time) => self.times.read(&time.or(date).map(TypedCell::text).unwrap_or_default()),
        }
    }
}
