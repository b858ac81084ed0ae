//! The command line. It is public only so that the binary can reach it.

mod bench;
mod cluster;
mod commands;
mod compare;
mod config;
mod demo;
mod devices;
mod errors;
mod folder;
mod generate;
mod graph;
mod notes;
mod options;
mod run;
mod serve;
mod token;
mod trace;
mod validate;
mod visits;

pub use commands::main;

use crate::process::say;
use errors::{UsageError, faults};
