//! The terms in which a layout is described.

use crate::formats::fields::TypedCell;
use crate::formats::options::FieldRole;
use crate::formats::rows::{FlatRecord, Row};

/// A condition on a record. Fields are named by dotted paths.
pub(crate) enum Condition {
    Has(&'static str),
    /// The field has one of these values, in any case, which are parted by bars.
    Is(&'static str, &'static str),
    /// The field is missing, or has none of these values.
    IsNot(&'static str, &'static str),
    /// The record is an item of the list at this path of its wrapper.
    InList(&'static str),
    WrapperHas(&'static str),
}

/// How a layout writes a position. A `*` in a path stands for any one key.
pub(crate) enum Place {
    /// The longitude and the latitude.
    Numbers(&'static str, &'static str),
    /// One text with the latitude first, such as `geo:52.5,13.4` or `52.5°, 13.4°`.
    LatLonText(&'static str),
    /// The layout has many spellings, so the values decide every role.
    Any,
}

pub(crate) struct Layout {
    pub name: &'static str,
    /// A record has this layout if it meets all conditions of any one signature.
    pub signatures: &'static [&'static [Condition]],
    /// The lists that hold such records. In a wrapper with several lists, these are the ones to read.
    pub lists: &'static [&'static str],
    /// For `id` and `time`, the first of the fields that has a value counts.
    pub id: &'static [&'static str],
    /// This is cut off the front of an id.
    pub id_prefix: &'static str,
    /// Whether its MQTT messages leave it to the topic to say whose they are.
    pub is_named_by_topic: bool,
    pub time: &'static [&'static str],
    /// The wrapper's field with the time of the records that have none.
    pub wrapper_time: Option<&'static str>,
    /// A field that is added to the time, and the seconds that one unit of it stands for.
    pub time_offset: Option<(&'static str, f64)>,
    /// Whether its times are in UTC, though they do not say so.
    pub is_utc: bool,
    pub place: Place,
    pub accuracy: Option<&'static str>,
    /// A record that meets any of these has no position, whatever its coordinates say.
    pub no_position: &'static [Condition],
    /// The longitude and the latitude that stand for "not available".
    pub not_available: Option<[f64; 2]>,
    /// A record that meets one of these is a bad one, for the cause beside it.
    pub refusals: &'static [(Condition, &'static str)],
    /// The fields that are kept when all attributes are asked for. If there are none, all other fields are.
    pub attrs: &'static [&'static str],
}

/// Where a record was found.
#[derive(Default)]
pub(crate) struct Surroundings {
    /// The path of its list in the wrapper. It is empty for a record that stands alone.
    pub list: String,
    /// The wrapper's fields, with its lists emptied.
    pub wrapper: FlatRecord<'static>,
}

impl Layout {
    pub(super) fn matches(&self, row: Row, around: &Surroundings) -> bool {
        self.signatures.iter().any(|signature| signature.iter().all(|condition| condition.holds(row, around)))
    }

    pub fn denies_position(&self, row: Row, around: &Surroundings) -> bool {
        self.no_position.iter().any(|condition| condition.holds(row, around))
    }

    pub fn refusal(&self, row: Row, around: &Surroundings) -> Option<&'static str> {
        self.refusals.iter().find(|(condition, _)| condition.holds(row, around)).map(|(_, cause)| *cause)
    }

    /// The name of the field that it has for each role. `find` gives the index of the field at a path, if that will do.
    pub fn roles(&self, row: Row, find: impl Fn(&str) -> Option<usize>) -> Vec<(FieldRole, Option<String>)> {
        let first = |paths: &[&str]| paths.iter().find_map(|path| find(path)).map(|it| row.table.names[it].clone());
        let mut roles = match self.place {
            Place::Numbers(lon, lat) => vec![(FieldRole::X, first(&[lon])), (FieldRole::Y, first(&[lat]))],
            Place::LatLonText(path) => vec![(FieldRole::LatLon, first(&[path]))],
            Place::Any => return Vec::new(),
        };
        // Protocol buffers write a missing time as zero.
        let times = self.time.iter().filter(|path| find(path).is_some_and(|it| row.cell(it).number() != Some(0.0)));
        roles.push((FieldRole::Time, first(&times.copied().collect::<Vec<_>>())));
        roles.extend([(FieldRole::Id, first(self.id)), (FieldRole::Accuracy, first(self.accuracy.as_slice()))]);
        roles
    }
}

impl Condition {
    fn holds(&self, row: Row, around: &Surroundings) -> bool {
        match *self {
            Condition::Has(path) => row.has(path),
            Condition::InList(path) => around.list == path,
            Condition::WrapperHas(path) => around.wrapper.row().has(path),
            _ => self.holds_for(self.field(row).map_or(&TypedCell::Null, |field| row.cell(field))),
        }
    }

    /// The field whose value it asks for.
    pub fn field(&self, row: Row) -> Option<usize> {
        let (Condition::Is(path, _) | Condition::IsNot(path, _)) = self else { return None };
        row.find(path)
    }

    pub fn holds_for(&self, cell: &TypedCell) -> bool {
        let is_among = |values: &str| {
            let text = cell.text();
            values
                .split('|')
                .any(|it| it.eq_ignore_ascii_case(&text) || cell.number().is_some_and(|n| it.parse() == Ok(n)))
        };
        match self {
            Condition::Is(_, values) => !cell.is_blank() && is_among(values),
            Condition::IsNot(_, values) => !is_among(values),
            _ => false,
        }
    }
}
