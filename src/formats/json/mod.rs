//! JSON that is not a record on each line: arrays, feature collections, and objects that span lines. It is streamed.

mod decode;
mod split;

pub(super) use split::{JsonSplitter, sniff_object};
