//! The names that exports give their fields. They rank the fields that the values allow for a role.

use super::units::Dimension;
use crate::formats::options::FieldRole;
use crate::geometry::Space;

/// A Shapefile keeps this many bytes of a name.
pub(crate) const CUT_NAME: usize = 10;
/// Every row repeats the name of a column that is kept as an attribute, so it may have only so many bytes.
pub(crate) const MAX_COLUMN_NAME: usize = 256;

/// The known names of a role, in groups from the most preferred down. Two names of one group are equally likely.
fn known_names(role: FieldRole, space: Space) -> &'static [&'static str] {
    match (role, space) {
        (FieldRole::Id, _) => &[
            "individuallocalidentifier mmsi icao24 icao hex",
            "vehicleid vesselid shipid busid taxiid truckid carid bikeid scooterid animalid playerid assetid",
            "deviceid trackerid unitid imei taglocalidentifier individualid entityid agentid",
            "id",
            "vehicle device tracker unit asset vessel ship individual animal player tid identifier uuid uid",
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
        ],
        (FieldRole::Year, _) => &["year yr yyyy"],
        (FieldRole::Month, _) => &["month mon mo"],
        (FieldRole::Day, _) => &["day dd"],
        (FieldRole::Hour, _) => &["hour hr hh"],
        (FieldRole::Minute, _) => &["minute min mm"],
        (FieldRole::Second, _) => &["second sec ss"],
        (FieldRole::X, Space::Geo) => &["lon", "longitude lng long locationlong londeg", "x"],
        (FieldRole::Y, Space::Geo) => &["lat", "latitude locationlat latdeg", "y"],
        (FieldRole::X, Space::Plane) => &["x", "easting posx", "lon longitude lng long"],
        (FieldRole::Y, Space::Plane) => &["y", "northing posy", "lat latitude"],
        (FieldRole::Point, _) => {
            &["geometry wkt geom thegeom point", "location position coordinates coords gps geolocation geopoint"]
        }
        (FieldRole::Accuracy, _) => &["accuracy", "acc horizontalaccuracy gpsaccuracy hacc locationerrornumerical"],
        // The others are found by their values.
        _ => &[],
    }
}

/// Things that a report may mention by id, and that are not what moves.
const OTHER_THINGS: &str = "order channel protocol trip route stop station customer client account tenant org \
    organization company fleet group request trace correlation job task delivery zone geofence place type model \
    status session gateway network cell provider operator agency project site";

/// Beside the name of a coordinate, these make it something else.
const NOT_COORDINATES: &str = "err error acc accuracy sd std dev var variance delta diff offset ref dir hem hemisphere";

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
            let is_dated = whole.contains("timestamp") || whole.contains("datetime") || whole.ends_with("time");
            let has_unit = || time_unit_in(name).is_some() && has_word(name, "t time ts epoch unix elapsed");
            (is_dated || has_unit()).then_some(40)
        }
        FieldRole::X | FieldRole::Y => match axes_in(name)[..] {
            [axis] if (axis == 0) == (role == FieldRole::X) && !has_word(name, NOT_COORDINATES) => Some(40),
            _ => None,
        },
        FieldRole::Point => matches!(axes_in(name)[..], [0, 1] | [1, 0]).then_some(1),
        _ => None,
    };
    by_resemblance.into_iter().chain(by_last_segment).min()
}

/// The axes that a name speaks of, in its order: 0 for the longitude and 1 for the latitude. `gpsLat` and `Latitud`
/// have one, `latlng` has two, and `flat` has none.
pub(crate) fn axes_in(name: &str) -> Vec<usize> {
    let (words, mut axes) = (words(name), Vec::new());
    for (index, word) in words.iter().enumerate() {
        match word.trim_end_matches(|c: char| c.is_ascii_digit()) {
            "latlon" | "latlng" | "latlong" | "latitudelongitude" => axes.extend([1, 0]),
            "lonlat" | "lnglat" | "longlat" | "longitudelatitude" | "xy" => axes.extend([0, 1]),
            "lon" | "lng" | "lnge" => axes.push(0),
            "long" if words.get(index + 1).is_none_or(|next| next != "name") => axes.push(0),
            "lat" => axes.push(1),
            // These are `latE7` and its like, in lower case.
            "lone" | "late" if word.len() > 4 => axes.push(usize::from(word.starts_with("lat"))),
            word if word.contains("longitud") => axes.push(0),
            word if word.contains("latitud") => axes.push(1),
            _ => {}
        }
    }
    axes
}

/// Whether a name has one of some words, which are parted by spaces. A word that ends in `*` may go on.
pub(crate) fn has_word(name: &str, wanted: &str) -> bool {
    let is_wanted = |word: &String| {
        wanted.split(' ').any(|it| it.strip_suffix('*').map_or(word == it, |start| word.starts_with(start)))
    };
    words(name).iter().any(is_wanted)
}

/// The seconds in the unit that a name ends with, as in `time (ms)`, or has before `since`.
pub(crate) fn time_unit_in(name: &str) -> Option<f64> {
    let words = words(name);
    let end = words.iter().position(|word| word == "since").unwrap_or(words.len());
    Dimension::Time.size_of(words[..end].last()?)
}

/// For a name such as `order.id`, whose last key alone does not say what it names, the key before that.
pub(crate) fn nested_id_owner(name: &str) -> Option<&str> {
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

/// Whether a name that is not known is yet like that of an object's key, as `nurse_id` and `Tag No.` are.
pub(crate) fn may_name_object(name: &str) -> bool {
    let is_object = |owner: &str| rank(FieldRole::Id, Space::Geo, &format!("{owner}id")).is_some();
    match &words(name)[..] {
        [.., owner, last] if last == "id" => !is_other_thing(owner),
        [first, owner] if first == "id" => !is_other_thing(owner),
        [.., owner, _] if has_word(name, "name no nr num* serial code key ident* reg*") => is_object(owner),
        [owner] => is_object(owner),
        _ => false,
    }
}

/// The words of a name in lower case. `gpsLat` and `GPS_LAT` both have two, and a degree sign is the word `deg`.
pub(crate) fn words(name: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    let mut previous = ' ';
    for letter in name.chars() {
        let goes_on = previous.is_alphanumeric() && !(previous.is_lowercase() && letter.is_uppercase());
        match (letter, words.last_mut()) {
            ('°', _) => words.push("deg".into()),
            ('%', _) => words.push("%".into()),
            _ if !letter.is_alphanumeric() => {}
            (_, Some(word)) if goes_on => word.extend(letter.to_lowercase()),
            _ => words.push(letter.to_lowercase().collect()),
        }
        previous = letter;
    }
    words
}

/// Whether a name holds some ASCII text, in any case.
pub(crate) fn mentions(name: &str, text: &str) -> bool {
    name.as_bytes().windows(text.len()).any(|window| window.eq_ignore_ascii_case(text.as_bytes()))
}

/// A name's letters and digits, in lower case, without a unit in brackets.
pub(crate) fn normalize(name: &str) -> String {
    let bare = name.split(['(', '[']).next().filter(|bare| !bare.trim().is_empty()).unwrap_or(name);
    bare.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The index of a name as it is spelt, or else in any case and with any punctuation, or as a Shapefile has cut it.
pub(crate) fn find_field<T: AsRef<str>>(names: &[T], wanted: &str) -> Option<usize> {
    let position = |is_it: &dyn Fn(&str) -> bool| names.iter().position(|name| is_it(name.as_ref()));
    position(&|name| name == wanted).or_else(|| {
        let bare = normalize(wanted);
        let loosely = position(&|name| !bare.is_empty() && normalize(name) == bare);
        loosely.or_else(|| position(&|name| wanted.get(..CUT_NAME).is_some_and(|it| it.eq_ignore_ascii_case(name))))
    })
}

/// The fields whose names fit a role, each after its rank. The best comes first.
pub(crate) fn ranked(role: FieldRole, space: Space, names: &[String]) -> Vec<(usize, usize)> {
    let mut ranked: Vec<_> =
        names.iter().enumerate().filter_map(|(field, name)| Some((rank(role, space, name)?, field))).collect();
    ranked.sort_unstable();
    ranked
}
