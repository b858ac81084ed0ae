//! What PEs count while they work.

use crate::model::{ATTR_LIMITS, Id};
use std::{collections::BTreeMap, mem, ops::AddAssign, time::Duration};

/// The counts of one epoch, or their sum over many.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counters {
    /// Accepted position reports.
    pub positions: u64,
    pub stale: u64,
    /// The reports that `--skip-faster-than` has dropped.
    pub too_fast: u64,
    pub expired: u64,
    /// Changes of attribute that would have taken an object past the limits.
    pub refused_attrs: u64,
    /// The object and the name of the first of them.
    pub first_refused_attr: Option<(Id, Id)>,
    /// How the number of objects changed.
    pub objects: i64,
    /// The time spent in all PEs but those that stand for the devices.
    pub server_time: Duration,
    /// The counters that a scheme keeps for itself, by name and label.
    labelled: BTreeMap<(&'static str, &'static str), u64>,
    /// The gauges that a scheme keeps for itself, by name. In a sum, the latest values stand.
    gauges: BTreeMap<&'static str, Vec<u64>>,
}

impl Counters {
    /// What to tell the user of the attributes that were refused, if any were.
    pub fn about_refused_attrs(&self) -> Option<String> {
        let (object, name) = self.first_refused_attr.as_ref()?;
        Some(format!(
            "{} changes of attribute were left out, such as {name:?} of {object:?}: an object can have {ATTR_LIMITS}",
            self.refused_attrs
        ))
    }

    pub fn add(&mut self, name: &'static str, label: &'static str, count: u64) {
        *self.labelled.entry((name, label)).or_default() += count;
    }

    /// Takes over what a PE has counted by itself, and resets that. A count of zero makes no entry.
    pub fn take_from(&mut self, name: &'static str, label: &'static str, count: &mut u64) {
        if *count > 0 {
            self.add(name, label, mem::take(count));
        }
    }

    /// The labels of a counter, with their counts.
    pub fn labelled(&self, name: &str) -> impl Iterator<Item = (&'static str, u64)> {
        self.labelled.iter().filter(move |((own, _), _)| *own == name).map(|(&(_, label), &count)| (label, count))
    }

    pub fn set_gauges(&mut self, name: &'static str, values: Vec<u64>) {
        self.gauges.insert(name, values);
    }

    pub fn gauges(&self, name: &str) -> Option<&[u64]> {
        self.gauges.get(name).map(Vec::as_slice)
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Counters) {
        self.positions += other.positions;
        self.stale += other.stale;
        self.too_fast += other.too_fast;
        self.expired += other.expired;
        self.refused_attrs += other.refused_attrs;
        if self.first_refused_attr.is_none() {
            self.first_refused_attr.clone_from(&other.first_refused_attr);
        }
        self.objects += other.objects;
        self.server_time += other.server_time;
        for (&(name, label), &count) in &other.labelled {
            self.add(name, label, count);
        }
        for (&name, values) in &other.gauges {
            self.set_gauges(name, values.clone());
        }
    }
}
