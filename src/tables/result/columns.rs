//! The columns of each table, and how they are read from its rows.

use super::table::Table;
use super::totals::Total;
use crate::formats::{Batch, Column, ColumnType, Values};
use crate::geometry::{Point, Space};
use crate::model::Id;
use crate::tables::days::date_of;
use crate::tables::disk::{Page, Stored};
use crate::tables::request::{Grouping, Kind};
use crate::tables::row::{End, Places, Row, Start, UNDATED, seconds};
use crate::tables::values::{as_json, take_value};
use serde_json::Value as Json;
use std::collections::BTreeSet;
use std::sync::LazyLock;

static START_NAMES: LazyLock<[Id; 3]> = LazyLock::new(|| Start::NAMES.map(Id::new));
static END_NAMES: LazyLock<[Id; 6]> = LazyLock::new(|| End::NAMES.map(Id::new));

/// Where a column's values come from.
pub(super) enum Field<T> {
    /// One of the three keys.
    Key(usize),
    /// A value in the `meta` of the zone that a key names.
    Meta(usize, String),
    /// One of the values in the tail.
    Label(usize),
    Time(fn(&T) -> i64),
    Day(fn(&T) -> i32),
    Seconds(fn(&T) -> Option<i64>),
    Metres(fn(&T) -> f64),
    Count(fn(&T) -> u64),
    Word(&'static [Id], fn(&T) -> u16),
    Coordinate(fn(&Places) -> f64),
    Moment,
}

/// A row of either kind of table.
pub(super) trait Keyed: Stored {
    fn keys(&self) -> [u32; 3];
}

impl Keyed for Row {
    fn keys(&self) -> [u32; 3] {
        self.keys
    }
}

impl Keyed for Total {
    fn keys(&self) -> [u32; 3] {
        self.keys
    }
}

pub(super) struct Layout<'a, T> {
    table: &'a Table,
    pub columns: Vec<Column>,
    fields: Vec<Field<T>>,
    /// Whether tails begin with places, and how many values follow.
    has_places: bool,
    pub labels: usize,
}

impl<'a, T: Keyed> Layout<'a, T> {
    fn new(table: &'a Table, has_places: bool) -> Layout<'a, T> {
        Layout { table, columns: Vec::new(), fields: Vec::new(), has_places, labels: 0 }
    }

    fn add(&mut self, name: &str, field: Field<T>) {
        let kind = match field {
            Field::Key(_) | Field::Word(..) | Field::Label(_) => ColumnType::Text,
            Field::Meta(_, ref name) => {
                let values =
                    self.table.zones.queries.iter().filter_map(|query| query.options().meta.as_ref()?.get(name));
                values.map(ColumnType::of).fold(None, ColumnType::widest).unwrap_or(ColumnType::Text)
            }
            Field::Time(_) | Field::Moment => ColumnType::Time,
            Field::Day(_) => ColumnType::Date,
            Field::Seconds(_) | Field::Metres(_) | Field::Coordinate(_) => ColumnType::Number,
            Field::Count(_) => ColumnType::Integer,
        };
        self.columns.push(Column { name: name.into(), kind });
        self.fields.push(field);
    }

    fn add_key(&mut self, name: &str) {
        self.add(name, Field::Key(self.table.request.kind.key(name).expect("this table has that key")));
    }

    /// Adds a column with a name of the user's. If that is taken, it gets the prefix.
    fn add_users(&mut self, prefix: &str, name: &str, field: Field<T>) {
        let mut name = name.to_owned();
        while self.columns.iter().any(|column| column.name == name) {
            name = format!("{prefix}.{name}");
        }
        self.add(&name, field);
    }

    /// Adds the `meta` of the zones that some keys name.
    fn add_meta(&mut self, has_key: [bool; 3]) {
        let metas = self.table.zones.queries.iter().filter_map(|query| query.options().meta.as_ref());
        let names: BTreeSet<&str> = metas.flat_map(|meta| meta.keys()).collect();
        for (index, key) in self.table.request.kind.keys().into_iter().enumerate() {
            let Some(key) = key.filter(|key| key.is_zone && has_key[index]) else { continue };
            for &name in &names {
                let column = if key.name == "query" { name.into() } else { format!("{}.{name}", key.name) };
                self.add_users("meta", &column, Field::Meta(index, name.into()));
            }
        }
    }

    /// An encounter has the labels of its object, and then those of the other.
    fn add_label(&mut self, index: usize) {
        let columns = &self.table.label_columns;
        self.add_users("attrs", columns[index].as_str(), Field::Label(index));
        self.labels += 1;
        if self.table.request.kind.is_encounters() {
            self.add_users("attrs", &format!("other.{}", columns[index]), Field::Label(columns.len() + index));
            self.labels += 1;
        }
    }

    /// Gives each column of labels the narrowest type that holds the values found for it.
    pub fn set_label_types(&mut self, kinds: &[Option<ColumnType>]) {
        for (column, field) in self.columns.iter_mut().zip(&self.fields) {
            if let Field::Label(index) = field {
                column.kind = kinds[*index].unwrap_or(ColumnType::Text);
            }
        }
    }

    /// Reads a tail, and shows each of its values with its place.
    pub fn read_tail(&self, mut tail: &[u8], mut visit: impl FnMut(usize, Json)) -> Option<Places> {
        let places = self.has_places.then(|| Places::take(&mut tail));
        for index in 0..self.labels {
            visit(index, as_json(take_value(&mut tail)));
        }
        places
    }

    pub fn batch(&self, page: &Page<T>) -> Batch<'a> {
        let (mut places, mut labels) = (Vec::new(), vec![Vec::new(); self.labels]);
        if self.has_places || self.labels > 0 {
            for (_, tail) in page.iter() {
                places.extend(self.read_tail(tail, |index, value| labels[index].push(value)));
            }
        }
        let Table { request, objects, zones, .. } = self.table;
        let rows = || page.rows.iter();
        // Digits below a millimetre would only be noise.
        let is_on_globe = request.rules.space == Space::Geo;
        let rounded = |value: f64, scale: f64| if is_on_globe { (value * scale).round() / scale } else { value };
        let is_computed = request.kind != Kind::Trips;
        let values = |field: &Field<T>| match field {
            Field::Key(key) => {
                let is_zone = request.kind.keys()[*key].is_some_and(|key| key.is_zone);
                Values::Names(if is_zone { &zones.ids } else { objects }, rows().map(|row| row.keys()[*key]).collect())
            }
            Field::Meta(key, name) => {
                let value = |row: &T| zones.queries.get(row.keys()[*key] as usize)?.options().meta.as_ref()?.get(name);
                Values::Json(rows().map(|row| value(row).cloned().unwrap_or_default()).collect())
            }
            Field::Label(index) => Values::Json(std::mem::take(&mut labels[*index])),
            Field::Time(time) => Values::Times(rows().map(time).collect()),
            Field::Day(day) => Values::Dates(rows().map(|row| date_of(day(row))).collect()),
            Field::Seconds(micros) => {
                Values::Numbers(rows().map(|row| micros(row).map_or(f64::NAN, seconds)).collect())
            }
            Field::Metres(metres) => Values::Numbers(rows().map(|row| rounded(metres(row), 1e3)).collect()),
            Field::Count(count) => Values::Counts(rows().map(|row| count(row) as i64).collect()),
            Field::Word(words, word) => Values::Names(words, rows().map(|row| word(row).into()).collect()),
            Field::Coordinate(axis) => Values::Numbers(
                places.iter().map(axis).map(|at| if is_computed { rounded(at, 1e9) } else { at }).collect(),
            ),
            Field::Moment => Values::Times(places.iter().map(|places| places.moment).collect()),
        };
        let columns = self.fields.iter().map(values).collect();
        let places: Vec<[Point; 2]> = places.iter().map(|places| [places.at, places.to]).collect();
        Batch { rows: page.rows.len(), columns, places }
    }
}

impl<'a> Layout<'a, Row> {
    pub fn of_rows(table: &'a Table) -> Layout<'a, Row> {
        let mut layout = Layout::<Row>::new(table, table.request.keeps_places());
        let [x, y] = table.request.rules.space.axes();
        match table.request.kind {
            Kind::Visits { interpolates } => layout.add_stays(interpolates),
            Kind::Stops => {
                layout.add_key("object");
                layout.add_times("arrived", "left");
                layout.add("fixes", Field::Count(|row| row.fixes.into()));
                layout.add_position(x, y);
                if table.has_zones {
                    layout.add_key("query");
                }
            }
            Kind::Trips => {
                layout.add_key("object");
                layout.add_times("departed", "arrived");
                layout.add("metres", Field::Metres(|row| row.metres));
                layout.add_position(&format!("from_{x}"), &format!("from_{y}"));
                layout.add(&format!("to_{x}"), Field::Coordinate(|places| places.to.x));
                layout.add(&format!("to_{y}"), Field::Coordinate(|places| places.to.y));
                if table.has_zones {
                    layout.add_key("from");
                    layout.add_key("to");
                }
            }
            Kind::Encounters { .. } => {
                layout.add_key("object");
                layout.add_key("other");
                layout.add_times("began", "ended");
                layout.add("closest_metres", Field::Metres(|row| row.metres));
                layout.add("closest_at", Field::Moment);
                layout.add_position(x, y);
            }
        }
        layout.add_meta([true; 3]);
        (0..table.label_columns.len()).for_each(|index| layout.add_label(index));
        layout
    }

    fn add_times(&mut self, began: &str, ended: &str) {
        self.add(began, Field::Time(|row| row.began));
        self.add(ended, Field::Time(|row| row.ended));
        self.add("seconds", Field::Seconds(Row::micros));
    }

    fn add_position(&mut self, x: &str, y: &str) {
        self.add(x, Field::Coordinate(|places| places.at.x));
        self.add(y, Field::Coordinate(|places| places.at.y));
    }

    fn add_stays(&mut self, interpolates: bool) {
        self.add_key("query");
        self.add_key("object");
        self.add("entered", Field::Time(|row| row.began));
        let left =
            |row: &Row| if matches!(End::ALL[row.end as usize], End::Open | End::Lost) { UNDATED } else { row.ended };
        self.add("left", Field::Time(left));
        self.add("seconds", Field::Seconds(Row::micros));
        self.add("end", Field::Word(&*END_NAMES, |row| row.end));
        self.add("start", Field::Word(&*START_NAMES, |row| row.start));
        self.add("fixes", Field::Count(|row| row.fixes.into()));
        if interpolates {
            self.add("metres", Field::Metres(|row| row.metres));
        }
        if self.table.zones.queries.iter().any(|query| query.options().each.is_some()) {
            self.add_key("focal");
        }
    }
}

impl<'a> Layout<'a, Total> {
    pub fn of_totals(table: &'a Table, grouping: &Grouping) -> Layout<'a, Total> {
        fn known(micros: i64) -> Option<i64> {
            (micros >= 0).then_some(micros)
        }
        let (mut layout, kind) = (Layout::<Total>::new(table, false), table.request.kind);
        for name in &table.request.by {
            match grouping.columns.iter().position(|column| *column == name.as_str()) {
                Some(index) => layout.add_label(index),
                None if name == "day" => layout.add(name, Field::Day(|total| total.day)),
                None => layout.add_key(name),
            }
        }
        let goes_by = |name| kind.key(name).map(|key| grouping.keys[key]);
        let mut add = |name, field| layout.add_users("all", name, field);
        add(kind.name(), Field::Count(|total| total.count));
        if goes_by("object") == Some(false) && !kind.is_encounters() {
            add("objects", Field::Count(|total| total.objects.into()));
        }
        if goes_by("query") == Some(false) && table.has_zones {
            add("queries", Field::Count(|total| total.zones.into()));
        }
        add("total_seconds", Field::Seconds(|total| known(total.micros)));
        add("median_seconds", Field::Seconds(|total| known(total.median)));
        add("longest_seconds", Field::Seconds(|total| known(total.longest)));
        if kind.has_metres() {
            add("total_metres", Field::Metres(|total| total.metres));
        }
        layout.add_meta(grouping.keys);
        layout
    }
}
