//! What is known about a record's fields before their names are looked at.

use crate::formats::options::FieldRole;

/// It comes from a known layout, a wrapper or a sample. `--columns` overrules all of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FieldHints {
    /// The roles that are not to be guessed, each with its field if it has one.
    pub settled: Vec<(FieldRole, Option<usize>)>,
    pub not_times: Vec<usize>,
    /// The fields that belong to the wrapper. Each has its role only if none of the record's own does.
    pub from_wrapper: Vec<(FieldRole, usize)>,
    /// The name of the known layout.
    pub layout: Option<&'static str>,
    /// The fields that the layout keeps when all attributes are asked for, if it keeps only some.
    pub attrs: &'static [&'static str],
}

impl FieldHints {
    pub fn settles(&self, role: FieldRole) -> bool {
        self.settled.iter().any(|(settled, _)| *settled == role)
    }

    /// The wrapper's field for a role.
    pub fn inherited(&self, role: FieldRole) -> Option<usize> {
        self.from_wrapper.iter().find(|(inherited, _)| *inherited == role).map(|&(_, field)| field)
    }

    pub fn is_inherited(&self, field: usize) -> bool {
        self.from_wrapper.iter().any(|&(_, inherited)| inherited == field)
    }
}
