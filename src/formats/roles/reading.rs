//! All that is needed to make a report of a row.

use super::findings::{ChosenFields, Finding};
use super::place::PlaceStyle;
use super::survey::{Refusal, Roles, Survey};
use crate::formats::fields::{MAX_COLUMN_NAME, TimeParser, TimeStyle, find_field, normalize};
use crate::formats::layouts::{Condition, Layout, Surroundings, layout_named, recognise};
use crate::formats::options::{Context, FieldRole, InputOptions};
use crate::formats::rows::{Row, Table};
use crate::geometry::Space;
use crate::model::{Filter, Id, Time};
use crate::text::{excerpt, printable};

#[derive(Clone)]
pub(crate) struct Reading {
    pub table: Table,
    pub roles: Roles,
    pub time: TimeStyle,
    place: PlaceStyle,
    pub layout: Option<&'static Layout>,
    /// The fields by which the layout marks a row as no fix, each with the condition on it.
    pub marks: Vec<(usize, &'static Condition)>,
    /// The index of each field that is kept as an attribute, and the attribute's name.
    pub attrs: Vec<(usize, Id)>,
    /// Likewise the fields that `--skip` looks at.
    pub skip_fields: Vec<(usize, Id)>,
    pub chosen: ChosenFields,
    pub findings: Vec<Finding>,
    /// Whether neither the user nor rangewatch's own names have said what the id is.
    pub is_id_guessed: bool,
}

impl Reading {
    /// Finds the reading of a table from some of its rows.
    pub fn infer(table: &Table, rows: Vec<Row>, options: &InputOptions, context: &Context) -> Result<Reading, Refusal> {
        let space = context.space;
        let mut survey = Survey::new(table, rows, options, space)?;
        let names_position = options.names_position();
        let mut layout = table.hints.layout.and_then(layout_named);
        let is_wanted = |(role, _): &(FieldRole, Option<String>)| match role {
            FieldRole::Id => options.id.is_none(),
            FieldRole::Accuracy => options.max_accuracy.is_some(),
            _ => true,
        };
        for (role, name) in table.hints.settled.iter().filter(|it| is_wanted(it)) {
            survey.fix(*role, name.as_ref().and_then(|name| table.index_of(name)));
        }
        if let Some(&row) =
            survey.rows.first().filter(|_| table.hints.settled.is_empty() && !(names_position && table.hints.is_record))
        {
            layout = recognise(row, &Surroundings::default());
            // A table may have only some of a layout's fields. Whoever names the coordinates knows it better.
            for (role, name) in layout
                .iter()
                .flat_map(|it| it.roles(row, |path| row.find(path)))
                .filter(|it| is_wanted(it) && !names_position)
            {
                name.inspect(|name| survey.fix(role, table.index_of(name)));
            }
        }
        let place = survey.find_place()?;
        let marks = marks_in(table, layout);
        let fixes = survey.rows.iter().filter(|row| !is_marked(&marks, **row)).filter_map(|&row| {
            let [x, y] =
                place.read(&survey.roles, row, space).ok().filter(|at| *at != [0.0; 2] || space == Space::Plane)?;
            space.valid_position(x, y).map(|at| (row, [at.x, at.y]))
        });
        let (rows, places): (Vec<Row>, Vec<[f64; 2]>) = fixes.unzip();
        if !rows.is_empty() {
            (survey.rows, survey.places) = (rows, places);
        }

        let is_id_open = options.id.is_none() && !survey.roles.has(FieldRole::Id);
        let mut ids = if is_id_open { survey.id_candidates() } else { Vec::new() };
        // A layout that knows of no id has none, unless its wrapper does.
        ids.retain(|&(_, field)| {
            !survey.fixed.contains(&FieldRole::Id) || table.inherited(FieldRole::Id) == Some(field)
        });
        let repeating = ids.iter().find(|&&(_, field)| survey.has_repeats(field) && !survey.is_rounded(field));
        let likeliest = survey.roles.get(FieldRole::Id).or(repeating.or(ids.first()).map(|&(_, field)| field));
        let (time, times) = survey.find_time(likeliest, layout.is_some_and(|layout| layout.is_utc))?;
        if is_id_open {
            survey.find_id(ids, &times)?;
        }
        if options.max_accuracy.is_some()
            && let Some(&(_, field)) = survey.named_for(FieldRole::Accuracy).first()
        {
            survey.fix(FieldRole::Accuracy, Some(field));
        }

        let is_id_guessed = space == Space::Geo
            && options.id.is_none()
            && !options.names_field_for(FieldRole::Id)
            && survey.roles.get(FieldRole::Id).is_some_and(|id| !survey.has_own_names(id));
        let Survey { roles, findings, .. } = survey;
        let (attrs, skip_fields, chosen) = (Vec::new(), Vec::new(), ChosenFields::default());
        let mut reading = Reading {
            table: table.clone(),
            roles,
            time,
            place,
            layout,
            marks,
            attrs,
            skip_fields,
            chosen,
            findings,
            is_id_guessed,
        };
        reading.describe(options, context);
        reading.choose_attrs(options, context).map_err(Refusal::Doubt)?;
        Ok(reading)
    }

    /// The same reading for other rows of the input, which may have their fields in another order. `None` if they lack
    /// one that it uses, or may have a time that it does not know of.
    pub fn rebind(&self, table: &Table, options: &InputOptions, context: &Context) -> Option<Reading> {
        let mut roles = Roles::default();
        for (role, field) in self.roles.iter() {
            let name = &self.table.names[field];
            roles.set(role, if table.names.get(field) == Some(name) { field } else { table.index_of(name)? });
        }
        let is_settled_alike =
            |(role, name): &(FieldRole, Option<String>)| roles.get(*role).map(|it| &table.names[it]) == name.as_ref();
        let has_own_time = roles.get(FieldRole::Time).is_some_and(|it| table.inherited(FieldRole::Time) != Some(it));
        let has_new_field = table.names.iter().any(|name| self.table.index_of(name).is_none());
        if table.hints.is_record
            && (has_new_field && !has_own_time
                || !table.hints.settled.iter().all(is_settled_alike)
                || table.hints.layout.is_some())
        {
            return None;
        }
        let mut reading = Reading { table: table.clone(), roles, marks: marks_in(table, self.layout), ..self.clone() };
        reading.choose_attrs(options, context).ok().map(|()| reading)
    }

    /// Lists the fields, and adds what is worth saying about them.
    fn describe(&mut self, options: &InputOptions, context: &Context) {
        let Reading { table: Table { names, hints, .. }, roles, .. } = &*self;
        let used = || roles.iter().filter(|&(role, _)| role != FieldRole::Id || options.id.is_none());
        let chosen: ChosenFields =
            used().map(|(role, field)| (role.word(context.space), printable(&names[field]))).collect();
        // `ns` and `ew` may mean much else.
        let is_obvious = |(role, field): (FieldRole, usize)| {
            options.names_field_for(role)
                || FieldRole::of_word(&names[field]) == Some(role) && names[field] != "ns" && names[field] != "ew"
        };
        let is_table = !hints.is_record && !hints.is_fixed;
        let is_named_x = roles.get(FieldRole::X).is_some_and(|field| normalize(&names[field]) == "x");
        let skipped = options.skip.iter().flat_map(Filter::names).find(|name| self.skip_field(name).is_none());
        let findings = [
            (!hints.is_fixed && (hints.layout.is_some() || !used().all(is_obvious)))
                .then(|| Finding::Fields { layout: hints.layout, fields: chosen.clone() }),
            (is_named_x && !options.names_field_for(FieldRole::X) && !context.space_given)
                .then_some(Finding::XyAsDegrees),
            (hints.is_fixed && context.space == Space::Plane).then_some(Finding::DegreesOnPlane),
            (is_table && !roles.has(FieldRole::Time) && roles.has_plain_time()).then_some(Finding::NoTime),
            (is_table && options.max_accuracy.is_some() && !roles.has(FieldRole::Accuracy))
                .then_some(Finding::NoAccuracy),
            skipped.filter(|_| is_table).map(|name| Finding::NoSkippedField(name.to_string())),
        ];
        self.findings.splice(..0, findings.into_iter().flatten());
        self.chosen = chosen;
    }

    pub fn field_to_skip_by(&self, name: &Id) -> Option<usize> {
        self.skip_fields.iter().find(|(_, own)| own == name).map(|&(field, _)| field)
    }

    /// The field that `--skip` means by a name.
    fn skip_field(&self, name: &Id) -> Option<usize> {
        find_field(&self.table.names, name.as_str()).or_else(|| self.roles.get(FieldRole::of_word(name.as_str())?))
    }

    fn choose_attrs(&mut self, options: &InputOptions, context: &Context) -> Result<(), String> {
        let Table { names, hints, .. } = &self.table;
        // GTFS calls a route and a trip `route_id` and `trip_id`.
        let find = |name: &str| find_field(names, if hints.is_fixed { name.trim_end_matches("_id") } else { name });
        let named = |name: &str| Some((find(name)?, Id::new(name)));
        self.attrs = match (&options.attrs, &context.default_attrs) {
            (Some(given), _) => given.iter().filter_map(|name| named(name.trim())).collect(),
            (None, Some(default)) => default.iter().filter_map(|name| named(name.as_str())).collect(),
            (None, None) if !hints.attrs.is_empty() => hints.attrs.iter().filter_map(|name| named(name)).collect(),
            (None, None) => {
                let is_inherited = |name: &String| hints.inherited.iter().any(|(_, own)| own == name);
                let is_free = |(field, name): &(usize, &String)| {
                    self.roles.role_of(*field).is_none() && !is_inherited(name) && !name.is_empty()
                };
                names.iter().enumerate().filter(is_free).map(|(field, name)| (field, Id::new(name))).collect()
            }
        };
        let skipped = options.skip.iter().flat_map(Filter::names);
        self.skip_fields =
            skipped.filter_map(|name| Some((find(name.as_str()).or(self.skip_field(name))?, name.clone()))).collect();
        if hints.is_record || hints.is_fixed {
            return Ok(());
        }
        // All rows of a table have the same fields, so a flag that names another one is a slip.
        if let Some(name) = options.attrs.iter().flatten().find(|name| !name.is_empty() && find(name.trim()).is_none())
        {
            return Err(format!("--attrs names {name:?}, and there is no such column"));
        }
        match self.attrs.iter().find(|(_, name)| name.as_bytes().len() > MAX_COLUMN_NAME) {
            Some((_, name)) => Err(format!(
                "the name of column {} has over {MAX_COLUMN_NAME} bytes; --attrs can leave it out",
                excerpt(name.as_str())
            )),
            None => Ok(()),
        }
    }

    /// The fields of the id, the time, x and y, if those are all that a report is made of, and need no more work.
    pub fn plain_fields(&self, options: &InputOptions) -> Option<[Option<usize>; 4]> {
        let fields = [FieldRole::Id, FieldRole::Time, FieldRole::X, FieldRole::Y].map(|role| self.roles.get(role));
        let is_plain = self.place.is_plain(&self.roles)
            && self.roles.has_plain_time()
            && !self.roles.has(FieldRole::Accuracy)
            && self.layout.is_none_or(|layout| layout.time_offset.is_none() && layout.id_prefix.is_empty());
        let is_own = |field: usize| field < self.table.width();
        let are_distinct = self.roles.iter().all(|(role, field)| self.roles.role_of(field) == Some(role));
        (is_plain && are_distinct && options.id.is_none() && self.used_fields().all(is_own)).then_some(fields)
    }

    pub fn used_fields(&self) -> impl Iterator<Item = usize> {
        let others = self.attrs.iter().chain(&self.skip_fields).map(|(field, _)| *field);
        let offset = self.layout.and_then(|layout| self.table.index_of(layout.time_offset?.0));
        self.roles
            .iter()
            .map(|(_, field)| field)
            .chain(others)
            .chain(self.marks.iter().map(|(field, _)| *field))
            .chain(offset)
    }

    /// The field whose dates have not yet shown whether the day comes first, if they are written in such a way at all.
    pub fn field_of_dates(&self) -> Option<&str> {
        let field = self.roles.get(FieldRole::Date).or(self.roles.get(FieldRole::Time))?;
        (!self.time.has_pattern() && self.time.orders.is_open()).then(|| self.table.names[field].as_str())
    }

    #[inline]
    pub fn is_marked_invalid(&self, row: Row) -> bool {
        is_marked(&self.marks, row)
    }

    #[inline]
    pub fn position(&self, row: Row, space: Space) -> Result<[f64; 2], String> {
        self.place.read(&self.roles, row, space)
    }

    pub fn read_time(&self, row: Row, parser: &mut TimeParser, options: &InputOptions) -> Result<Time, String> {
        let mut t = self.roles.read_time(row, &self.time, parser)?;
        if t == Time::NONE
            && let Some(field) = self.table.inherited(FieldRole::Time)
        {
            t = parser.read(row.cell(field), &TimeStyle::new(options))?;
        }
        let offset = self
            .layout
            .and_then(|layout| layout.time_offset)
            .filter(|_| t != Time::NONE && !options.names_field_for(FieldRole::Time));
        let Some(((path, seconds_per_unit), field)) = offset.and_then(|it| Some((it, row.filled(it.0)?))) else {
            return Ok(t);
        };
        let cell = row.cell(field);
        let offset = cell
            .number()
            .filter(|it| it.abs() < 1e9)
            .ok_or_else(|| format!("{path} {} is not a number", excerpt(&cell.text())))?;
        Ok(Time::from_micros(t.micros().saturating_add((offset * seconds_per_unit * 1e6).round() as i64)))
    }
}

fn marks_in(table: &Table, layout: Option<&'static Layout>) -> Vec<(usize, &'static Condition)> {
    let conditions = layout.into_iter().flat_map(|layout| layout.no_position);
    conditions.filter_map(|condition| Some((condition.field(Row { table, cells: &[] })?, condition))).collect()
}

fn is_marked(marks: &[(usize, &Condition)], row: Row) -> bool {
    marks.iter().any(|(field, condition)| condition.holds_for(row.cell(*field)))
}
