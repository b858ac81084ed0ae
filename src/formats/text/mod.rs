//! From raw bytes to text: gzip, encodings, line ends, and fast searches for special bytes.

mod encoding;
mod excerpt;
mod lines;
mod scan;
mod unpack;

pub(super) use encoding::{text_of, transcode_exactly};
pub(super) use excerpt::excerpt;
pub(super) use lines::{count_lines, line_end};
pub(super) use scan::{classify, find_special, specials};
pub(super) use unpack::{Unpacker, read_bytes};
pub(crate) use unpack::{read_text, unpacked};
