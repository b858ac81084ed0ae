//! Chooses a field for each role, from `--columns`, from hints, and from the fields' names.

use super::hemisphere::Hemisphere;
use super::hints::FieldHints;
use super::names::{find_field, guess_field, normalize, rank};
use crate::formats::options::{Context, FieldRole, InputOptions};
use crate::geometry::Space;
use crate::model::{Filter, Id};
use crate::text::{excerpt, printable};
use std::{borrow::Cow, sync::Arc};

/// Every row repeats the name of a column that is kept as an attribute.
pub(crate) const MAX_COLUMN_NAME: usize = 256;

pub(crate) const XY_AS_DEGREES: &str =
    "x and y are read as longitude and latitude; if they are not degrees, give --space plane";

/// For each role, the index of its field among the names.
type FieldsByRole = [Option<usize>; FieldRole::ALL.len()];

/// Each role that has a field, as `--columns` spells it, with the field's name.
pub(crate) type ChosenFields = Arc<[(&'static str, String)]>;

/// What the fields of a table or of a JSON report mean.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FieldMapping {
    fields: FieldsByRole,
    /// For the longitude and the latitude, the hemisphere that the field's name gives all its values.
    named_hemispheres: [Option<Hemisphere>; 2],
    pub chosen: ChosenFields,
    /// The index of each field that is kept as an attribute, and the attribute's name.
    pub attrs: Vec<(usize, Id)>,
    /// Likewise the fields that `--skip` looks at.
    pub skip_fields: Vec<(usize, Id)>,
    /// Messages about the choices that the user may want to check.
    pub notes: Vec<String>,
}

impl FieldMapping {
    pub fn new(names: &[String], options: &InputOptions, context: &Context) -> Result<FieldMapping, String> {
        FieldMapping::with_hints(names, &FieldHints::default(), options, context)
    }

    pub fn with_hints(
        names: &[String],
        hints: &FieldHints,
        options: &InputOptions,
        context: &Context,
    ) -> Result<FieldMapping, String> {
        let space = context.space;
        let given = given_fields(names, options)?;
        let fields = guess_other_fields(given, names, hints, options, space)?;
        let name_of = |role: FieldRole| fields[role as usize].map(|field| names[field].as_str());
        let chosen = FieldRole::ALL.into_iter().filter_map(|role| Some((role.word(space), printable(name_of(role)?))));
        let named_hemisphere = |axis: usize| {
            Hemisphere::in_name(name_of([FieldRole::X, FieldRole::Y][axis]).filter(|_| space == Space::Geo)?, axis)
        };
        let mut mapping = FieldMapping {
            fields,
            named_hemispheres: [0, 1].map(named_hemisphere),
            chosen: chosen.collect(),
            attrs: Vec::new(),
            skip_fields: Vec::new(),
            notes: Vec::new(),
        };
        mapping.check_required_roles(names, hints, options, space)?;
        mapping.notes = mapping.describe_guesses(names, &given, hints, context);
        mapping.attrs = mapping.choose_attrs(names, hints, options, context);
        for name in options.skip.iter().flat_map(Filter::names) {
            let by_role =
                || FieldRole::WORDS.iter().find(|(word, _)| name == word).and_then(|&(_, role)| mapping.field(role));
            if let Some(field) = find_field(names, name.as_str()).or_else(by_role) {
                mapping.skip_fields.push((field, name.clone()));
            }
        }
        Ok(mapping)
    }

    /// All rows of a table have the same fields, so a flag that names another one is a slip.
    pub fn for_table(
        names: &[String],
        hints: &FieldHints,
        options: &InputOptions,
        context: &Context,
    ) -> Result<FieldMapping, String> {
        let mut mapping = FieldMapping::with_hints(names, hints, options, context)?;
        if let Some(name) =
            options.attrs.iter().flatten().find(|name| !name.is_empty() && find_field(names, name.trim()).is_none())
        {
            return Err(format!("--attrs names {name:?}, and there is no such column"));
        }
        if let Some((_, name)) = mapping.attrs.iter().find(|(_, name)| name.as_bytes().len() > MAX_COLUMN_NAME) {
            let name = excerpt(name.as_str());
            return Err(format!(
                "the name of column {name} has over {MAX_COLUMN_NAME} bytes; --attrs can leave it out"
            ));
        }
        if mapping.field(FieldRole::Time).is_none() {
            let note = "no column has the time, so each row is a step of its own; --columns t=NAME names one";
            mapping.notes.push(note.into());
        }
        if options.max_accuracy.is_some() && mapping.field(FieldRole::Accuracy).is_none() {
            let note = "no column has the accuracy, so --max-accuracy drops nothing; --columns accuracy=NAME names one";
            mapping.notes.push(note.into());
        }
        let mut skip_names = options.skip.iter().flat_map(|filter| filter.names());
        if let Some(name) = skip_names.find(|name| mapping.skip_field(name).is_none()) {
            mapping.notes.push(format!("--skip names {name:?}, and there is no such column, so it drops nothing"));
        }
        Ok(mapping)
    }

    /// The field that `--skip` means by a name.
    pub fn skip_field(&self, name: &Id) -> Option<usize> {
        self.skip_fields.iter().find(|(_, own)| own == name).map(|&(field, _)| field)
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

    /// Whether the fields are just `id`, `t` and the coordinates, under those names.
    pub fn has_only_own_names(&self, names: &[String]) -> bool {
        let is_own = |(field, name): (usize, &String)| self.role_of(field).is_some_and(|role| is_own_name(name, role));
        names.iter().enumerate().all(is_own)
    }

    /// Whether anything but its own text gives a coordinate its sign.
    pub fn has_hemispheres(&self) -> bool {
        self.named_hemispheres != [None; 2]
            || self.field(FieldRole::EastWest).or(self.field(FieldRole::NorthSouth)).is_some()
    }

    /// Gives the coordinates their signs. `text` gives the value of a field by its index.
    pub fn apply_hemispheres<'v>(
        &self,
        mut at: [f64; 2],
        text: impl Fn(usize) -> Cow<'v, str>,
    ) -> Result<[f64; 2], String> {
        for (axis, role) in [FieldRole::EastWest, FieldRole::NorthSouth].into_iter().enumerate() {
            let mut hemisphere = self.named_hemispheres[axis];
            // Zero and a negative number need no letter.
            if let Some(letter) = self.field(role).map(&text).filter(|letter| !letter.is_empty() || at[axis] > 0.0) {
                let unknown = || format!("the hemisphere {} is not {}", excerpt(&letter), ["E or W", "N or S"][axis]);
                hemisphere = Some(Hemisphere::parse(&letter).ok_or_else(unknown)?);
            }
            if let Some(hemisphere) = hemisphere {
                at[axis] = hemisphere.apply(axis, at[axis])?;
            }
        }
        Ok(at)
    }

    fn check_required_roles(
        &self,
        names: &[String],
        hints: &FieldHints,
        options: &InputOptions,
        space: Space,
    ) -> Result<(), String> {
        let is_missing = |role: &FieldRole| match role {
            FieldRole::Id => self.field(*role).is_none() && options.id.is_none(),
            _ => self.field(*role).or(self.field(FieldRole::Point)).is_none(),
        };
        let required = [FieldRole::Id, FieldRole::X, FieldRole::Y].into_iter();
        let missing: Vec<&str> = required.filter(is_missing).map(|role| role.word(space)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let example = missing.iter().map(|word| format!("{word}=NAME")).collect::<Vec<_>>().join(",");
        let layout = hints.layout.map_or(String::new(), |layout| format!(" of {layout}"));
        let or_id = if missing == ["id"] { ", or if all reports are of one object, name it with --id" } else { "" };
        let (missing, names) = (missing.join(", "), list(names));
        Err(format!("no field for {missing} among {names}{layout}; say which with --columns {example}{or_id}"))
    }

    fn describe_guesses(
        &self,
        names: &[String],
        given: &FieldsByRole,
        hints: &FieldHints,
        context: &Context,
    ) -> Vec<String> {
        let is_obvious = |role: FieldRole| {
            self.field(role).is_none_or(|field| given[role as usize].is_some() || is_own_name(&names[field], role))
        };
        let mut notes = Vec::new();
        if hints.layout.is_some() || !FieldRole::ALL.into_iter().all(is_obvious) {
            let choices: Vec<String> = self.chosen.iter().map(|(word, name)| format!("{word}={name}")).collect();
            let layout = hints.layout.map_or(String::new(), |layout| format!("{layout} with "));
            notes.push(format!("reading {layout}{}; --columns changes that", choices.join(",")));
        }
        for hemisphere in self.named_hemispheres.into_iter().flatten() {
            let name = ["longitude", "latitude"][hemisphere.axis()];
            notes.push(format!("the {name} is read as degrees {}, as its name says", hemisphere.word()));
        }
        let is_named_x = self.field(FieldRole::X).is_some_and(|field| normalize(&names[field]) == "x");
        if is_named_x && given[FieldRole::X as usize].is_none() && !context.space_given {
            notes.push(XY_AS_DEGREES.into());
        }
        notes
    }

    fn choose_attrs(
        &self,
        names: &[String],
        hints: &FieldHints,
        options: &InputOptions,
        context: &Context,
    ) -> Vec<(usize, Id)> {
        let wanted: Vec<Id> = match (&options.attrs, &context.default_attrs) {
            (Some(given), _) => given.iter().map(|name| Id::new(name.trim())).collect(),
            (None, Some(default)) => default.clone(),
            (None, None) if !hints.attrs.is_empty() => hints.attrs.iter().map(|name| Id::new(name)).collect(),
            (None, None) => {
                let is_free = |field| self.role_of(field).is_none() && !hints.is_inherited(field);
                let others = names.iter().enumerate().filter(|(field, name)| is_free(*field) && !name.is_empty());
                return others.map(|(field, name)| (field, Id::new(name))).collect();
            }
        };
        wanted.into_iter().filter_map(|name| Some((find_field(names, name.as_str())?, name))).collect()
    }
}

/// Whether a name says its role as plainly as `--columns` would. `ns` and `ew` may mean much else.
fn is_own_name(name: &str, role: FieldRole) -> bool {
    FieldRole::WORDS.contains(&(name, role)) && !matches!(role, FieldRole::EastWest | FieldRole::NorthSouth)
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
    hints: &FieldHints,
    options: &InputOptions,
    space: Space,
) -> Result<FieldsByRole, String> {
    for role in FieldRole::ALL {
        let has = |role: FieldRole| fields[role as usize].is_some();
        let is_wanted = match role {
            FieldRole::Id => options.id.is_none(),
            FieldRole::X | FieldRole::Y => !has(FieldRole::Point),
            FieldRole::Point => !(has(FieldRole::X) && has(FieldRole::Y)),
            FieldRole::Accuracy => options.max_accuracy.is_some(),
            FieldRole::Time | FieldRole::Date | FieldRole::EastWest | FieldRole::NorthSouth => true,
        };
        if !is_wanted || has(role) {
            continue;
        }
        let own = match hints.settled.iter().find(|(settled, _)| *settled == role) {
            Some(&(_, field)) => field,
            None => guess_field(role, space, names, &ruled_out(role, &fields, names, hints))?,
        };
        fields[role as usize] = own.or(hints.inherited(role));
    }
    Ok(fields)
}

/// The fields that are not to be guessed for a role.
fn ruled_out(role: FieldRole, taken: &FieldsByRole, names: &[String], hints: &FieldHints) -> Vec<Option<usize>> {
    let mut fields = taken.to_vec();
    fields.extend(hints.from_wrapper.iter().map(|&(_, field)| Some(field)));
    if matches!(role, FieldRole::Time | FieldRole::Date) {
        fields.extend(hints.not_times.iter().copied().map(Some));
    }
    // Beside `tst`, a `tid` is the two letters that OwnTracks shows on its map, which many phones share.
    if role == FieldRole::Id && find_field(names, "tst").is_some() {
        fields.push(find_field(names, "tid"));
    }
    fields
}

/// The first of the names, for a message.
fn list(names: &[String]) -> String {
    names.iter().take(24).map(|name| excerpt(name)).collect::<Vec<_>>().join(", ")
}
