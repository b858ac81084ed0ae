//! What the schemes count, on top of every pipeline's counters.

use crate::dssp::Counters;
use std::collections::BTreeMap;

/// The counters of each direction's messages and bytes. Their labels are the kinds of message.
const UPLINK: [&str; 2] = ["uplink messages", "uplink bytes"];
const DOWNLINK: [&str; 2] = ["downlink messages", "downlink bytes"];
pub(super) const SPEEDING: &str = "speeding";
pub(super) const REGION_ACTIONS: &str = "region actions";
pub(super) const REGION_LOADS: &str = "region loads";
/// The counter of switches between modes, each under its label. Tests read it to know that they have crossed them.
pub(crate) const SWITCHES: &str = "switches";

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub is_uplink: bool,
    pub messages: u64,
    pub bytes: u64,
}

/// Counts the messages of one direction during an epoch.
pub(super) struct TrafficMeter {
    is_uplink: bool,
    /// There are few kinds, and their names are constants, so they are told apart by address.
    kinds: Vec<(&'static str, Traffic)>,
}

impl TrafficMeter {
    pub fn uplink() -> TrafficMeter {
        TrafficMeter { is_uplink: true, kinds: Vec::new() }
    }

    pub fn downlink() -> TrafficMeter {
        TrafficMeter { is_uplink: false, kinds: Vec::new() }
    }

    #[inline]
    pub fn count(&mut self, kind: &'static str, messages: u64, bytes_each: u64) {
        let bytes = messages * bytes_each;
        match self.kinds.iter_mut().find(|(known, _)| std::ptr::eq(*known, kind)) {
            Some((_, traffic)) => {
                traffic.messages += messages;
                traffic.bytes += bytes;
            }
            None => self.kinds.push((kind, Traffic { is_uplink: self.is_uplink, messages, bytes })),
        }
    }

    pub fn flush(&mut self, counters: &mut Counters) {
        let [messages, bytes] = if self.is_uplink { UPLINK } else { DOWNLINK };
        for (kind, traffic) in self.kinds.drain(..) {
            counters.add(messages, kind, traffic.messages);
            counters.add(bytes, kind, traffic.bytes);
        }
    }
}

/// The device schemes' part of some counters. All of it is empty for a pipeline without devices.
#[derive(Clone, Debug, Default)]
pub(crate) struct DeviceCounters {
    /// Fixes that were further from the last than the speed limit allows.
    pub speeding: u64,
    /// Messages to and from devices, by kind.
    pub traffic: BTreeMap<&'static str, Traffic>,
    /// What region servers did, by name.
    pub regions: BTreeMap<&'static str, u64>,
    /// The clients of each region server, if they were counted anew.
    pub loads: Option<Vec<u64>>,
}

impl DeviceCounters {
    pub fn of(counters: &Counters) -> DeviceCounters {
        let mut traffic = BTreeMap::new();
        for (is_uplink, [messages, bytes]) in [(true, UPLINK), (false, DOWNLINK)] {
            for ((kind, messages), (_, bytes)) in counters.labelled(messages).zip(counters.labelled(bytes)) {
                traffic.insert(kind, Traffic { is_uplink, messages, bytes });
            }
        }
        DeviceCounters {
            speeding: counters.labelled(SPEEDING).map(|(_, count)| count).sum(),
            traffic,
            regions: counters.labelled(REGION_ACTIONS).collect(),
            loads: counters.gauges(REGION_LOADS).map(<[u64]>::to_vec),
        }
    }

    /// All messages in one direction.
    pub fn total(&self, is_uplink: bool) -> Traffic {
        let mut total = Traffic { is_uplink, ..Traffic::default() };
        for traffic in self.traffic.values().filter(|traffic| traffic.is_uplink == is_uplink) {
            total.messages += traffic.messages;
            total.bytes += traffic.bytes;
        }
        total
    }
}
