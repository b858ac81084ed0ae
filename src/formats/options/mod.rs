//! What is known about an input before it is read: the user's flags, and the engine that it is for.

mod columns;
mod context;
mod delivery;
mod input;

pub(super) use columns::FieldRole;
pub(crate) use context::Context;
pub(crate) use delivery::Delivery;
pub(super) use input::{CoordinateUnit, Pass, Purpose, file_stem};
pub(crate) use input::{Format, InputOptions, TextOptions, parse_skip};
