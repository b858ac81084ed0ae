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
const UNTITLED: &str = "untitled|unnamed|no name|unbenannt|ohne titel|sans titre|sin título|sem título|senza titolo|\
    naamlo|namnlös|uten navn|unavngiv|nimetön|bez nazwy|bez tytułu|bez názvu|adsız|без названия|без назви|\
    未命名|無題|제목 없";

/// Whether a name is one that a program gives every new shape. Such a name says nothing once two features have it.
fn is_default_name(name: &str) -> bool {
    let is_generic = |word: &String| has_word(word, SHAPE_WORDS) || word.parse::<u32>().is_ok() && word != name;
    let lower_case = name.to_lowercase();
    TypedCell::Text(name.into()).is_missing()
        || UNTITLED.split('|').any(|words| lower_case.contains(words))
        || words(name).iter().all(is_generic)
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
            let filled = |field: &usize| Some(&feature.properties[*field]).filter(|property| property.is_filled());
            let text = |field: &usize| filled(field).map(Property::text);
            let key = fields[0].as_ref().and_then(filled).filter(|key| !key.value.is_missing()).map(Property::text);
            let mut names = fields[1..].iter().flatten();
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

/// Gives each feature the id in the property that `--query-id` names.
pub(super) fn take_named_ids(features: &mut [&mut Feature], name: &str) {
    for feature in features {
        let own = feature.id.take().filter(|_| name == "id" && feature.file_kind == FileKind::GeoJson);
        let property = feature.property(name).or_else(|| feature.find(&[name]).filter(|it| it.is_filled()));
        feature.id = property.map(Property::text).or(own);
    }
}

/// Gives each feature its id. Features that share one are united, so one that nobody has chosen must not be shared.
pub(super) fn choose_ids(features: &mut [&mut Feature], taken: &TakenIds) {
    let labels = Labels::of_all(features);
    let mut name_counts = HashMap::<&str, usize>::new();
    for name in labels.iter().filter_map(|labels| labels.name.as_deref()) {
        *name_counts.entry(name).or_default() += 1;
    }
    let chance_keys = keys_shared_by_chance(features, &labels);
    // Where some numbers are no ids, the others are none either.
    let mut numbers_give_way = chance_keys.iter().any(|key| is_number(key));
    if let Some(first) = first_row_number(&labels) {
        // The rows of two exports have the same numbers. A table that people number from 1 may be meant to replace.
        let is_export = first == 0 || features[0].file_kind.is_map();
        let would_replace = labels.iter().filter_map(|labels| labels.key.as_ref()).any(|key| taken.is_of_file(key));
        numbers_give_way |= name_counts.len() == labels.len() || is_export && would_replace;
    }
    for (feature, Labels { key, name }) in features.iter_mut().zip(&labels) {
        let gives_way = |key: &str| chance_keys.contains(key) || numbers_give_way && is_number(key);
        let name = name.as_deref().filter(|name| name_counts[name] == 1 || !is_default_name(name));
        feature.id = key.as_deref().filter(|key| !gives_way(key)).or(name).map(String::from);
    }
}

fn is_number(key: &str) -> bool {
    key.parse::<i64>().is_ok()
}

/// The first key, if all count up from 0 or 1.
fn first_row_number(labels: &[Labels]) -> Option<usize> {
    let number = |labels: &Labels| labels.key.as_ref()?.parse::<usize>().ok();
    let first = number(labels.first()?).filter(|first| *first <= 1)?;
    labels.iter().zip(first..).all(|(labels, row)| number(labels) == Some(row)).then_some(first)
}

fn keys_shared_by_chance<'a>(features: &[&mut Feature], labels: &'a [Labels]) -> HashSet<&'a str> {
    // A GIS fills a new field with one number, which is mostly 0.
    let is_constant = features.first().is_some_and(|first| first.file_kind == FileKind::Layer)
        && labels.iter().all(|own| own.key == labels[0].key);
    let (mut first_with, mut shared) = (HashMap::new(), HashSet::new());
    for (index, own) in labels.iter().enumerate() {
        let Some(key) = own.key.as_deref() else { continue };
        let first = *first_with.entry(key).or_insert(index);
        let has_other_name = matches!((&labels[first].name, &own.name), (Some(one), Some(other)) if one != other);
        let is_of_other_layer = features[first].layer != features[index].layer;
        let is_default = ["0", "-1"].contains(&key) || is_number(key) && (is_constant || is_of_other_layer);
        if first != index && (has_other_name || is_default) {
            shared.insert(key);
        }
    }
    shared
}

/// The ids of the queries that are there before a file is read, each with where it came from.
#[derive(Default)]
pub(super) struct TakenIds {
    owners: HashMap<Id, Arc<str>>,
    /// Whether they are those of a server, where an upload may well be the new version of an earlier one.
    are_registered: bool,
}

impl TakenIds {
    pub fn of_server(ids: impl IntoIterator<Item = Id>) -> TakenIds {
        let owner: Arc<str> = "the server".into();
        TakenIds { owners: ids.into_iter().map(|id| (id, owner.clone())).collect(), are_registered: true }
    }

    fn is_of_file(&self, id: &str) -> bool {
        !self.are_registered && self.owners.contains_key(&Id::new(id))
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
