//! Some rows, with the roles that their fields have been given so far.

use super::findings::Finding;
use crate::formats::fields::{TypedCell, find_field, ranked};
use crate::formats::options::{FieldRole, InputOptions};
use crate::formats::rows::{Row, Table};
use crate::geometry::Space;
use crate::text::{excerpt, listed};

/// What a field holds is told from about this many of its values.
const JUDGED_VALUES: usize = 48;

/// Why no reading was found. The text names the flag that settles it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    /// The rows lack a field. In JSON, those of other records may have it.
    #[error("{0}")]
    Missing(String),
    /// Any reading might be wrong.
    #[error("{0}")]
    Doubt(String),
}

/// For each role, the index of its field.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Roles([Option<usize>; FieldRole::ALL.len()]);

impl Roles {
    #[inline]
    pub fn get(&self, role: FieldRole) -> Option<usize> {
        self.0[role as usize]
    }

    pub fn has(&self, role: FieldRole) -> bool {
        self.get(role).is_some()
    }

    pub fn set(&mut self, role: FieldRole, field: usize) {
        self.0[role as usize] = Some(field);
    }

    pub fn iter(&self) -> impl Iterator<Item = (FieldRole, usize)> + use<'_> {
        FieldRole::ALL.into_iter().filter_map(|(role, _)| Some((role, self.get(role)?)))
    }

    pub fn role_of(&self, field: usize) -> Option<FieldRole> {
        self.0.iter().position(|own| *own == Some(field)).map(|index| FieldRole::ALL[index].0)
    }

    #[inline]
    pub fn cell<'a>(&self, role: FieldRole, row: Row<'a>) -> Option<&'a TypedCell<'a>> {
        Some(row.cell(self.get(role)?))
    }
}

pub(super) struct Survey<'a> {
    pub table: &'a Table,
    pub rows: Vec<Row<'a>>,
    /// The position of each row, once that is known. Rows that have none are then left out, unless all are such.
    pub places: Vec<[f64; 2]>,
    pub options: &'a InputOptions,
    pub space: Space,
    pub roles: Roles,
    /// The roles that are not to be guessed, whether they have a field or not.
    pub fixed: Vec<FieldRole>,
    pub findings: Vec<Finding>,
}

impl<'a> Survey<'a> {
    /// It begins with the fields that `--columns` names, by name or else by number.
    pub fn new(table: &'a Table, rows: Vec<Row<'a>>, options: &'a InputOptions, space: Space) -> Result<Self, Refusal> {
        let (roles, fixed, findings) = Default::default();
        let mut survey = Survey { table, rows, places: Vec::new(), options, space, roles, fixed, findings };
        for (role, name) in options.given_columns().iter().filter(|_| !table.hints.is_fixed) {
            let numbered = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < table.names.len());
            let missing =
                || Refusal::Missing(format!("--columns names {name:?}, but the fields are {}", listed(&table.names)));
            survey.fix(*role, Some(find_field(&table.names, name).or_else(numbered).ok_or_else(missing)?));
        }
        Ok(survey)
    }

    /// The first word on a role stands.
    pub fn fix(&mut self, role: FieldRole, field: Option<usize>) {
        if !self.fixed.contains(&role) {
            self.fixed.push(role);
            field.inspect(|&field| self.roles.set(role, field));
        }
    }

    pub fn name(&self, field: usize) -> &'a str {
        &self.table.names[field]
    }

    /// Whether a field has a name and no role yet, and is not the wrapper's.
    pub fn is_free(&self, field: usize) -> bool {
        let is_inherited = self.table.hints.inherited.iter().any(|(_, name)| name == self.name(field));
        self.roles.role_of(field).is_none() && !is_inherited && !self.name(field).is_empty()
    }

    pub fn free_fields(&self) -> Vec<usize> {
        (0..self.table.names.len()).filter(|&field| self.is_free(field)).collect()
    }

    /// The free fields whose names fit a role, each after its rank. The best comes first.
    pub fn named_for(&self, role: FieldRole) -> Vec<(usize, usize)> {
        let mut fields = ranked(role, self.space, &self.table.names);
        fields.retain(|&(_, field)| self.is_free(field));
        fields
    }

    /// The values of a field that are not missing.
    pub fn values(&self, field: usize) -> impl Iterator<Item = &'a TypedCell<'a>> + Clone {
        self.rows.iter().map(move |row| row.cell(field)).filter(|cell| !cell.is_missing())
    }

    /// Whether a field has values, and most of them pass a test. A few bad rows must not hide what the others are.
    pub fn mostly(&self, field: usize, mut test: impl FnMut(&TypedCell) -> bool) -> bool {
        let judged = self.values(field).step_by(1 + self.rows.len() / JUDGED_VALUES);
        judged.map(|cell| if test(cell) { 1 } else { -1 }).sum::<i32>() > 0
    }

    /// Each row that repeats an earlier one's value in a field, as the index of the latest such and its own. With no
    /// field, all rows are of one object.
    pub fn repeats(&self, field: Option<usize>) -> Vec<(usize, usize)> {
        let Some(field) = field.filter(|_| self.rows.len() > 1) else {
            return (1..self.rows.len()).map(|row| (row - 1, row)).collect();
        };
        let mut last_rows = hashbrown::HashMap::new();
        let filled = self.rows.iter().map(|row| row.cell(field)).enumerate().filter(|(_, cell)| !cell.is_blank());
        filled.filter_map(|(row, cell)| Some((last_rows.insert(cell.text(), row)?, row))).collect()
    }

    /// Two fields are equally likely, and do not agree.
    pub fn tie(&self, role: FieldRole, one: usize, other: usize) -> Refusal {
        let (one, other, word) = (excerpt(self.name(one)), excerpt(self.name(other)), role.word(self.space));
        Refusal::Doubt(format!("either {one} or {other} could be {word}; say which with --columns {word}=NAME"))
    }

    /// Whether a spreadsheet has cut most of a field's long numbers to a few digits, as in `3.56307E+14`.
    pub fn is_rounded(&self, field: usize) -> bool {
        self.mostly(field, |cell| {
            let Some((mantissa, exponent)) =
                cell.as_str().and_then(|text| text.split_once("E+").or(text.split_once("e+")))
            else {
                return false;
            };
            cell.number().is_some()
                && exponent.parse().is_ok_and(|exponent: usize| exponent >= 9 && mantissa.len() < exponent)
        })
    }

    pub fn rounded(&self, field: usize) -> Refusal {
        let example = self.values(field).next().map(|cell| excerpt(&cell.text())).unwrap_or_default();
        Refusal::Doubt(format!(
            "a spreadsheet has rounded {} to numbers such as {example}; export it again with that column as text, or \
             name another with --columns",
            excerpt(self.name(field))
        ))
    }
}
