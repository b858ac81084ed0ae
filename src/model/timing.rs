//! When a query is active, and how it times its members' stays.

use super::{Query, Schedule, Span, Time, WrittenTime, parse_zone, zone_name};
use jiff::tz::TimeZone;

#[derive(Debug, PartialEq)]
pub(crate) struct Timing {
    pub dwell: Option<Span>,
    pub is_timed: bool,
    pub from: Time,
    pub until: Time,
    pub schedule: Option<Box<(Schedule, TimeZone)>>,
}

impl Timing {
    pub(super) const NONE: Timing =
        Timing { dwell: None, is_timed: false, from: Time::NONE, until: Time::NEVER, schedule: None };

    /// It writes into the query what depends on `usual_zone`, so that the query means the same when it is stored.
    pub(super) fn of(query: &mut Query, usual_zone: Option<&TimeZone>) -> Result<Timing, String> {
        let dwell = match query.dwell {
            None => None,
            Some(seconds) if seconds > 0.0 => Some(Span::from_micros((seconds * 1e6).round().clamp(1.0, 4e18) as i64)),
            Some(seconds) => return Err(format!("\"dwell\" must be more than 0 seconds, not {seconds}")),
        };
        let zone = match &query.timezone {
            Some(name) => parse_zone(name.as_str()).map_err(|cause| format!("\"timezone\": {cause}, not {name:?}"))?,
            None => usual_zone.cloned().unwrap_or(TimeZone::UTC),
        };
        if query.schedule.is_some() && query.timezone.is_none() {
            query.timezone = usual_zone.map(|zone| zone_name(zone).into());
        }
        let settle = |edge: &mut Option<WrittenTime>| {
            let t = edge.map(|written| written.in_zone(&zone)).transpose()?;
            *edge = t.map(WrittenTime::instant);
            Ok::<_, String>(t)
        };
        let from = settle(&mut query.from)?.unwrap_or(Time::NONE);
        let until = settle(&mut query.until)?.unwrap_or(Time::NEVER);
        if from >= until {
            return Err(format!("\"from\" ({from}) must be before \"until\" ({until})"));
        }
        let schedule = query.schedule.as_deref().map(|schedule| Box::new((schedule.clone(), zone)));
        Ok(Timing { dwell, is_timed: query.is_timed(), from, until, schedule })
    }

    /// Whether it can be inactive before it is deleted.
    #[inline]
    pub fn has_window(&self) -> bool {
        self.from != Time::NONE || self.schedule.is_some()
    }

    /// Whether it is active at a time, and when that may next change.
    pub fn window_at(&self, t: Time) -> (bool, Time) {
        match self.schedule.as_deref() {
            _ if t >= self.until => (false, Time::NEVER),
            _ if t < self.from => (false, self.from),
            None => (true, self.until),
            Some((schedule, zone)) => {
                let (is_open, next) = schedule.state_at(t, zone);
                (is_open, next.min(self.until))
            }
        }
    }
}
