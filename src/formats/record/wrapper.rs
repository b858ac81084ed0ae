//! Tells a wrapper from a record, and chooses the list that holds its records.

use super::enclosing::Enclosing;
use super::lists::{FieldsAndLists, List};
use crate::formats::decoding::{DecodeResult, Decoder, Fault};
use crate::formats::fields::rank;
use crate::formats::layouts::{Surroundings, list_rank, recognise_exactly};
use crate::formats::options::FieldRole;
use crate::formats::roles::Finding;
use crate::formats::rows::{FlatRecord, has_position_names};
use crate::text::{excerpt, listed};
use serde_json::{Map, Value as Json};

/// Wrappers may lie this deep within each other.
const MAX_WRAPPERS: usize = 8;
/// A list is judged by this many of its first items.
const PROBED_ITEMS: usize = 32;
/// A list under one of these keys holds the records, even if the wrapper has an id and a position of its own.
const USUAL_KEYS: [&str; 10] =
    ["features", "data", "records", "positions", "locations", "vehicles", "aircraft", "entity", "items", "results"];

/// What the items of a list are. The order is that of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Items {
    /// The records of a known layout in the list where it keeps them, with that list's rank.
    Known(usize),
    Reports,
    /// Lines of a known layout in some other list.
    KnownOthers,
    Unknown,
    None,
}

impl Decoder<'_> {
    /// The index of the list that holds the records, or `None` if the object is a record itself.
    pub(super) fn choose_list(
        &mut self,
        text: &str,
        object: &FieldsAndLists,
        outer: &Enclosing,
    ) -> DecodeResult<Option<usize>> {
        let FieldsAndLists { fields, lists } = object;
        if fields.contains_key("op") || outer.depth >= MAX_WRAPPERS {
            return Ok(None);
        }
        let wanted = self.settings.options.records.as_deref().filter(|wanted| leads_to(&outer.path, wanted));
        if let Some(wanted) = wanted {
            let is_on_path = |list: &List| {
                let path = outer.path_to(&list.path);
                path == wanted || leads_to(&path, wanted)
            };
            if let Some(index) = lists.iter().position(is_on_path) {
                return Ok(Some(index));
            }
        }
        let flat = FlatRecord::new(fields);
        if let Some(layout) = recognise_exactly(flat.row(), &outer.around).filter(|_| !fields.contains_key("attrs")) {
            return Ok(lists.iter().position(|list| layout.lists.contains(&list.path.as_str())));
        }

        let mut around = Surroundings { list: String::new(), wrapper: flat.into_static() };
        let mut judged = Vec::new();
        for (index, list) in lists.iter().enumerate() {
            around.list.clone_from(&list.path);
            judged.push((self.judge_items(text, list, &around, outer.depth), index));
        }
        judged.sort_unstable();
        let Some(&(best, chosen)) = judged.first() else { return Ok(None) };
        let with_reports: Vec<usize> =
            judged.iter().filter(|(items, _)| *items <= Items::Reports).map(|&(_, index)| index).collect();
        let mut paths: Vec<String> = with_reports.iter().map(|&index| outer.path_to(&lists[index].path)).collect();

        let names = &around.wrapper.table.names;
        let (options, space) = (&self.settings.options, self.rules.space);
        let has_id = names.iter().any(|name| rank(FieldRole::Id, space, name).is_some());
        let has_position = has_position_names(names, options, space);
        let has_usual_key = USUAL_KEYS.contains(&lists[chosen].path.as_str());
        let is_named = has_id || options.id.is_some() || options.names_field_for(FieldRole::Id) || outer.id.is_some();
        if with_reports.is_empty() {
            // The items of a list that is all there is are tried, so that the message is about their fields.
            let is_wrapper = !has_position && (!has_id || has_usual_key || best == Items::KnownOthers);
            return Ok(is_wrapper.then_some(chosen));
        }
        if has_position && is_named && !has_usual_key && best == Items::Reports {
            self.note(Finding::InnerLists(paths));
            return Ok(None);
        }
        if let Some(wanted) = wanted {
            let (wanted, paths) = (excerpt(wanted), listed(paths));
            return Err((Fault::Syntax, format!("--records names {wanted}, but the records are in {paths}")));
        }
        if with_reports.len() > 1 && best == Items::Reports {
            // The start of a long document has been read from one list already, so its events cannot be trusted.
            let fault = if outer.is_rest { Fault::Fatal } else { Fault::Syntax };
            let paths = listed(paths);
            return Err((
                fault,
                format!("several lists could hold the records: {paths}; say which with --records PATH"),
            ));
        }
        if with_reports.len() > 1 {
            self.note(Finding::List { read: paths.remove(0), others: paths });
        }
        Ok(Some(chosen))
    }

    fn judge_items(&self, text: &str, list: &List, around: &Surroundings, depth: usize) -> Items {
        let mut best = Items::None;
        for item in list.items(text).take(PROBED_ITEMS) {
            best = best.min(self.judge_item(&text[item], around, depth));
            if best <= Items::Reports {
                break;
            }
        }
        best
    }

    fn judge_item(&self, text: &str, around: &Surroundings, depth: usize) -> Items {
        let (record, lists) = match FieldsAndLists::of(text) {
            Some(FieldsAndLists { fields, lists }) => (fields, lists),
            None => (serde_json::from_str::<Map<String, Json>>(text).unwrap_or_default(), Vec::new()),
        };
        let flat = FlatRecord::new(&record);
        if let Some(rank) = list_rank(flat.row(), around) {
            return Items::Known(rank);
        }
        if record.contains_key("op") || has_position_names(&flat.table.names, &self.settings.options, self.rules.space)
        {
            return Items::Reports;
        }
        if recognise_exactly(flat.row(), around).is_some() {
            return Items::KnownOthers;
        }
        let mut inner = Surroundings { list: String::new(), wrapper: flat.into_static() };
        for list in lists.iter().filter(|_| depth < MAX_WRAPPERS) {
            inner.list.clone_from(&list.path);
            if self.judge_items(text, list, &inner, depth + 1) <= Items::Reports {
                return Items::Reports;
            }
        }
        Items::Unknown
    }
}

/// Whether a dotted path goes on past another.
fn leads_to(start: &str, path: &str) -> bool {
    start.is_empty() || path.strip_prefix(start).is_some_and(|rest| rest.starts_with('.'))
}
