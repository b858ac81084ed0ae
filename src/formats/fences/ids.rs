//! The ids of features: which property holds them, and how they are kept apart across files.

use super::feature::{Feature, FileKind, Property, quote};
use super::query_options::is_setting;
use super::warnings::Warnings;
use crate::formats::fields::{TypedCell, find_field, has_word, mentions, words};
use crate::model::{Block, Control, Id};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// So much of a file's name goes into ids, which leaves them well within their limit.
const PREFIX_CHARS: usize = 48;

/// The properties that name a place, the preferred first. The last three are those of Home Assistant, of the geofences
/// of phone apps, and of OwnTracks.
pub(super) const ID_NAMES: [&str; 9] =
    ["id", "name", "place", "zone", "site", "stop_id", "entity_id", "identifier", "desc"];
/// What drawing programs call a new shape, and how they say "untitled" in the commonest languages.
const SHAPE_WORDS: &str =
    "new polyg* políg* polig* placemark ortsmarkierung path line point circle rectangle shape marker";
const UNTITLED: &str = "untitled|unnamed|no name|unbenannt|ohne titel|sans titre|sin título|sem título|senza titolo|naamlo|\
    namnlös|uten navn|unavngiv|nimetön|bez nazwy|bez tytułu|bez názvu|adsız|без названия|без назви|未命名|無題|제목 없";

/// Whether a name is one that a program gives every new shape. Such a name says nothing once two features have it.
fn is_default_name(name: &str) -> bool {
    let is_generic = |word: &String| has_word(word, SHAPE_WORDS) || word.parse::<u32>().is_ok() && word != name;
    UNTITLED.split('|').any(|words| name.to_lowercase().contains(words)) || words(name).iter().all(is_generic)
}

/// What a feature says of itself.
struct Labels {
    key: Option<String>,
    name: Option<String>,
}

impl Labels {
    fn of_all(features: &[&mut Feature]) -> Vec<Labels> {
        let (mut all, mut fields) = (Vec::new(), [None; ID_NAMES.len()]);
        for (index, feature) in features.iter().enumerate() {
            if index == 0 || !feature.names().eq(features[index - 1].names()) {
                let names = Vec::from_iter(feature.names());
                fields = ID_NAMES.map(|name| find_field(&names, name));
            }
            let text = |field: &usize| {
                Some(&feature.properties[*field]).filter(|it| !it.value.is_missing()).map(Property::text)
            };
            let (key, mut names) = (fields[0].as_ref().and_then(text), fields[1..].iter().flatten());
            all.push(match feature.file_kind {
                FileKind::GeoJson | FileKind::Layer => {
                    Labels { key: feature.id.clone().or(key), name: fields[1].as_ref().and_then(text) }
                }
                FileKind::Table { .. } => Labels { key, name: fields[1..6].iter().flatten().next().and_then(text) },
                FileKind::PlaceList => Labels { key, name: names.find_map(text).or(feature.id.clone()) },
            });
        }
        all
    }
}

/// Gives each feature its id. Features that share one are united, so one that no person has chosen must not be shared.
pub(super) fn choose_ids(features: &mut [&mut Feature], id_name: Option<&str>) {
    if let Some(name) = id_name {
        for feature in features {
            let own = feature.id.take().filter(|_| name == "id" && feature.file_kind == FileKind::GeoJson);
            feature.id = feature
                .property(name)
                .or(feature.find(&[name]))
                .filter(|it| it.is_filled())
                .map(Property::text)
                .or(own);
        }
        return;
    }
    let labels = Labels::of_all(features);
    let (mut by_key, mut by_name) = (HashMap::<&str, Vec<usize>>::new(), HashMap::<&str, usize>::new());
    for (index, Labels { key, name }) in labels.iter().enumerate() {
        key.iter().for_each(|key| by_key.entry(key).or_default().push(index));
        name.iter().for_each(|name| *by_name.entry(name).or_default() += 1);
    }
    let is_shared_by_chance = |(key, sharers): (&&str, &Vec<usize>)| {
        let differ = |other: &usize| {
            let names = [sharers[0], *other].map(|index| labels[index].name.as_ref());
            let is_of_other_layer = features[sharers[0]].layer != features[*other].layer;
            matches!(names, [Some(one), Some(other)] if one != other) || is_of_other_layer && key.parse::<u64>().is_ok()
        };
        // A GIS fills a new field with one number, which is mostly 0.
        let is_of_all = sharers.len() == labels.len() && features[0].file_kind == FileKind::Layer;
        let is_default = ["0", "-1"].contains(key) || is_of_all && key.parse::<u64>().is_ok();
        sharers.len() > 1 && (is_default || sharers.iter().any(differ))
    };
    let bad_keys: HashSet<&str> = by_key.iter().filter(|it| is_shared_by_chance(*it)).map(|(key, _)| *key).collect();
    let number = |index: usize| labels[index].key.as_ref()?.parse::<usize>().ok();
    let are_row_numbers = !labels.is_empty()
        && (0..labels.len())
            .all(|index| number(0).filter(|first| *first <= 1).is_some_and(|it| number(index) == Some(it + index)));
    // Where some numbers are no ids, the others are none either.
    let numbers_give_way =
        are_row_numbers && by_name.len() == labels.len() || bad_keys.iter().any(|key| key.parse::<i64>().is_ok());
    for (feature, Labels { key, name }) in features.iter_mut().zip(&labels) {
        let is_chosen =
            |key: &&String| !bad_keys.contains(key.as_str()) && !(numbers_give_way && key.parse::<i64>().is_ok());
        let is_given = |name: &&String| by_name[name.as_str()] == 1 || !is_default_name(name);
        feature.id = key.as_ref().filter(is_chosen).or(name.as_ref().filter(is_given)).cloned();
    }
}

/// The ids of the queries that are there before a file is read, each with where it came from.
#[derive(Default)]
pub(super) struct TakenIds {
    owners: HashMap<Id, Arc<str>>,
}

impl TakenIds {
    pub fn new(owner: &str, ids: impl IntoIterator<Item = Id>) -> TakenIds {
        let owner: Arc<str> = owner.into();
        TakenIds { owners: ids.into_iter().map(|id| (id, owner.clone())).collect() }
    }

    /// What must stand before the numbers of a file's unnamed features, so that they replace no query. It is empty
    /// if the bare numbers are free.
    pub fn free_prefix(&self, file_stem: &str, numbers: &[usize]) -> String {
        let stem: String = file_stem.chars().take(PREFIX_CHARS).collect();
        let mut prefix = String::new();
        let mut attempt = 1;
        while numbers.iter().any(|number| self.owners.contains_key(&Id::from(format!("{prefix}{number}")))) {
            prefix = if attempt == 1 { format!("{stem}:") } else { format!("{stem}-{attempt}:") };
            attempt += 1;
        }
        prefix
    }

    pub fn is_empty(&self) -> bool {
        self.owners.is_empty()
    }

    /// Takes the ids of a file's queries, and warns of each that replaces a query from elsewhere.
    pub fn take(&mut self, file_name: &str, block: &Block, warnings: &mut Warnings) {
        let file: Arc<str> = file_name.into();
        for (_, control) in block.controls() {
            match control {
                Control::Query(query) => {
                    if let Some(owner) = self.owners.insert(query.id.clone(), file.clone())
                        && !Arc::ptr_eq(&owner, &file)
                    {
                        let message = format!("query {} replaces the one of {owner}", quote(query.id.as_str()));
                        warnings.add("replaced queries", message);
                    }
                }
                Control::Cancel(id) => {
                    self.owners.remove(id);
                }
                Control::Tick => {}
            }
        }
    }
}

/// A warning for features that go by their numbers, if some property looks as if it held their names.
pub(super) fn suggest_id_property(unnamed: &[&Feature]) -> Option<String> {
    let first = unnamed.first()?;
    let mut best = None;
    for (index, property) in first.properties.iter().enumerate() {
        let name = &property.name;
        let is_scalar = !matches!(property.value, TypedCell::Json(_) | TypedCell::Bytes(_) | TypedCell::Bool(_));
        if !is_scalar || !property.is_filled() || first.shape_properties.contains(&index) {
            continue;
        }
        let says_name = ["name", "title", "label"].iter().any(|word| mentions(name, word));
        let says_key = words(name).last().is_some_and(|word| ["id", "code", "ref", "no", "number"].contains(&&**word));
        let is_text = property.value.as_str().is_some_and(|text| text.contains(char::is_alphabetic));
        // Drawing tools give every feature a colour.
        let is_style = ["stroke", "fill", "marker", "color", "colour"].iter().any(|word| mentions(name, word));
        if is_style || is_setting(name) || ID_NAMES[..2].contains(&name.to_lowercase().as_str()) {
            continue;
        }
        let values: HashSet<String> =
            unnamed.iter().filter_map(|feature| Some(feature.property(name)?.text())).collect();
        let score = (values.len() == unnamed.len(), says_name, is_text, says_key);
        let is_candidate = says_name || says_key || is_text || index == 0 && values.len() == unnamed.len();
        if is_candidate && best.is_none_or(|(best_score, _)| score > best_score) {
            best = Some((score, property));
        }
    }
    let (_, property) = best?;
    Some(format!(
        "fences with no id or name go by their numbers; to name them by {}, give --query-id {}",
        first.label(property),
        quote(&property.name)
    ))
}
