//! Reads a stream of bytes in any format, for files, stdin, sockets and HTTP bodies alike.

mod chunk;
mod detect;
mod files;
mod framer;
#[cfg(feature = "archives")]
mod members;
mod reader;
mod sampler;
mod source;
#[cfg(test)]
mod tests;

pub(super) use chunk::Chunk;
pub(crate) use files::Folder;
pub(crate) use framer::{Framer, InputError};
pub(crate) use reader::Reader;
