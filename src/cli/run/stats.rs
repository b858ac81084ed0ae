//! The counts of a run: as JSON for `--stats`, and as its last line on stderr.

use crate::dssp::Counters;
use std::{collections::BTreeMap, fmt, time::Duration};

/// What was counted on the way in, before the workers.
#[derive(Default)]
pub(super) struct InputCounts {
    /// The records of the input that were accepted.
    pub records: u64,
    pub rejected: u64,
    pub inaccurate: u64,
    pub null_island: u64,
    pub no_position: u64,
    pub steps: u64,
}

#[derive(serde::Serialize)]
pub(super) struct Stats {
    pub positions: u64,
    pub rejected: u64,
    pub stale: u64,
    pub inaccurate: u64,
    pub null_island: u64,
    pub no_position: u64,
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
        let &InputCounts { rejected, inaccurate, null_island, no_position, steps, .. } = input;
        let &Counters { positions, stale, expired, objects, .. } = counters;
        let devices = has_devices.then(|| DeviceStats::new(counters));
        Stats {
            positions,
            rejected,
            stale,
            inaccurate,
            null_island,
            no_position,
            expired,
            objects,
            steps,
            events,
            seconds,
            devices,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} positions, {} steps, {} events", self.positions, self.steps, self.events)?;
        let dropped = [
            (self.rejected, "rejected"),
            (self.stale, "stale"),
            (self.inaccurate, "too inaccurate"),
            (self.null_island, "at 0,0"),
            (self.no_position, "with no position"),
        ];
        for (count, why) in dropped {
            if count > 0 {
                write!(f, ", {count} {why}")?;
            }
        }
        if let Some(DeviceStats { uplink, downlink, .. }) = self.devices {
            write!(f, ", {uplink} messages from devices and {downlink} to them")?;
        }
        write!(f, " in {:.2} s", self.seconds)
    }
}
