//! The counts of a run: as JSON for `--stats`, and as its last line on stderr.

use crate::dssp::Counters;
use crate::formats::DroppedCounts;
use std::{collections::BTreeMap, fmt, time::Duration};

/// What was counted on the way in, before the workers.
#[derive(Default)]
pub(in crate::cli) struct InputCounts {
    /// The records of the input that were accepted.
    pub records: u64,
    pub rejected: u64,
    pub dropped: DroppedCounts,
    pub steps: u64,
    /// The reports that should have been sorted, and showed that too late.
    pub late_reports: u64,
}

#[derive(serde::Serialize)]
pub(super) struct Stats {
    pub positions: u64,
    pub rejected: u64,
    pub stale: u64,
    pub too_fast: u64,
    #[serde(flatten)]
    pub dropped: DroppedCounts,
    pub expired: u64,
    /// How many objects were known at the end.
    pub objects: i64,
    pub steps: u64,
    pub events: u64,
    pub seconds: f64,
    #[serde(flatten)]
    pub devices: Option<DeviceStats>,
}

#[derive(serde::Serialize)]
pub(super) struct DeviceStats {
    uplink: u64,
    downlink: u64,
    uplink_bytes: u64,
    downlink_bytes: u64,
    by_kind: BTreeMap<&'static str, u64>,
    pub speeding: u64,
    server_seconds: f64,
    #[serde(flatten)]
    regions: BTreeMap<&'static str, u64>,
    /// The clients of each region server, at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    region_loads: Option<Vec<u64>>,
}

impl DeviceStats {
    fn new(counters: &Counters) -> DeviceStats {
        let server_time = counters.server_time;
        let counters = crate::schemes::DeviceCounters::of(counters);
        let [up, down] = [true, false].map(|is_uplink| counters.total(is_uplink));
        DeviceStats {
            uplink: up.messages,
            downlink: down.messages,
            uplink_bytes: up.bytes,
            downlink_bytes: down.bytes,
            by_kind: counters.traffic.iter().map(|(kind, traffic)| (*kind, traffic.messages)).collect(),
            speeding: counters.speeding,
            server_seconds: server_time.as_secs_f64(),
            regions: counters.regions.clone(),
            region_loads: counters.loads.clone(),
        }
    }
}

impl Stats {
    pub fn new(input: &InputCounts, counters: &Counters, has_devices: bool, events: u64, elapsed: Duration) -> Stats {
        let seconds = elapsed.as_secs_f64();
        let &InputCounts { rejected, dropped, steps, .. } = input;
        let &Counters { positions, stale, too_fast, expired, objects, .. } = counters;
        let devices = has_devices.then(|| DeviceStats::new(counters));
        Stats { positions, rejected, stale, too_fast, dropped, expired, objects, steps, events, seconds, devices }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} positions, {} steps, {} events", self.positions, self.steps, self.events)?;
        let by_engine = [(self.rejected, "rejected"), (self.stale, "stale"), (self.too_fast, "too fast")];
        write_losses(&by_engine, &self.dropped, f)?;
        if let Some(DeviceStats { uplink, downlink, .. }) = self.devices {
            write!(f, ", {uplink} messages from devices and {downlink} to them")?;
        }
        write!(f, " in {:.2} s", self.seconds)
    }
}

/// Lists how many records were left out for each cause, after those that have their own words.
pub(in crate::cli) fn write_losses(
    own: &[(u64, &str)],
    dropped: &DroppedCounts,
    f: &mut fmt::Formatter,
) -> fmt::Result {
    let by_decoder = dropped.by_cause().map(|(count, _, why)| (count, why));
    own.iter()
        .chain(&by_decoder)
        .filter(|(count, _)| *count > 0)
        .try_for_each(|(count, why)| write!(f, ", {count} {why}"))
}
