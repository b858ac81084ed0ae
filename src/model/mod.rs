//! Records, queries, filters and events: what every scheme, format and runtime has in common.

mod attrs;
mod block;
mod compiled;
mod event;
mod feature;
mod filter;
mod frames;
mod id;
mod protocol;
mod query;
mod record;
mod time;

pub(crate) use attrs::Attrs;
pub use attrs::Value;
pub(crate) use block::{Block, Control, Row};
pub(crate) use compiled::{CompiledQuery, Focus, Form};
pub use event::{Event, EventKind, Reason};
pub(crate) use event::{EventBatch, EventRow};
pub(crate) use feature::{Abilities, Feature};
pub use filter::Filter;
pub(crate) use frames::{ClientFrame, ServerFrame, encode_frame, read_frame};
pub use id::Id;
pub(crate) use id::{MAX_ID_BYTES, check_id};
pub(crate) use protocol::{
    Candidates, ClientQueries, ClientQuery, Domain, FenceUpdates, Instruction, Motion, Outline, Table, UplinkCause,
};
pub use protocol::{Downlink, Uplink};
pub use query::Query;
pub(crate) use query::{Rings, read_geometry};
pub use record::Record;
pub(crate) use record::RecordRules;
pub use time::Time;
pub(crate) use time::{ExactTime, Span, parse_duration};

/// `"; did you mean …?"` with the known word closest to `word`, or the list of them if none is close.
pub(crate) fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score > 0.6 => format!("; did you mean \"{nearest}\"?"),
        Some(_) => format!("; expected one of: {}", known.join(", ")),
        None => String::new(),
    }
}
