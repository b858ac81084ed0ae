//! What a sample shows.

use crate::formats::fields::FieldHints;
use crate::formats::options::FieldRole;

/// Where the values overrule the names. Fields go by name, since JSON records need not all have the same ones.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Choices {
    pub fields: Vec<(FieldRole, String)>,
    /// The fields that are named like a time, and hold something else.
    pub not_times: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Findings {
    pub choices: Choices,
    /// The pattern of times that are the digits of a date.
    pub time_format: Option<String>,
    pub notes: Vec<String>,
}

impl Choices {
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.not_times.is_empty()
    }

    /// Adds those that concern a record with these names to its hints. What the hints settle already stands.
    pub fn add_to(&self, hints: &mut FieldHints, names: &[String]) {
        let index_of = |wanted: &String| names.iter().position(|name| name == wanted);
        for (role, name) in &self.fields {
            if let Some(field) = index_of(name)
                && !hints.settles(*role)
            {
                hints.settled.push((*role, Some(field)));
            }
        }
        hints.not_times.extend(self.not_times.iter().filter_map(index_of));
    }
}
