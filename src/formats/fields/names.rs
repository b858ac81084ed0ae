//! The names that exports give their fields. CSV headers and JSON keys go by the same rules.

use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::text::excerpt;

/// The known names of a role, in groups from the most preferred down. Two names of one group are equally likely.
fn known_names(role: FieldRole, space: Space) -> &'static [&'static str] {
    match (role, space) {
        (FieldRole::Id, _) => &[
            "individuallocalidentifier mmsi icao24 icao hex",
            "vehicleid vesselid shipid busid taxiid truckid carid bikeid scooterid animalid playerid assetid",
            "deviceid trackerid unitid imei taglocalidentifier individualid entityid agentid",
            "id",
            "vehicle device tracker unit asset vessel ship individual animal player tid identifier uuid",
            "userid driverid riderid objectid object trackid callsign registration plate vehiclelabel vehiclename",
            "name label tripid",
        ],
        (FieldRole::Time, _) => &[
            "t",
            "fixtime gpstime timeposition positiontime basedatetime timestamputc",
            "timestamp",
            "datetime time ts tst epoch unixtime eventtime recordedat recordedattime timeutc datetimeutc utc",
            "devicetime lastcontact",
            "servertime createdat updatedat receivedat",
            "date",
        ],
        (FieldRole::Date, _) => &["date dateutc utcdate gpsdate day"],
        (FieldRole::X, Space::Geo) => &["lon", "longitude lng long locationlong londeg", "x"],
        (FieldRole::Y, Space::Geo) => &["lat", "latitude locationlat latdeg", "y"],
        (FieldRole::X, Space::Plane) => &["x", "easting posx", "lon longitude lng long"],
        (FieldRole::Y, Space::Plane) => &["y", "northing posy", "lat latitude"],
        (FieldRole::Point, _) => &["geometry wkt geom thegeom point", "location position coordinates"],
        (FieldRole::Accuracy, _) => &["accuracy", "acc horizontalaccuracy gpsaccuracy hacc locationerrornumerical"],
    }
}

/// How well a name fits a role, or `None` if it does not fit. Lower is better.
///
/// A known name comes first, then a dotted path that ends in one, and last a name that only resembles one.
pub(super) fn rank(role: FieldRole, space: Space, name: &str) -> Option<usize> {
    let groups = known_names(role, space);
    let group_of = |word: &str| groups.iter().position(|group| group.split(' ').any(|known| known == word));
    let whole = normalize(name);
    if let Some(group) = group_of(&whole) {
        return Some(2 * group);
    }
    let last_segment = normalize(name.rsplit('.').next().unwrap_or(name));
    let by_last_segment = group_of(&last_segment).map(|group| 20 + group);
    let by_resemblance = match role {
        // This is surer than a bare `id`, which may number the rows.
        FieldRole::Id => whole.ends_with("vehicleid").then_some(3),
        FieldRole::Time => {
            let is_dated = ["timestamp", "datetime"].iter().any(|word| whole.contains(word)) || whole.ends_with("time");
            is_dated.then_some(40)
        }
        FieldRole::X => ["longitude", "lon", "lng"].iter().any(|end| ends_with_word(name, end)).then_some(40),
        FieldRole::Y => ["latitude", "lat"].iter().any(|end| ends_with_word(name, end)).then_some(40),
        _ => None,
    };
    by_resemblance.into_iter().chain(by_last_segment).min()
}

/// A name's letters and digits, in lower case, without a unit in brackets.
pub(super) fn normalize(name: &str) -> String {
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

/// The index of a name as it is spelt, or else in any case and with any punctuation.
pub(crate) fn find_field(names: &[String], wanted: &str) -> Option<usize> {
    let loosely = || names.iter().position(|name| !normalize(name).is_empty() && normalize(name) == normalize(wanted));
    names.iter().position(|name| name == wanted).or_else(loosely)
}

/// The index of the name that fits a role best, among those that are not `taken`. A tie is an error.
pub(crate) fn guess_field(
    role: FieldRole,
    space: Space,
    names: &[String],
    taken: &[Option<usize>],
) -> Result<Option<usize>, String> {
    let free = names.iter().enumerate().filter(|(field, _)| !taken.contains(&Some(*field)));
    let mut ranked: Vec<(usize, usize)> =
        free.filter_map(|(field, name)| Some((rank(role, space, name)?, field))).collect();
    ranked.sort_unstable();
    match ranked[..] {
        [(best, one), (next, other), ..] if best == next => {
            let (one, other, word) = (excerpt(&names[one]), excerpt(&names[other]), role.word(space));
            Err(format!("either {one} or {other} could be {word}; say which with --columns {word}=NAME"))
        }
        _ => Ok(ranked.first().map(|&(_, field)| field)),
    }
}
