//! What a table's columns mean, and which of the fast paths can read its rows.

use crate::formats::fields::{FieldMapping, find_field};
use crate::formats::options::{Context, FieldRole, InputOptions};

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
}

impl CsvHeader {
    pub fn new(
        names: Vec<String>,
        is_in_file: bool,
        delimiter: u8,
        options: &InputOptions,
        context: &Context,
    ) -> Result<CsvHeader, String> {
        let mut mapping = FieldMapping::new(&names, options, context)?;
        if let Some(name) =
            options.attrs.iter().flatten().find(|name| !name.is_empty() && find_field(&names, name.trim()).is_none())
        {
            return Err(format!("--attrs names {name:?}, and there is no such column"));
        }
        if mapping.field(FieldRole::Time).is_none() {
            mapping
                .notes
                .push("no column has the time, so each row is a step of its own; --columns t=NAME names one".into());
        }
        if options.max_accuracy.is_some() && mapping.field(FieldRole::Accuracy).is_none() {
            mapping.notes.push(
                "no column has the accuracy, so --max-accuracy drops nothing; --columns accuracy=NAME names one".into(),
            );
        }
        let roles: Vec<_> = (0..names.len()).map(|field| mapping.role_of(field)).collect();
        let is_plain =
            [FieldRole::Date, FieldRole::Point, FieldRole::Accuracy].iter().all(|&role| mapping.field(role).is_none())
                && [FieldRole::Id, FieldRole::X, FieldRole::Y].iter().all(|&role| roles.contains(&Some(role)))
                && mapping.field(FieldRole::Time).is_none_or(|field| roles[field] == Some(FieldRole::Time));
        let is_narrow =
            is_plain && names.len() <= NARROW_COLUMNS && mapping.attrs.is_empty() && options.time_format.is_none();
        let narrow = match [FieldRole::Id, FieldRole::Time, FieldRole::X, FieldRole::Y].map(|role| mapping.field(role))
        {
            [Some(id), Some(t), Some(x), Some(y)] if is_narrow => Some([id, t, x, y]),
            _ => None,
        };
        Ok(CsvHeader { narrow, delimiter, names, is_in_file, roles: is_plain.then_some(roles), mapping })
    }
}
