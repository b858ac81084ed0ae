//! From raw bytes to text: gzip, encodings, line ends, and fast searches for special bytes.

mod encoding;
mod excerpt;
mod lines;
mod scan;
mod unpack;

pub(crate) use encoding::{text_of, transcode_exactly};
pub(crate) use excerpt::{excerpt, is_binary, printable, without_binary};
pub(crate) use lines::{count_lines, line_end};
pub(crate) use scan::{classify, find_special, specials};
pub(crate) use unpack::Unpacker;
pub(crate) use unpack::{read_text, unpacked};
