//! Chooses a field for each role, from `--columns` and from the fields' names.

use super::names::{find_field, guess_field, normalize, rank};
use crate::formats::options::{Context, FieldRole, InputOptions};
use crate::geometry::Space;
use crate::model::Id;
use crate::text::excerpt;

pub(crate) const XY_AS_DEGREES: &str =
    "x and y are read as longitude and latitude; if they are not degrees, give --space plane";

/// For each role, the index of its field among the names.
type FieldsByRole = [Option<usize>; FieldRole::ALL.len()];

/// What the fields of a table or of a JSON report mean.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FieldMapping {
    fields: FieldsByRole,
    /// The index of each field that is kept as an attribute, and the attribute's name.
    pub attrs: Vec<(usize, Id)>,
    /// Messages about the choices that the user may want to check.
    pub notes: Vec<String>,
}

impl FieldMapping {
    pub fn new(names: &[String], options: &InputOptions, context: &Context) -> Result<FieldMapping, String> {
        let given = given_fields(names, options)?;
        let fields = guess_other_fields(given, names, options, context.space)?;
        let mut mapping = FieldMapping { fields, attrs: Vec::new(), notes: Vec::new() };
        mapping.check_required_roles(names, context.space)?;
        mapping.notes = mapping.describe_guesses(names, &given, context);
        mapping.attrs = mapping.choose_attrs(names, options, context);
        Ok(mapping)
    }

    pub fn field(&self, role: FieldRole) -> Option<usize> {
        self.fields[role as usize]
    }

    pub fn role_of(&self, field: usize) -> Option<FieldRole> {
        FieldRole::ALL.into_iter().find(|&role| self.field(role) == Some(field))
    }

    /// Whether the names look like those of reports at all. If they do, the user is told what is wrong with them.
    pub fn is_plausible(names: &[String], options: &InputOptions, space: Space) -> bool {
        let has = |role: FieldRole| names.iter().any(|name| rank(role, space, name).is_some());
        let named = options.given_columns().iter().filter(|(_, field)| find_field(names, field).is_some());
        named.count() >= 2 || has(FieldRole::X) && has(FieldRole::Y) || has(FieldRole::Point) && names.len() > 1
    }

    fn check_required_roles(&self, names: &[String], space: Space) -> Result<(), String> {
        let has_point = self.field(FieldRole::Point).is_some();
        let required: &[FieldRole] =
            if has_point { &[FieldRole::Id] } else { &[FieldRole::Id, FieldRole::X, FieldRole::Y] };
        let missing: Vec<&str> =
            required.iter().filter(|&&role| self.field(role).is_none()).map(|role| role.word(space)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let example = missing.iter().map(|word| format!("{word}=NAME")).collect::<Vec<_>>().join(",");
        Err(format!("no field for {} among {}; say which with --columns {example}", missing.join(", "), list(names)))
    }

    fn describe_guesses(&self, names: &[String], given: &FieldsByRole, context: &Context) -> Vec<String> {
        let mut choices = Vec::new();
        let mut all_are_obvious = true;
        for role in FieldRole::ALL {
            let Some(field) = self.field(role) else { continue };
            let name = names[field].as_str();
            choices.push(format!("{}={}", role.word(context.space), name.escape_debug()));
            all_are_obvious &= given[role as usize].is_some() || FieldRole::WORDS.contains(&(name, role));
        }
        let mut notes = Vec::new();
        if !all_are_obvious {
            notes.push(format!("reading {}; --columns changes that", choices.join(",")));
        }
        let is_named_x = self.field(FieldRole::X).is_some_and(|field| normalize(&names[field]) == "x");
        if is_named_x && given[FieldRole::X as usize].is_none() && !context.space_given {
            notes.push(XY_AS_DEGREES.into());
        }
        notes
    }

    fn choose_attrs(&self, names: &[String], options: &InputOptions, context: &Context) -> Vec<(usize, Id)> {
        let wanted: Vec<Id> = match (&options.attrs, &context.default_attrs) {
            (Some(given), _) => given.iter().map(|name| Id::new(name.trim())).collect(),
            (None, Some(default)) => default.clone(),
            (None, None) => {
                let others =
                    names.iter().enumerate().filter(|(field, name)| self.role_of(*field).is_none() && !name.is_empty());
                return others.map(|(field, name)| (field, Id::new(name))).collect();
            }
        };
        wanted.into_iter().filter_map(|name| Some((find_field(names, name.as_str())?, name))).collect()
    }
}

/// The fields that `--columns` names, by name or else by number.
fn given_fields(names: &[String], options: &InputOptions) -> Result<FieldsByRole, String> {
    let mut fields = FieldsByRole::default();
    for (role, field) in options.given_columns() {
        let numbered = || field.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < names.len());
        let Some(index) = find_field(names, field).or_else(numbered) else {
            return Err(format!("--columns names {field:?}, but the fields are {}", list(names)));
        };
        fields[*role as usize] = Some(index);
    }
    Ok(fields)
}

fn guess_other_fields(
    mut fields: FieldsByRole,
    names: &[String],
    options: &InputOptions,
    space: Space,
) -> Result<FieldsByRole, String> {
    for role in FieldRole::ALL {
        let has = |role: FieldRole| fields[role as usize].is_some();
        let is_wanted = match role {
            FieldRole::X | FieldRole::Y => !has(FieldRole::Point),
            FieldRole::Point => !(has(FieldRole::X) && has(FieldRole::Y)),
            FieldRole::Accuracy => options.max_accuracy.is_some(),
            FieldRole::Id | FieldRole::Time | FieldRole::Date => true,
        };
        if is_wanted && !has(role) {
            fields[role as usize] = guess_field(role, space, names, &fields)?;
        }
    }
    Ok(fields)
}

/// The first of the names, for a message.
fn list(names: &[String]) -> String {
    names.iter().take(24).map(|name| excerpt(name)).collect::<Vec<_>>().join(", ")
}
