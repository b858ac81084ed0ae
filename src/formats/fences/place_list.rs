//! Features from JSON objects that are neither GeoJSON nor query records, and from the wrappers around them.

use super::feature::{Features, FileKind, Property, quote};
use super::ids::ID_NAMES;
use super::place::{find_any, find_axes, is_shape, read_place};
use super::query_options::is_setting;
use crate::formats::fields::{MAX_COLUMN_NAME, TypedCell, mentions};
use crate::geometry::Space;
use serde_json::{Map, Value as Json};

/// Objects under these keys hold properties of the place itself, as in Home Assistant and Traccar.
const OWN_PROPERTIES: [&str; 3] = ["attributes", "properties", "options"];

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
    has_position: bool,
}

impl Place {
    pub fn new(json: &Json, space: Space) -> Place {
        let mut properties = Vec::new();
        if let Some(object) = json.as_object() {
            flatten(object, "", &mut properties);
        }
        let names: Vec<String> = properties.iter().map(|property| property.name.clone()).collect();
        Place { has_position: find_axes(&names, space).is_some(), properties, names }
    }

    fn has_shape_text(&self) -> bool {
        self.properties.iter().any(|property| is_shape(&property.value))
    }

    pub fn has_shape(&self) -> bool {
        self.has_position || self.has_shape_text()
    }

    /// Whether it is a whole fence without `--radius`.
    pub fn has_size(&self) -> bool {
        let has_radius = self.names.iter().any(|name| mentions(name, "radius") || name == "rad");
        self.has_shape_text() || self.has_position && has_radius
    }

    /// Home Assistant lists people and sensors among its zones, and some of those have a position.
    fn is_other_entity(&self) -> bool {
        let entity = self.properties.iter().find(|property| property.name == "entity_id");
        self.names.iter().any(|name| name == "attributes")
            && entity.is_some_and(|entity| entity.text().split_once('.').is_some_and(|(domain, _)| domain != "zone"))
    }

    /// Whether it belongs in a list of places, even if only to be skipped.
    pub fn is_place(&self) -> bool {
        self.has_shape() || self.is_other_entity()
    }

    /// `key` is the one that the place stands under, if its list is an object.
    pub fn add_to(
        self,
        features: &mut Features,
        line: u64,
        key: Option<&str>,
        inherited: &[Property],
    ) -> Result<(), String> {
        let is_skipped = self.is_other_entity();
        let origin = format!("place {}, line {line}", features.next_number());
        let mut feature = features.begin(FileKind::PlaceList, origin, self.properties);
        feature.id = key.map(String::from);
        for property in inherited {
            if feature.property(&property.name).is_none() {
                feature.properties.push(property.clone());
            }
        }
        if !is_skipped {
            read_place(&mut feature, None, features)?;
        }
        features.push(feature)
    }
}

fn flatten(object: &Map<String, Json>, prefix: &str, properties: &mut Vec<Property>) {
    let mut nested = Vec::new();
    for (key, value) in object {
        let name = format!("{prefix}{key}");
        match value.as_object() {
            // The keys of a filter or a geometry are not those of the place.
            Some(_)
                if key.eq_ignore_ascii_case("where")
                    || value["type"].is_string() && value["coordinates"].is_array() =>
            {
                properties.push(Property::of_json(&name, value));
            }
            Some(inner) if name.len() < MAX_COLUMN_NAME => {
                let is_own = OWN_PROPERTIES.contains(&name.as_str());
                nested.push((if is_own { String::new() } else { format!("{name}.") }, inner));
                if is_own {
                    properties.push(Property { name, value: TypedCell::Null });
                }
            }
            _ if properties.iter().any(|property| property.name == name) => {}
            _ => properties.push(Property::of_json(&name, value)),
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
            inherited.insert(0, Property::of_json(name, value));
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
        let is_outline = is_named && places().all(|place| find_any(&place.names, &ID_NAMES).is_none());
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
