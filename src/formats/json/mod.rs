//! JSON that is not a record on each line: arrays, feature collections, and objects that span lines. It is streamed.

mod sniff;
mod split;

pub(super) use sniff::{first_value_spans_lines, sniff_object};
pub(super) use split::JsonSplitter;
