//! What a record takes from the wrapper around it: a time and an id, if it has none of its own.

use crate::formats::decoding::{DecodeResult, Fault};
use crate::formats::fields::{TypedCell, find_field, normalize, rank, words};
use crate::formats::layouts::Surroundings;
use crate::formats::options::{FieldRole, InputOptions};
use crate::formats::rows::FlatRecord;
use crate::geometry::Space;
use crate::text::excerpt;

/// Names for the time of a whole snapshot. They would mean too little in a record.
const SNAPSHOT_TIMES: &str = "now lastupdated lastupdate updated generated generatedat asof fetchedat retrievedat \
                              polledat capturedat observedat reportedat sentat created when";
const OTHER_INSTANTS: [&str; 8] = ["expir", "next", "valid", "until", "since", "from", "start", "end"];
/// A longer value is no id and no time, and is not copied for each record.
const MAX_INHERITED: usize = 256;

/// A wrapper's field, by name and value.
pub(super) type Inherited = (String, TypedCell<'static>);

/// The default is that of a record that stands alone.
#[derive(Default)]
pub(crate) struct Enclosing {
    pub(super) around: Surroundings,
    /// The path of the record's list from the outermost wrapper, and the number of wrappers on it.
    pub(super) path: String,
    pub(super) depth: usize,
    pub(super) id: Option<Inherited>,
    /// An error concerns only the records that need this time.
    pub(super) time: Option<DecodeResult<Inherited>>,
    /// Whether the record is the rest of a document that was too long to hold, whose start has been decoded.
    pub(super) is_rest: bool,
}

impl Enclosing {
    /// For the rest of a document that the splitter has cut.
    pub fn rest_of_document() -> Enclosing {
        Enclosing { is_rest: true, ..Enclosing::default() }
    }

    /// The path of one of the record's own lists, from the outermost wrapper.
    pub(super) fn path_to(&self, list: &str) -> String {
        if self.path.is_empty() { list.into() } else { format!("{}.{list}", self.path) }
    }

    /// For the items of a list in the record that this encloses. `head` is that record's text up to the list.
    pub(super) fn enter(&self, around: Surroundings, head: &str, options: &InputOptions) -> Enclosing {
        let mut fields = FlatRecord::default();
        for (name, cell) in around.wrapper.table.names.iter().zip(&around.wrapper.cells) {
            let is_scalar =
                cell.as_str().map_or(cell.number().is_some(), |text| (1..=MAX_INHERITED).contains(&text.len()));
            if is_scalar && name.len() <= MAX_INHERITED {
                fields.push(name.clone(), cell.clone());
            }
        }
        let copy = |field: usize| (fields.table.names[field].clone(), fields.cells[field].to_static());
        let is_too_late = |field: usize| {
            let key = fields.table.names[field].rsplit('.').next().unwrap_or_default();
            self.is_rest && !head.contains(&format!("{key}\""))
        };
        let time = match best_field(&fields, FieldRole::Time, options) {
            Ok(Some(field)) if is_too_late(field) => {
                let name = excerpt(&fields.table.names[field]);
                Some(Err((Fault::Fatal, format!("the time {name} comes too long after its records; put it first"))))
            }
            Ok(field) => field.map(copy).map(Ok),
            Err(cause) => Some(Err((Fault::Time, cause))),
        };
        let id = best_field(&fields, FieldRole::Id, options).ok().flatten().filter(|&field| !is_too_late(field));
        Enclosing {
            path: self.path_to(&around.list),
            depth: self.depth + 1,
            id: id.map(copy).or_else(|| self.id.clone()),
            time: time.or_else(|| self.time.clone()),
            is_rest: false,
            around,
        }
    }
}

/// The wrapper's field that `--columns` names for a role, or else the one that fits it best. A tie is an error.
fn best_field(fields: &FlatRecord, role: FieldRole, options: &InputOptions) -> Result<Option<usize>, String> {
    if let Some((_, name)) = options.given_columns().iter().find(|(given, _)| *given == role) {
        return Ok(find_field(&fields.table.names, name));
    }
    let rank_of =
        |field| if role == FieldRole::Time { time_rank(fields, field) } else { id_rank(&fields.table.names[field]) };
    let mut ranked: Vec<(usize, usize)> =
        (0..fields.table.names.len()).filter_map(|field| Some((rank_of(field)?, field))).collect();
    ranked.sort_unstable();
    match ranked[..] {
        [(best, one), (next, other), ..] if best == next && fields.cells[one] != fields.cells[other] => {
            let (one, other) = (excerpt(&fields.table.names[one]), excerpt(&fields.table.names[other]));
            Err(format!("either {one} or {other} of the wrapper could be t; say which with --columns t=NAME"))
        }
        _ => Ok(ranked.first().map(|&(_, field)| field)),
    }
}

fn time_rank(fields: &FlatRecord, field: usize) -> Option<usize> {
    let (name, text) = (&fields.table.names[field], fields.cells[field].text());
    let last_key = normalize(name.rsplit('.').next().unwrap_or(name));
    let is_snapshot_time = SNAPSHOT_TIMES.split(' ').any(|known| known == last_key);
    // Last comes any other instant, unless it is a deadline or the bound of a search.
    let is_instant = || text.parse::<jiff::Timestamp>().is_ok() || words(name).last().is_some_and(|word| word == "at");
    let is_other_instant = || OTHER_INSTANTS.iter().any(|word| last_key.contains(word));
    let rank = rank(FieldRole::Time, Space::Geo, name)
        .or(is_snapshot_time.then_some(30))
        .or_else(|| (is_instant() && !is_other_instant()).then_some(50))?;
    let is_time = match fields.cells[field].number() {
        // A small number is a simulation's time under a plain name, and how long a request took under any other.
        Some(number) => number >= 1e8 || ["t", "time", "timestamp"].contains(&name.as_str()),
        None => text.bytes().filter(u8::is_ascii_digit).count() >= 8,
    };
    is_time.then_some(rank)
}

/// A wrapper's name is that of a layer or a feed, and not of an object.
fn id_rank(name: &str) -> Option<usize> {
    let is_title = ["name", "label"].iter().any(|title| normalize(name).ends_with(title));
    rank(FieldRole::Id, Space::Geo, name).filter(|_| !is_title)
}
