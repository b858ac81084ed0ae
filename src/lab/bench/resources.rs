//! What a process has used, as Linux tells it.

use anyhow::Context;
use std::fs;

pub(crate) struct ResourceUsage {
    pub resident_bytes: u64,
    pub peak_bytes: u64,
    pub cpu_seconds: f64,
}

impl ResourceUsage {
    pub fn of(process: u32) -> anyhow::Result<ResourceUsage> {
        let read =
            |name: &str| fs::read_to_string(format!("/proc/{process}/{name}")).context("this measure needs Linux");
        let (status, stat) = (read("status")?, read("stat")?);
        let kilobytes = |key: &str| status.split_once(key)?.1.split_whitespace().next()?.parse::<u64>().ok();
        // After the name come the fields from the third on. User and system time are in hundredths of a second.
        let ticks = |field: usize| stat.rsplit_once(')')?.1.split_whitespace().nth(field - 3)?.parse::<f64>().ok();
        let usage = || {
            let (resident_bytes, peak_bytes) = (kilobytes("VmRSS:")? << 10, kilobytes("VmHWM:")? << 10);
            Some(ResourceUsage { resident_bytes, peak_bytes, cpu_seconds: (ticks(14)? + ticks(15)?) / 100.0 })
        };
        usage().context("the process has ended")
    }
}
