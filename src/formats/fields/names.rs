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
            "ident courierid workerid employeeid personid participantid subjectid phoneid droneid robotid trainid \
             boatid aircraftid trailerid collarid tagid birdid",
            "trajectoryid trajid",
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
        // These are found by their values.
        (FieldRole::EastWest | FieldRole::NorthSouth, _) => &[],
    }
}

/// Things that a report may mention by id, and that are not what moves.
const OTHER_THINGS: &str = "order channel protocol trip route stop station customer client account tenant org \
    organization company fleet group request trace correlation job task delivery zone geofence place type model \
    status session gateway network cell provider operator agency project site";

/// Words that may follow the name of a coordinate, as in `LATITUDE N/S`.
const COORDINATE_SUFFIXES: &str = "n s e w ns ew north south east west deg degrees dd";

/// How well a name fits a role, or `None` if it does not fit. Lower is better.
///
/// A known name comes first, then a dotted path that ends in one, and last a name that only resembles one.
pub(crate) fn rank(role: FieldRole, space: Space, name: &str) -> Option<usize> {
    let groups = known_names(role, space);
    let group_of = |word: &str| groups.iter().position(|group| group.split(' ').any(|known| known == word));
    let whole = normalize(name);
    if let Some(group) = group_of(&whole) {
        return Some(2 * group);
    }
    let last_segment = normalize(name.rsplit('.').next().unwrap_or(name));
    let is_of_other_thing = role == FieldRole::Id && nested_id_owner(name).is_some_and(is_other_thing);
    let by_last_segment = group_of(&last_segment).filter(|_| !is_of_other_thing).map(|group| 20 + group);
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
    let with_suffix = || {
        let words = words(name);
        let (first, rest) = words.split_first()?;
        let is_suffix = |word: &String| COORDINATE_SUFFIXES.split(' ').any(|suffix| suffix == word);
        (first.len() > 1 && group_of(first).is_some() && rest.iter().all(is_suffix)).then_some(41)
    };
    let best = by_resemblance.into_iter().chain(by_last_segment).min();
    if matches!(role, FieldRole::X | FieldRole::Y) { best.or_else(with_suffix) } else { best }
}

/// For a name such as `order.id`, whose last key alone does not say what it names, the key before that.
fn nested_id_owner(name: &str) -> Option<&str> {
    let mut keys = name.rsplit('.');
    let last = normalize(keys.next()?);
    keys.next().filter(|_| ["id", "uuid", "identifier", "name", "label"].contains(&last.as_str()))
}

fn is_other_thing(word: &str) -> bool {
    let word = normalize(word);
    OTHER_THINGS.split(' ').any(|thing| thing == word)
}

/// Whether a name is so specific, as `mmsi` and `vehicle_id` are, that it is seldom anything but the object's id.
pub(crate) fn is_sure_id(name: &str) -> bool {
    let of_bare_id = rank(FieldRole::Id, Space::Geo, "id");
    rank(FieldRole::Id, Space::Geo, name).is_some_and(|rank| Some(rank) < of_bare_id)
}

/// Whether a name is a known one for the id, or is like `nurse_id`.
pub(crate) fn may_name_object(name: &str) -> bool {
    rank(FieldRole::Id, Space::Geo, name).is_some()
        || matches!(&words(name)[..], [.., owner, last] if last == "id" && !is_other_thing(owner))
}

/// The words of a name in lower case. `gpsLat` and `GPS_LAT` both have two.
pub(crate) fn words(name: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    let mut previous = ' ';
    for letter in name.chars() {
        if letter.is_alphanumeric() {
            match words.last_mut() {
                Some(word) if previous.is_alphanumeric() && !(previous.is_lowercase() && letter.is_uppercase()) => {
                    word.extend(letter.to_lowercase())
                }
                _ => words.push(letter.to_lowercase().collect()),
            }
        }
        previous = letter;
    }
    words
}

/// A name's letters and digits, in lower case, without a unit in brackets.
pub(crate) fn normalize(name: &str) -> String {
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
    if role == FieldRole::Id
        && let Some(&(best, field)) = ranked.first()
        && let Some(rival) = rival_of_nested_id(names, field, space)
    {
        ranked.insert(1, (best, rival));
    }
    match ranked[..] {
        [(best, one), (next, other), ..] if best == next => {
            let (one, other, word) = (excerpt(&names[one]), excerpt(&names[other]), role.word(space));
            Err(format!("either {one} or {other} could be {word}; say which with --columns {word}=NAME"))
        }
        _ => Ok(ranked.first().map(|&(_, field)| field)),
    }
}

/// A name such as `visit.id` is no likelier than `nurse_id`, unless the coordinates lie beside it.
fn rival_of_nested_id(names: &[String], field: usize, space: Space) -> Option<usize> {
    let name = &names[field];
    nested_id_owner(name).filter(|_| rank(FieldRole::Id, space, name) >= Some(20))?;
    let (parent, _) = name.rsplit_once('.')?;
    let is_coordinate =
        |other: &str| [FieldRole::X, FieldRole::Point].iter().any(|&it| rank(it, space, other).is_some());
    if names.iter().any(|other| other.starts_with(parent) && is_coordinate(other)) {
        return None;
    }
    names.iter().position(|other| !other.contains('.') && may_name_object(other))
}
