//! The command line. It is public only so that the binary and the Python binding can reach it.

mod bench;
mod cluster;
mod commands;
mod compare;
mod config;
mod demo;
mod devices;
#[cfg(feature = "columnar")]
pub mod embedded;
mod errors;
mod folder;
mod front;
mod generate;
mod graph;
mod notes;
mod options;
mod run;
mod serve;
mod tables;
mod token;
mod trace;
mod validate;

pub use commands::main;

use crate::process::say;
use errors::{UsageError, faults};
