//! A stream of MessagePack values. A record's number stands in for its line.

mod decode;
mod split;

pub(super) use split::MsgpackSplitter;
