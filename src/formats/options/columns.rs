//! The roles that a field can have, and the flag that assigns them.

use crate::geometry::Space;
use crate::model::suggestion;
use std::str::FromStr;

/// What a column or a JSON key means in a report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FieldRole {
    Id,
    Time,
    /// The day, where the time field holds only a time of day.
    Date,
    X,
    Y,
    /// Both coordinates, as WKT or GeoJSON.
    Point,
    Accuracy,
    /// The letter or word that gives the longitude its sign.
    EastWest,
    NorthSouth,
}

impl FieldRole {
    /// How `--columns` spells each role.
    pub const WORDS: [(&str, FieldRole); 12] = [
        ("id", FieldRole::Id),
        ("t", FieldRole::Time),
        ("time", FieldRole::Time),
        ("date", FieldRole::Date),
        ("lon", FieldRole::X),
        ("x", FieldRole::X),
        ("lat", FieldRole::Y),
        ("y", FieldRole::Y),
        ("point", FieldRole::Point),
        ("accuracy", FieldRole::Accuracy),
        ("ew", FieldRole::EastWest),
        ("ns", FieldRole::NorthSouth),
    ];
    pub const ALL: [FieldRole; 9] = [
        FieldRole::Id,
        FieldRole::Time,
        FieldRole::Date,
        FieldRole::X,
        FieldRole::Y,
        FieldRole::Point,
        FieldRole::Accuracy,
        FieldRole::EastWest,
        FieldRole::NorthSouth,
    ];

    /// The role's name in messages.
    pub fn word(self, space: Space) -> &'static str {
        let [x, y] = space.axes();
        ["id", "t", "date", x, y, "point", "accuracy", "ew", "ns"][self as usize]
    }
}

/// The value of `--columns`: for each role that it mentions, a field's name or its number from 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct ColumnRoles(pub Vec<(FieldRole, String)>);

impl FromStr for ColumnRoles {
    type Err = String;

    fn from_str(text: &str) -> Result<ColumnRoles, String> {
        let mut columns = Vec::new();
        for pair in text.split(',') {
            let (word, field) = pair.split_once('=').ok_or_else(|| format!("{pair:?} is not ROLE=FIELD"))?;
            let known = FieldRole::WORDS.iter().find(|(known, _)| known.eq_ignore_ascii_case(word.trim()));
            let &(_, role) = known.ok_or_else(|| {
                format!("unknown role {word:?}{}", suggestion(word, FieldRole::WORDS.map(|(w, _)| w)))
            })?;
            if columns.iter().any(|(given, _)| *given == role) {
                return Err(format!("{word:?} is given twice"));
            }
            columns.push((role, field.trim().to_owned()));
        }
        Ok(ColumnRoles(columns))
    }
}
