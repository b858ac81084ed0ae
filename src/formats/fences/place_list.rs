//! Features from JSON objects that are neither GeoJSON nor query records, and from the wrappers around them.

use super::feature::{Feature, Features, FileKind, Property, quote};
use super::place::{ID_NAMES, ShapeColumns, find_any};
use super::query_options::is_setting;
use super::units::mentions;
use super::wkt::{is_traccar_area, keyword};
use crate::formats::fields::{MAX_COLUMN_NAME, find_field};
use crate::geometry::Space;
use serde_json::{Map, Value as Json};

/// Objects under these keys hold properties of the place itself, as in Home Assistant and Traccar.
const OWN_PROPERTIES: [&str; 3] = ["attributes", "properties", "options"];
/// Ids in Home Assistant, in the geofences of phone apps, and in OwnTracks.
const OTHER_ID_NAMES: [&str; 3] = ["entity_id", "identifier", "desc"];

/// A list of places within a wrapper.
pub(super) struct PlaceList<'a> {
    /// The keys that lead to it.
    pub path: Vec<&'a str>,
    /// Each place, with its key if the list is an object.
    pub items: Vec<(Option<&'a str>, &'a Json)>,
    /// What the wrappers say for all places, such as a unit.
    pub inherited: Vec<Property>,
    /// Whether the places have sizes, which a list of vehicles would lack.
    has_sizes: bool,
}

/// A JSON object with its nested objects flattened, so that `location.lat` is found as a column would be.
pub(super) struct Place {
    properties: Vec<Property>,
    names: Vec<String>,
    columns: ShapeColumns,
}

impl Place {
    pub fn new(json: &Json, space: Space) -> Place {
        let mut properties = Vec::new();
        if let Some(object) = json.as_object() {
            flatten(object, "", &mut properties);
        }
        let names: Vec<String> = properties.iter().map(|property| property.name.clone()).collect();
        let columns = ShapeColumns::new(&names, space);
        Place { properties, names, columns }
    }

    fn has_shape_text(&self) -> bool {
        let text = |column: Option<usize>| self.properties[column?].value.as_str();
        let is_wkt = |text: &str| {
            text.contains('(') && ["POINT", "POLYGON", "LINESTRING"].iter().any(|word| keyword(text).contains(word))
        };
        text(self.columns.wkt).is_some_and(is_wkt) || text(self.columns.area).is_some_and(is_traccar_area)
    }

    pub fn has_shape(&self) -> bool {
        self.columns.position.is_some() || self.has_shape_text()
    }

    /// Whether it is a whole fence without `--radius`.
    pub fn has_size(&self) -> bool {
        let has_radius = self.names.iter().any(|name| mentions(name, "radius") || name == "rad");
        self.has_shape_text() || self.columns.position.is_some() && has_radius
    }

    /// Home Assistant lists people and sensors among its zones, and some of those have a position.
    fn is_other_entity(&self) -> bool {
        let entity = self.properties.iter().find(|property| property.name == "entity_id");
        self.columns.is_traccar
            && entity.is_some_and(|entity| entity.text().split_once('.').is_some_and(|(domain, _)| domain != "zone"))
    }

    /// Whether it belongs in a list of places, even if only to be skipped.
    pub fn is_place(&self) -> bool {
        self.has_shape() || self.is_other_entity()
    }

    fn id(&self, id_name: Option<&str>) -> Option<String> {
        let filled = |name: &str| Some(&self.properties[find_field(&self.names, name)?]).filter(|id| id.is_filled());
        match id_name {
            Some(name) => filled(name).map(Property::text),
            None => ID_NAMES.into_iter().chain(OTHER_ID_NAMES).find_map(filled).map(Property::text),
        }
    }

    /// `key` is the one that the place stands under, if its list is an object.
    pub fn add_to(
        self,
        features: &mut Features,
        line: u64,
        id_name: Option<&str>,
        key: Option<&str>,
        inherited: &[Property],
    ) -> Result<(), String> {
        let id = self.id(id_name).or(key.filter(|_| id_name.is_none()).map(String::from));
        let is_skipped = self.is_other_entity();
        let origin = format!("place {}, line {line}", features.next_number());
        let mut feature = Feature { id, ..Feature::new(FileKind::PlaceList, origin, self.properties) };
        for property in inherited {
            if feature.property(&property.name).is_none() {
                feature.properties.push(property.clone());
            }
        }
        if !is_skipped {
            features.check_room_for_shapes(&feature)?;
            self.columns.read_into(&mut feature, &mut features.warnings);
        }
        features.push(feature)
    }
}

fn flatten(object: &Map<String, Json>, prefix: &str, properties: &mut Vec<Property>) {
    let mut nested = Vec::new();
    for (key, value) in object {
        let name = format!("{prefix}{key}");
        match value.as_object() {
            // A filter's keys are those of the objects that it selects, not of the place.
            Some(inner) if !key.eq_ignore_ascii_case("where") && name.len() < MAX_COLUMN_NAME => {
                let is_own = OWN_PROPERTIES.contains(&name.as_str());
                nested.push((if is_own { String::new() } else { format!("{name}.") }, inner));
                if is_own {
                    properties.push(Property { name, value: Json::Null });
                }
            }
            _ if properties.iter().any(|property| property.name == name) => {}
            _ => properties.push(Property { name, value: value.clone() }),
        }
    }
    for (prefix, inner) in nested {
        flatten(inner, &prefix, properties);
    }
}

/// The list of places that a wrapper holds, at any depth. It is an error if several are equally likely.
pub(super) fn find_list<'a>(
    wrapper: &'a Json,
    space: Space,
    features: &mut Features,
) -> Result<Option<PlaceList<'a>>, String> {
    let mut lists = Vec::new();
    collect_lists(wrapper, &[], &[], space, &mut lists);
    let name = |list: &PlaceList| quote(&list.path.join("."));
    if lists.iter().any(|list| list.has_sizes) {
        for list in lists.iter().filter(|list| !list.has_sizes) {
            features.warnings.add("other lists", format!("the list {} is not read, since it has no radii", name(list)));
        }
        lists.retain(|list| list.has_sizes);
    }
    if lists.len() > 1 {
        let names: Vec<String> = lists.iter().take(5).map(name).collect();
        return Err(format!("it has several lists of places, {}; give each a file of its own", names.join(", ")));
    }
    Ok(lists.pop())
}

fn collect_lists<'a>(
    json: &'a Json,
    path: &[&'a str],
    inherited: &[Property],
    space: Space,
    lists: &mut Vec<PlaceList<'a>>,
) {
    let Some(object) = json.as_object() else { return };
    let mut inherited = inherited.to_vec();
    for (name, value) in object {
        if is_setting(name) && !value.is_array() {
            inherited.insert(0, Property { name: name.clone(), value: value.clone() });
        }
    }
    if is_keyed_list(object, space) {
        let items = object.iter().map(|(key, item)| (Some(key.as_str()), item)).collect();
        lists.push(PlaceList { path: path.to_vec(), items, inherited, has_sizes: true });
        return;
    }
    let keys: Vec<String> = object.keys().cloned().collect();
    let is_named = find_any(&keys, &ID_NAMES).is_some();
    for (key, value) in object {
        let path = [path, &[key.as_str()]].concat();
        let Some(items) = value.as_array() else {
            collect_lists(value, &path, &inherited, space, lists);
            continue;
        };
        let places = || items.iter().map(|item| Place::new(item, space));
        let has_sizes = places().any(|place| place.has_size());
        // Bare positions in something that has a name are the corners of its outline.
        let is_outline = is_named && places().all(|place| place.id(None).is_none());
        if has_sizes || !is_outline && places().any(|place| place.has_shape()) {
            let items = items.iter().map(|item| (None, item)).collect();
            lists.push(PlaceList { path, items, inherited: inherited.clone(), has_sizes });
        }
    }
}

/// Whether an object holds only places, each under its name.
pub(super) fn is_keyed_list(object: &Map<String, Json>, space: Space) -> bool {
    let is_whole_place = |item: &Json| {
        let has_own_values = item.as_object().is_some_and(|item| item.values().any(|value| !value.is_object()));
        has_own_values && Place::new(item, space).has_size()
    };
    !object.is_empty() && object.values().all(is_whole_place)
}
