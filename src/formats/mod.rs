//! Records in and events out. `docs/formats.md` describes the forms that are read.
//!
//! A [`Framer`] unpacks and transcodes bytes, finds their format, and cuts them into chunks of whole records.
//! That is serial and does little. Each [`Chunk`] is then decoded on any thread.

mod decode;
mod framer;
mod names;
mod numbers;
mod options;
mod output;
mod places;
mod queries;
mod records;
mod rejects;
mod split;
mod table;
mod times;
mod unpack;

pub(crate) use decode::Decoded;
pub(crate) use framer::{Framer, InputError, Reader};
pub(crate) use options::{Context, Format, InputOptions, parse_encoding};
pub(crate) use output::{Encoder, OutputOptions};
pub(crate) use queries::{parse_queries, read_queries};
pub(crate) use records::Written;
pub(crate) use rejects::{Fault, Reject, RejectLog};
pub(crate) use unpack::{read_text, unpacked};

/// The start of some input, for a message: short, on one line, and with control characters escaped.
fn excerpt(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}
