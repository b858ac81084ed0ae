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
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
    /// The time zone of a row, or its offset from UTC.
    Zone,
    X,
    Y,
    /// Both coordinates, as WKT, WKB or GeoJSON.
    Point,
    /// Two numbers in one field, in this order.
    LatLon,
    LonLat,
    Accuracy,
    /// The letter or word that gives the longitude its sign.
    EastWest,
    NorthSouth,
}

impl FieldRole {
    /// Each role in its order, with the word that `--columns` has for it.
    pub const ALL: [(FieldRole, &str); 18] = {
        use FieldRole::*;
        [
            (Id, "id"),
            (Time, "t"),
            (Date, "date"),
            (Year, "year"),
            (Month, "month"),
            (Day, "day"),
            (Hour, "hour"),
            (Minute, "minute"),
            (Second, "second"),
            (Zone, "timezone"),
            (X, "lon"),
            (Y, "lat"),
            (Point, "point"),
            (LatLon, "latlon"),
            (LonLat, "lonlat"),
            (Accuracy, "accuracy"),
            (EastWest, "ew"),
            (NorthSouth, "ns"),
        ]
    };

    pub fn of_word(word: &str) -> Option<FieldRole> {
        let others = [(FieldRole::Time, "time"), (FieldRole::X, "x"), (FieldRole::Y, "y")];
        FieldRole::ALL.iter().chain(&others).find(|(_, known)| *known == word).map(|&(role, _)| role)
    }

    /// The role's name in messages.
    pub fn word(self, space: Space) -> &'static str {
        match self {
            FieldRole::X => space.axes()[0],
            FieldRole::Y => space.axes()[1],
            _ => FieldRole::ALL[self as usize].1,
        }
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
            let role = FieldRole::of_word(&word.trim().to_lowercase()).ok_or_else(|| {
                format!("unknown role {word:?}{}", suggestion(word, FieldRole::ALL.map(|(_, known)| known)))
            })?;
            if columns.iter().any(|(given, _)| *given == role) {
                return Err(format!("{word:?} is given twice"));
            }
            columns.push((role, field.trim().to_owned()));
        }
        Ok(ColumnRoles(columns))
    }
}
