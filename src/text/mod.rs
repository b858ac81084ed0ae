//! From raw bytes to text: compression, encodings, line ends, and fast searches for special bytes.

mod brackets;
mod encoding;
mod excerpt;
mod lines;
mod scan;
#[cfg(feature = "cli")]
mod unpack;

pub(crate) use brackets::Brackets;
#[cfg(feature = "archives")]
pub(crate) use encoding::guess_encoding;
pub(crate) use encoding::{TextDecoder, read_text};
pub(crate) use excerpt::{excerpt, is_binary, listed, printable, without_binary};
pub(crate) use lines::{count_lines, line_end};
pub(crate) use scan::{classify, find_special, specials};
#[cfg(feature = "cli")]
pub(crate) use unpack::Unpacker;
