//! Ids across files, and for features that have none.

use super::feature::{Feature, is_binary, quote};
use super::query_options::is_setting;
use super::units::{mentions, words};
use super::warnings::Warnings;
use crate::model::{Block, Control, Id};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// So much of a file's name goes into ids, which leaves them well within their limit.
const PREFIX_CHARS: usize = 48;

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
        let is_scalar = property.value.is_string() || property.value.is_number();
        if !is_scalar || !property.is_filled() || first.shape_properties.contains(&index) {
            continue;
        }
        let says_name = ["name", "title", "label"].iter().any(|word| mentions(name, word));
        let says_key = words(name).last().is_some_and(|word| ["id", "code", "ref", "no", "number"].contains(&&**word));
        let is_text = property.value.as_str().is_some_and(|text| text.contains(char::is_alphabetic));
        // Drawing tools give every feature a colour.
        let is_style = ["stroke", "fill", "marker", "color", "colour"].iter().any(|word| mentions(name, word));
        if is_style || is_setting(name) || is_binary(name) {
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
