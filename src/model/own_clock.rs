//! An object's own time.

use super::{Span, Time};
use serde::{Deserialize, Serialize};

/// An object's own time is that of its last report, plus as far as the clock has gone since the report came.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(i64, Span)", into = "(i64, Span)")]
pub(crate) struct OwnClock {
    /// Its own time at its last report.
    pub heard: Time,
    /// How far its own time is behind the clock. With the machine's clock that can be less than nothing.
    pub lag: Span,
}

impl OwnClock {
    /// That of an object whose last report came at the time that it gave.
    #[inline(always)]
    pub const fn punctual(heard: Time) -> OwnClock {
        OwnClock { heard, lag: Span::ZERO }
    }

    #[inline(always)]
    pub fn at(self, clock: Time) -> Time {
        clock.minus(self.lag)
    }

    /// After a report that is dated `t`, if at all.
    #[inline(always)]
    pub fn after_report(self, t: Time, clock: Time) -> OwnClock {
        match t.known() {
            Some(t) => OwnClock { heard: t, lag: clock.since(t) },
            None => OwnClock { heard: self.at(clock), lag: self.lag },
        }
    }
}

/// A time's own encoding is in seconds, and may round.
impl From<OwnClock> for (i64, Span) {
    fn from(OwnClock { heard, lag }: OwnClock) -> (i64, Span) {
        (heard.micros(), lag)
    }
}

impl From<(i64, Span)> for OwnClock {
    fn from((heard, lag): (i64, Span)) -> OwnClock {
        OwnClock { heard: if heard == Time::NONE.micros() { Time::NONE } else { Time::from_micros(heard) }, lag }
    }
}
