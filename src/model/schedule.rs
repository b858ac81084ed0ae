//! Weekly windows in local time.

use super::{Time, from_json, suggestion};
use jiff::{SignedDuration, Timestamp, civil, tz::TimeZone};
use serde::{Deserialize, Serialize};
use std::str::FromStr;

const DAY: i64 = 86_400;
const WEEK: i64 = 7 * DAY;
const MAX_WINDOWS: usize = 64;
/// An edge this many seconds before the local time has been passed, even if the clocks have changed in between.
const LONGEST_CHANGE: i64 = 3 * 3_600;

/// The hours of the week in which a query is active.
///
/// ```
/// let nights: rangewatch::Schedule = r#"[{"days": ["fri", "sat"], "from": "22:00", "until": "05:00"}]"#.parse()?;
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Window>", into = "Vec<Window>")]
pub struct Schedule {
    windows: Vec<Window>,
    /// The seconds of the week at which it opens (true) or closes, in order. It is empty if it is always open.
    edges: Vec<(i64, bool)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a window such as {\"days\":[\"fri\"],\"from\":\"22:00\",\"until\":\"05:00\"}"
)]
struct Window {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    days: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    until: Option<String>,
}

const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

fn read_day(text: &str) -> Result<i64, String> {
    let name = text.to_lowercase();
    let day = DAYS.iter().position(|day| name == *day || name == day[..3]).map(|day| day as i64);
    day.ok_or_else(|| format!("{text:?} is not a day such as \"mon\"{}", suggestion(&name, DAYS.map(|day| &day[..3]))))
}

/// Seconds after midnight.
fn read_time_of_day(text: &str) -> Result<i64, String> {
    if matches!(text, "24:00" | "24:00:00") {
        return Ok(DAY);
    }
    let time = civil::Time::strptime("%H:%M", text).or_else(|_| civil::Time::strptime("%H:%M:%S", text));
    let time = time.map_err(|_| format!("{text:?} is not a time of day such as \"22:00\""))?;
    Ok(time.duration_since(civil::Time::midnight()).as_secs())
}

impl Window {
    /// The seconds of the week at which it opens and closes, for each of its days. The last may close in the next week.
    fn spans(&self) -> Result<Vec<[i64; 2]>, String> {
        let from = self.from.as_deref().map_or(Ok(0), read_time_of_day)?;
        let until = self.until.as_deref().map_or(Ok(DAY), read_time_of_day)?;
        let until = if until <= from { until + DAY } else { until };
        let days: Vec<i64> = match &self.days {
            None => (0..7).collect(),
            Some(days) if (1..=7).contains(&days.len()) => {
                days.iter().map(|day| read_day(day)).collect::<Result<_, _>>()?
            }
            Some(days) => return Err(format!("\"days\" must name 1 to 7 days, not {}", days.len())),
        };
        Ok(days.into_iter().map(|day| [day * DAY + from, day * DAY + until]).collect())
    }
}

impl TryFrom<Vec<Window>> for Schedule {
    type Error = String;

    fn try_from(windows: Vec<Window>) -> Result<Schedule, String> {
        if !(1..=MAX_WINDOWS).contains(&windows.len()) {
            return Err(format!("it must have 1 to {MAX_WINDOWS} windows, not {}", windows.len()));
        }
        let mut spans = Vec::new();
        for window in &windows {
            spans.extend(window.spans()?);
        }
        // Windows that touch or overlap are one, so that no stay ends where they meet.
        let is_open = |second: i64| spans.iter().any(|[from, until]| (second - from).rem_euclid(WEEK) < until - from);
        let mut edges = Vec::new();
        for second in spans.iter().flatten().map(|second| second % WEEK) {
            if is_open(second) != is_open(second - 1) {
                edges.push((second, is_open(second)));
            }
        }
        edges.sort_unstable();
        edges.dedup();
        Ok(Schedule { windows, edges })
    }
}

impl From<Schedule> for Vec<Window> {
    fn from(schedule: Schedule) -> Vec<Window> {
        schedule.windows
    }
}

/// From JSON.
impl FromStr for Schedule {
    type Err = serde_json::Error;

    fn from_str(json: &str) -> Result<Schedule, serde_json::Error> {
        from_json(json)
    }
}

impl Schedule {
    /// Whether it is open at a time, and when that may next change.
    ///
    /// An edge in the hour that the clocks repeat counts the first time. One in the hour that they skip comes as much
    /// later as they have jumped.
    pub(crate) fn state_at(&self, t: Time, zone: &TimeZone) -> (bool, Time) {
        if self.edges.is_empty() {
            return (true, Time::NEVER);
        }
        match self.state_within_calendar(t, zone) {
            Some(state) => state,
            // There is no calendar before the clock has started, nor beyond the year 9999 either way.
            None if t.micros() < 0 => {
                (false, t.max(Time::from_micros(Timestamp::MIN.as_microsecond())).plus_seconds(WEEK))
            }
            None => (false, Time::NEVER),
        }
    }

    fn state_within_calendar(&self, t: Time, zone: &TimeZone) -> Option<(bool, Time)> {
        let local = zone.to_datetime(Timestamp::from_microsecond(t.micros()).ok()?);
        let earlier = local.checked_sub(SignedDuration::from_secs(LONGEST_CHANGE)).ok()?;
        let days_since_monday = i64::from(earlier.weekday().to_monday_zero_offset());
        let monday = earlier.start_of_day().checked_sub(SignedDuration::from_secs(days_since_monday * DAY)).ok()?;
        let second_of_week = earlier.duration_since(monday).as_secs();
        let mut index = self.edges.partition_point(|&(second, _)| second <= second_of_week);
        loop {
            let (second, opens) = self.edges[index % self.edges.len()];
            let after_monday = SignedDuration::from_secs(second + (index / self.edges.len()) as i64 * WEEK);
            let edge = zone.to_timestamp(monday.checked_add(after_monday).ok()?).ok()?.as_microsecond();
            if edge > t.micros() {
                return Some((!opens, Time::from_micros(edge)));
            }
            index += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The changes of state from one instant to another, as local times with their offsets.
    fn changes(schedule: &str, zone: &str, [from, until]: [&str; 2]) -> Vec<String> {
        let (schedule, zone) = (schedule.parse::<Schedule>().unwrap(), TimeZone::posix(zone).unwrap());
        let (mut t, mut changes) = (Time::parse(from).unwrap(), Vec::new());
        let mut was_open = schedule.state_at(t, &zone).0;
        while t < Time::parse(until).unwrap() {
            let (is_open, next) = schedule.state_at(t, &zone);
            if is_open != std::mem::replace(&mut was_open, is_open) {
                let local = Timestamp::from_microsecond(t.micros()).unwrap().to_zoned_datetime(zone.clone());
                changes.push(format!("{} {}", if is_open { "+" } else { "-" }, local.strftime("%a %H:%M%z")));
            }
            t = next;
        }
        changes
    }

    const BERLIN: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

    #[test]
    fn windows_follow_the_clocks_when_they_change() {
        let (spring, autumn) = (["2025-03-29T12:00Z", "2025-03-30T12:00Z"], ["2025-10-25T12:00Z", "2025-10-26T12:00Z"]);
        let night = r#"[{"from":"22:00","until":"05:00"}]"#;
        assert_eq!(changes(night, BERLIN, spring), ["+ Sat 22:00+0100", "- Sun 05:00+0200"]);
        assert_eq!(changes(night, BERLIN, autumn), ["+ Sat 22:00+0200", "- Sun 05:00+0100"]);
        let within_the_change = r#"[{"from":"2:15","until":"02:45"}]"#;
        assert_eq!(changes(within_the_change, BERLIN, spring), ["+ Sun 03:15+0200", "- Sun 03:45+0200"]);
        assert_eq!(changes(within_the_change, BERLIN, autumn), ["+ Sun 02:15+0200", "- Sun 02:45+0200"]);
        assert!(changes(r#"[{"from":"02:30","until":"03:00"}]"#, BERLIN, spring).is_empty());
    }

    #[test]
    fn windows_that_meet_are_one_also_across_the_end_of_the_week() {
        let week = ["2025-01-01T00:00Z", "2025-01-08T00:00Z"];
        let weekend = r#"[{"days":["Fri"],"from":"18:00"},{"days":["sat","sunday"]},{"days":["mon"],"until":"06:00"}]"#;
        assert_eq!(changes(weekend, "UTC0", week), ["+ Fri 18:00+0000", "- Mon 06:00+0000"]);
        assert!(changes(r#"[{"from":"08:00","until":"08:00"}]"#, "UTC0", week).is_empty());
    }

    #[test]
    fn a_fault_is_named() {
        let faults = [
            ("[]", "1 to 64 windows"),
            (r#"[{"days":[]}]"#, "1 to 7 days"),
            (r#"[{"days":["tues"]}]"#, "\"tues\" is not a day"),
            (r#"[{"from":"25:00"}]"#, "\"25:00\" is not a time of day"),
            (r#"[{"to":"05:00"}]"#, "unknown field `to`"),
        ];
        for (json, cause) in faults {
            let error = json.parse::<Schedule>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
