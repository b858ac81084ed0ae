//! Compares the device schemes on a trace: the messages that each saves, and how often its answers are right.

mod measures;
mod render;
mod scores;

pub(crate) use measures::{greatest_speed, precision};
pub(crate) use render::{html_page, text_table};
pub(crate) use scores::score_pipelines;
