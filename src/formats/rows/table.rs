//! The names of some rows' fields, and what their format says of them.

use crate::formats::fields::TypedCell;
use crate::formats::options::FieldRole;
use crate::gis::Crs;

/// What is known of the fields before their names and values are looked at. `--columns` overrules all of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Hints {
    /// The roles that the format or a layout fixes, each with the name of its field if it has one.
    pub settled: Vec<(FieldRole, Option<String>)>,
    /// The fields of a JSON record's wrapper. Each has its role only if none of the record's own does.
    pub inherited: Vec<(FieldRole, String)>,
    /// The name of the known layout that has settled the roles.
    pub layout: Option<&'static str>,
    /// The fields that are kept when all attributes are asked for, if only some are.
    pub attrs: &'static [&'static str],
    /// The fields that the file's path gives.
    pub from_path: Vec<String>,
    /// Whether the format itself says what each field means, as GPX does.
    pub is_fixed: bool,
    /// Whether the names are the keys of one record, so that the next may have others.
    pub is_record: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Table {
    pub names: Vec<String>,
    pub hints: Hints,
    /// The field that the format declares to hold the geometry, and the system of its coordinates.
    pub geometry: Option<(usize, Crs)>,
    /// What parts the fields, if they were text.
    pub delimiter: Option<u8>,
    /// Whether it has no header, so that its names are the numbers from 1.
    pub is_numbered: bool,
    /// The values of the last fields, which are the same in all rows.
    pub constants: Vec<TypedCell<'static>>,
}

/// The keys and values of folders such as `vehicle_id=van-1`, by which Hive and Spark partition a table.
pub(crate) fn path_fields(path: &str) -> Vec<(String, TypedCell<'static>)> {
    let mut fields = Vec::new();
    for folder in path.rsplit(['/', '\\']).skip(1).filter(|folder| folder.contains('=')) {
        // They are escaped as in a URL, except that a plus and an ampersand stand for themselves.
        for (key, value) in form_urlencoded::parse(folder.replace('+', "%2B").replace('&', "%26").as_bytes()) {
            let value = if value == "__HIVE_DEFAULT_PARTITION__" { "" } else { &value };
            fields.push((key.into(), TypedCell::Plain(value.to_owned().into())));
        }
    }
    fields
}

impl Table {
    pub fn new(names: Vec<String>) -> Table {
        Table { names, ..Table::default() }
    }

    /// For a format whose first four fields are the id, the time, the longitude and the latitude. Of the others,
    /// `attrs` are kept unless the user names some.
    pub fn fixed(names: &[&str], attrs: &'static [&'static str]) -> Table {
        let roles = [FieldRole::Id, FieldRole::Time, FieldRole::X, FieldRole::Y];
        let settled = roles.into_iter().zip(names).map(|(role, name)| (role, Some(name.to_string()))).collect();
        let names = names.iter().chain(attrs).map(|name| name.to_string()).collect();
        Table { hints: Hints { settled, attrs, is_fixed: true, ..Hints::default() }, ..Table::new(names) }
    }

    /// Appends those of the [`path_fields`] that it lacks.
    pub fn with_path(mut self, fields: &[(String, TypedCell<'static>)]) -> Table {
        for (name, value) in fields {
            if !self.names.contains(name) {
                self.names.push(name.clone());
                self.hints.from_path.push(name.clone());
                self.constants.push(value.clone());
            }
        }
        self
    }

    /// How many fields a row has of its own.
    pub fn width(&self) -> usize {
        self.names.len() - self.constants.len()
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| own == name)
    }

    /// The wrapper's field for a role.
    pub fn inherited(&self, role: FieldRole) -> Option<usize> {
        self.index_of(&self.hints.inherited.iter().find(|(own, _)| *own == role)?.1)
    }

    /// Where the comma is the decimal mark, spreadsheets put something else between fields.
    pub fn has_decimal_commas(&self) -> bool {
        self.delimiter.is_some_and(|delimiter| delimiter != b',')
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub table: &'a Table,
    /// A row of text may have too few or too many.
    pub cells: &'a [TypedCell<'a>],
}

impl<'a> Row<'a> {
    #[inline]
    pub fn cell(self, field: usize) -> &'a TypedCell<'a> {
        match field.checked_sub(self.table.width()) {
            Some(constant) => &self.table.constants[constant],
            None => self.cells.get(field).unwrap_or(&TypedCell::Null),
        }
    }

    /// The index of the field at a path in any case, unless it is blank. A `*` stands for any one key.
    pub fn filled(self, path: &str) -> Option<usize> {
        self.table.names.iter().enumerate().position(|(field, name)| is_at(name, path) && !self.cell(field).is_blank())
    }

    /// The index of the field at a path, whatever its value.
    pub fn find(self, path: &str) -> Option<usize> {
        self.table.names.iter().position(|name| is_at(name, path))
    }

    /// Whether a field lies at a path or below it. In a record, one that is null does not count.
    pub fn has(self, path: &str) -> bool {
        let is_below = |name: &str| name.as_bytes().get(path.len()) == Some(&b'.') && name.starts_with(path);
        let is_there = |field| !self.table.hints.is_record || *self.cell(field) != TypedCell::Null;
        self.table
            .names
            .iter()
            .enumerate()
            .any(|(field, name)| (is_at(name, path) || is_below(name)) && is_there(field))
    }

    /// A field too many or too few would move the others into the wrong columns.
    pub fn check_length(self) -> Result<(), String> {
        let (count, expected) = (self.cells.len(), self.table.width());
        let has_extra = self.cells.iter().skip(expected).any(|cell| !cell.is_blank());
        let is_too_long = has_extra && (!self.table.is_numbered || count > 2 * expected);
        if self.table.delimiter.is_some() && (count < expected || is_too_long) {
            return Err(format!("the row has {count} fields, and {expected} were expected"));
        }
        Ok(())
    }
}

#[inline]
fn is_at(name: &str, path: &str) -> bool {
    name.eq_ignore_ascii_case(path)
        || name.as_bytes().first() == path.as_bytes().first()
            && path.split_once('*').is_some_and(|(head, tail)| {
                name.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail)).is_some_and(|key| !key.contains('.'))
            })
}
