//! What a table's columns mean, and which of the fast paths can read its rows.

use crate::formats::decoding::DecodeSettings;
use crate::formats::fields::{FieldHints, FieldMapping};
use crate::formats::options::{Context, FieldRole, InputOptions};
use std::sync::OnceLock;

/// The most columns that a row may have for the narrow fast path.
pub(super) const NARROW_COLUMNS: usize = 8;

pub(super) struct CsvHeader {
    pub delimiter: u8,
    pub names: Vec<String>,
    /// False if the file has no header line, in which case the names are the numbers from 1.
    pub is_in_file: bool,
    pub mapping: FieldMapping,
    /// The role of each column, if the fast path can read the table.
    pub roles: Option<Vec<Option<FieldRole>>>,
    /// The columns of the id, the time, x and y, if the narrow fast path can read it: it has few columns, and
    /// none is kept as an attribute.
    pub narrow: Option<[usize; 4]>,
    /// The header once more, with the choices that the first rows have made.
    revised: OnceLock<Result<Box<CsvHeader>, String>>,
}

impl CsvHeader {
    pub fn new(
        names: Vec<String>,
        is_in_file: bool,
        delimiter: u8,
        options: &InputOptions,
        context: &Context,
    ) -> Result<CsvHeader, String> {
        CsvHeader::with_hints(names, is_in_file, delimiter, &FieldHints::default(), options, context)
    }

    /// The header by which rows are decoded. The splitter made this one before any of their values was seen.
    pub fn revised(&self, settings: &DecodeSettings) -> Result<&CsvHeader, String> {
        let DecodeSettings { options, context, choices, .. } = settings;
        if choices.is_empty() && (self.narrow.is_none() || options.time_format.is_none()) {
            return Ok(self);
        }
        let revised = self.revised.get_or_init(|| {
            let mut hints = FieldHints::default();
            choices.add_to(&mut hints, &self.names);
            CsvHeader::with_hints(self.names.clone(), self.is_in_file, self.delimiter, &hints, options, context)
                .map(Box::new)
        });
        revised.as_deref().map_err(String::clone)
    }

    fn with_hints(
        names: Vec<String>,
        is_in_file: bool,
        delimiter: u8,
        hints: &FieldHints,
        options: &InputOptions,
        context: &Context,
    ) -> Result<CsvHeader, String> {
        let mapping = FieldMapping::for_table(&names, hints, options, context)?;
        let roles: Vec<_> = (0..names.len()).map(|field| mapping.role_of(field)).collect();
        let is_plain =
            [FieldRole::Date, FieldRole::Point, FieldRole::Accuracy].iter().all(|&role| mapping.field(role).is_none())
                && !mapping.has_hemispheres()
                && options.id.is_none()
                && [FieldRole::Id, FieldRole::X, FieldRole::Y].iter().all(|&role| roles.contains(&Some(role)))
                && mapping.field(FieldRole::Time).is_none_or(|field| roles[field] == Some(FieldRole::Time));
        let is_narrow = is_plain
            && names.len() <= NARROW_COLUMNS
            && mapping.attrs.is_empty()
            && mapping.skip_fields.is_empty()
            && options.time_format.is_none();
        let narrow = match [FieldRole::Id, FieldRole::Time, FieldRole::X, FieldRole::Y].map(|role| mapping.field(role))
        {
            [Some(id), Some(t), Some(x), Some(y)] if is_narrow => Some([id, t, x, y]),
            _ => None,
        };
        Ok(CsvHeader {
            narrow,
            delimiter,
            names,
            is_in_file,
            roles: is_plain.then_some(roles),
            mapping,
            revised: OnceLock::new(),
        })
    }
}
