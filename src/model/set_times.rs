//! Keeps a report from undoing a `set` that is dated after it.

use super::{Attrs, Id, Time, Value};

/// For each attribute of an object that a `set` has written, the time of that `set`. It has an object's limits on names.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SetTimes(Attrs);

impl SetTimes {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn note(&mut self, name: &Id, t: Time) {
        self.0.update(name, Some(&Value::Number(t.micros() as f64)), 1, true);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Id, Time)> {
        self.0.entries().iter().filter_map(|(name, micros)| Some((name, time_of(micros)?)))
    }

    /// Whether a report of this time must leave an attribute alone.
    pub fn protects(&self, name: &Id, reported: Time) -> bool {
        self.0.get(name).and_then(time_of).is_some_and(|set| reported < set)
    }

    /// Forgets the sets up to a time, once all earlier reports are stale.
    pub fn forget_until(&mut self, t: Time) {
        if self.iter().any(|(_, set)| set <= t) {
            *self = self.iter().filter(|&(_, set)| set > t).collect();
        }
    }
}

fn time_of(micros: &Value) -> Option<Time> {
    if let Value::Number(micros) = micros { Some(Time::from_micros(*micros as i64)) } else { None }
}

impl<'a> FromIterator<(&'a Id, Time)> for SetTimes {
    fn from_iter<I: IntoIterator<Item = (&'a Id, Time)>>(sets: I) -> SetTimes {
        let mut times = SetTimes::default();
        for (name, t) in sets {
            times.note(name, t);
        }
        times
    }
}
