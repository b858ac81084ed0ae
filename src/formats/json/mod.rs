//! JSON that is not a record on each line: arrays, feature collections, and objects that span lines. It is streamed.

mod decode;
mod pieces;
mod sniff;
mod split;

pub(super) use sniff::sniff_object;
pub(super) use split::JsonSplitter;
