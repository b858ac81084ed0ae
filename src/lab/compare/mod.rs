//! Compares the device schemes on a trace: the messages that each saves, and how often its answers are right.

mod measures;
mod render;
mod scores;

pub(crate) use measures::{precision, top_speeds};
pub(crate) use render::{html_page, text_report, verdict};
pub(crate) use scores::score_pipelines;
