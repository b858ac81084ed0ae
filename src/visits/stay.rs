//! One object's time in one answer.

use crate::geometry::Point;
use crate::model::{Attrs, Id, Meta, Reason, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum End {
    /// There was an exit, with this reason.
    Exit(Option<Reason>),
    /// The input ended first.
    Open,
}

impl End {
    pub fn name(self) -> &'static str {
        match self {
            End::Exit(None) => "left",
            End::Exit(Some(reason)) => reason.name(),
            End::Open => "open",
        }
    }
}

pub(super) struct Stay {
    pub query: Id,
    /// Empty unless the query has `each`.
    pub focal: Id,
    pub object: Id,
    pub entered: Time,
    /// The time of the exit. For an open stay, that of the object's last report.
    pub until: Time,
    pub end: End,
    /// The place, the query's `meta` and the object's `attrs`, all as of the enter.
    pub at: Point,
    pub meta: Option<Meta>,
    pub attrs: Option<Attrs>,
}

impl Stay {
    /// `None` if it began before any record had a time. A query may find an object that never reports again, and then
    /// the stay has no length.
    pub fn micros(&self) -> Option<i64> {
        let entered = self.entered.known()?;
        Some(self.until.max(entered).micros().saturating_sub(entered.micros()))
    }
}

pub(super) fn seconds(micros: i64) -> f64 {
    micros as f64 / 1e6
}
