//! GPX tracks. Each track is one object, named as the track is, or else after the file.

mod decode;
mod split;

pub(super) use split::GpxSplitter;
