//! Which field holds what, from the names that exports use. CSV headers and JSON keys go by the same rules.

use super::{Context, InputOptions, excerpt};
use crate::geometry::Space;
use crate::model::Id;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Id,
    Time,
    /// Goes with a time of day.
    Date,
    X,
    Y,
    /// Both coordinates, as WKT or GeoJSON.
    Point,
    Accuracy,
}

impl Role {
    pub const WORDS: [(&str, Role); 10] = [
        ("id", Role::Id),
        ("t", Role::Time),
        ("time", Role::Time),
        ("date", Role::Date),
        ("lon", Role::X),
        ("x", Role::X),
        ("lat", Role::Y),
        ("y", Role::Y),
        ("point", Role::Point),
        ("accuracy", Role::Accuracy),
    ];
    const ALL: [Role; 7] = [Role::Id, Role::Time, Role::Date, Role::X, Role::Y, Role::Point, Role::Accuracy];

    fn word(self, space: Space) -> &'static str {
        let [x, y] = space.axes();
        ["id", "t", "date", x, y, "point", "accuracy"][self as usize]
    }

    /// Its names in order of preference. Those in one group are equally likely, so two of them are a toss-up.
    fn names(self, space: Space) -> &'static [&'static str] {
        match (self, space) {
            (Role::Id, _) => &[
                "individuallocalidentifier mmsi icao24 icao hex",
                "vehicleid vesselid shipid busid taxiid truckid carid bikeid scooterid animalid playerid assetid",
                "deviceid trackerid unitid imei taglocalidentifier individualid entityid agentid",
                "id",
                "vehicle device tracker unit asset vessel ship individual animal player tid identifier uuid",
                "userid driverid riderid objectid object trackid callsign registration plate vehiclelabel vehiclename",
                "name label tripid",
            ],
            (Role::Time, _) => &[
                "t",
                "fixtime gpstime timeposition positiontime basedatetime timestamputc",
                "timestamp",
                "datetime time ts tst epoch unixtime eventtime recordedat recordedattime timeutc datetimeutc utc",
                "devicetime lastcontact",
                "servertime createdat updatedat receivedat",
                "date",
            ],
            (Role::Date, _) => &["date dateutc utcdate gpsdate day"],
            (Role::X, Space::Geo) => &["lon", "longitude lng long locationlong londeg", "x"],
            (Role::Y, Space::Geo) => &["lat", "latitude locationlat latdeg", "y"],
            (Role::X, Space::Plane) => &["x", "easting posx", "lon longitude lng long"],
            (Role::Y, Space::Plane) => &["y", "northing posy", "lat latitude"],
            (Role::Point, _) => &["geometry wkt geom thegeom point", "location position coordinates"],
            (Role::Accuracy, _) => &["accuracy", "acc horizontalaccuracy gpsaccuracy hacc locationerrornumerical"],
        }
    }

    /// Lower is better.
    fn rank(self, space: Space, name: &str) -> Option<usize> {
        let groups = self.names(space);
        let listed = |word: &str| groups.iter().position(|group| group.split(' ').any(|known| known == word));
        let (whole, last) = (plain(name), plain(name.rsplit('.').next().unwrap_or(name)));
        let is_like = match self {
            Role::Id => whole.ends_with("vehicleid").then_some(3),
            Role::Time => {
                let is_dated =
                    ["timestamp", "datetime"].iter().any(|word| whole.contains(word)) || whole.ends_with("time");
                is_dated.then_some(40)
            }
            Role::X => ["longitude", "lon", "lng"].iter().any(|end| ends_with_word(name, end)).then_some(40),
            Role::Y => ["latitude", "lat"].iter().any(|end| ends_with_word(name, end)).then_some(40),
            _ => None,
        };
        let nested = || listed(&last).map(|rank| 20 + rank);
        listed(&whole).map(|rank| 2 * rank).or(is_like.into_iter().chain(nested()).min())
    }
}

/// Only its letters and digits, in lower case, without a unit in brackets.
pub(super) fn plain(name: &str) -> String {
    let bare = name.split(['(', '[']).next().filter(|bare| !bare.trim().is_empty()).unwrap_or(name);
    bare.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// `gps_lat` and `gpsLat` end with the word "lat", but `flat` does not.
fn ends_with_word(name: &str, word: &str) -> bool {
    let Some((head, tail)) = name.len().checked_sub(word.len()).and_then(|at| name.split_at_checked(at)) else {
        return false;
    };
    tail.eq_ignore_ascii_case(word)
        && (word.len() > 3 || !head.ends_with(char::is_alphabetic) || tail.starts_with(char::is_uppercase))
}

/// The field of each role, by its place among the names.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mapping {
    fields: [Option<usize>; Role::ALL.len()],
    pub attrs: Vec<(usize, Id)>,
    /// What was chosen and may be worth a check.
    pub notes: Vec<String>,
}

impl Mapping {
    pub fn field(&self, role: Role) -> Option<usize> {
        self.fields[role as usize]
    }

    pub fn role_of(&self, field: usize) -> Option<Role> {
        Role::ALL.into_iter().find(|&role| self.field(role) == Some(field))
    }

    /// Whether the names are those of positions at all. If so, a fault in them is worth telling.
    pub fn is_plausible(names: &[String], options: &InputOptions, space: Space) -> bool {
        let has = |role: Role| names.iter().any(|name| role.rank(space, name).is_some());
        let given = options.columns.iter().flat_map(|columns| &columns.0);
        let is_named = given.filter(|(_, field)| find(names, field).is_some()).count() >= 2;
        is_named || has(Role::X) && has(Role::Y) || has(Role::Point) && names.len() > 1
    }

    pub fn new(names: &[String], options: &InputOptions, context: &Context) -> Result<Mapping, String> {
        let (space, mut fields) = (context.space, [None; Role::ALL.len()]);
        let listed = || names.iter().take(24).map(|name| excerpt(name)).collect::<Vec<_>>().join(", ");
        for (role, field) in options.columns.iter().flat_map(|columns| &columns.0) {
            let numbered = || field.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < names.len());
            let found = find(names, field).or_else(numbered);
            fields[*role as usize] =
                Some(found.ok_or_else(|| format!("--columns names {field:?}, but the fields are {}", listed()))?);
        }
        let given = fields;
        for role in Role::ALL {
            let has = |role: Role| fields[role as usize].is_some();
            let is_wanted = match role {
                Role::X | Role::Y => !has(Role::Point),
                Role::Point => !(has(Role::X) && has(Role::Y)),
                Role::Accuracy => options.max_accuracy.is_some(),
                Role::Id | Role::Time | Role::Date => true,
            };
            if is_wanted && !has(role) {
                fields[role as usize] = guess(role, space, names, &fields)?;
            }
        }
        let mut mapping = Mapping { fields, attrs: Vec::new(), notes: Vec::new() };
        let lacks = |role| mapping.field(role).is_none();
        let missing = [Role::Id, Role::X, Role::Y]
            .into_iter()
            .filter(|&role| lacks(role) && (role == Role::Id || lacks(Role::Point)));
        let missing: Vec<&str> = missing.map(|role| role.word(space)).collect();
        if !missing.is_empty() {
            let example = missing.iter().map(|word| format!("{word}=NAME")).collect::<Vec<_>>().join(",");
            return Err(format!(
                "no field for {} among {}; say which with --columns {example}",
                missing.join(", "),
                listed()
            ));
        }
        mapping.describe(names, &given, context);
        mapping.pick_attrs(names, options, context);
        Ok(mapping)
    }

    fn describe(&mut self, names: &[String], given: &[Option<usize>], context: &Context) {
        let chosen = Role::ALL.into_iter().filter_map(|role| Some((role, names.get(self.field(role)?)?)));
        let is_obvious =
            |(role, name): (Role, &String)| given[role as usize].is_some() || Role::WORDS.contains(&(name, role));
        let pairs: Vec<String> = chosen
            .clone()
            .map(|(role, name)| format!("{}={}", role.word(context.space), name.escape_debug()))
            .collect();
        let mut notes = Vec::from_iter(
            (!chosen.clone().all(is_obvious)).then(|| format!("reading {}; --columns changes that", pairs.join(","))),
        );
        if !context.space_given
            && self.field(Role::X).is_some_and(|x| given[Role::X as usize].is_none() && plain(&names[x]) == "x")
        {
            notes.push(XY_AS_DEGREES.into());
        }
        self.notes = notes;
    }

    fn pick_attrs(&mut self, names: &[String], options: &InputOptions, context: &Context) {
        let wanted = options.attrs.as_ref().map(|attrs| attrs.iter().map(|name| Id::new(name.trim())).collect());
        self.attrs = match wanted.or_else(|| context.default_attrs.clone()) {
            Some(wanted) => {
                wanted.into_iter().filter_map(|name: Id| Some((find(names, name.as_str())?, name))).collect()
            }
            None => {
                let others =
                    names.iter().enumerate().filter(|(field, name)| self.role_of(*field).is_none() && !name.is_empty());
                others.map(|(field, name)| (field, Id::new(name))).collect()
            }
        };
    }
}

pub(super) const XY_AS_DEGREES: &str =
    "x and y are read as longitude and latitude; if they are not degrees, give --space plane";

/// A name as it is spelt, or else in any case and with any punctuation.
pub(super) fn find(names: &[String], wanted: &str) -> Option<usize> {
    let loosely = || names.iter().position(|name| !plain(name).is_empty() && plain(name) == plain(wanted));
    names.iter().position(|name| name == wanted).or_else(loosely)
}

/// The best of the names that no role has yet.
pub(super) fn guess(
    role: Role,
    space: Space,
    names: &[String],
    taken: &[Option<usize>],
) -> Result<Option<usize>, String> {
    let free = names.iter().enumerate().filter(|(field, _)| !taken.contains(&Some(*field)));
    let mut ranked: Vec<(usize, usize)> =
        free.filter_map(|(field, name)| Some((role.rank(space, name)?, field))).collect();
    ranked.sort_unstable();
    match ranked[..] {
        [(best, one), (next, other), ..] if best == next => {
            let (one, other, word) = (excerpt(&names[one]), excerpt(&names[other]), role.word(space));
            Err(format!("either {one} or {other} could be {word}; say which with --columns {word}=NAME"))
        }
        _ => Ok(ranked.first().map(|&(_, field)| field)),
    }
}
