//! Adds what the PEs have counted to the process's metrics.

use crate::dssp::Counters;
use crate::schemes::{DeviceCounters, Traffic};
use crate::telemetry::{self, DOWNLINK, DOWNLINK_BYTES, UPLINK, UPLINK_BYTES};

impl Counters {
    pub fn publish(&self) {
        telemetry::REPORTS.add(self.positions);
        telemetry::DROPPED.add_to("stale", self.stale);
        if self.too_fast > 0 {
            telemetry::DROPPED.add_to("too_fast", self.too_fast);
        }
        if let Some(warning) = self.about_refused_attrs() {
            telemetry::DROPPED.add_to("attribute", self.refused_attrs);
            tracing::warn!("{warning}");
        }
        telemetry::EXPIRED.add(self.expired);
        telemetry::OBJECTS.shift(self.objects as f64);

        let DeviceCounters { speeding, traffic, regions, loads } = DeviceCounters::of(self);
        if speeding > 0 {
            telemetry::SPEEDING.add(speeding);
        }
        for (kind, Traffic { is_uplink, messages, bytes }) in traffic {
            let (count, size) = if is_uplink { (UPLINK, UPLINK_BYTES) } else { (DOWNLINK, DOWNLINK_BYTES) };
            count.add_to(kind, messages);
            size.add(bytes);
        }
        for (action, count) in regions {
            telemetry::REGION_ACTIONS.add_to(action, count);
        }
        for (server, load) in loads.into_iter().flatten().enumerate() {
            telemetry::REGION_CLIENTS.set_of(server, load);
        }
    }
}
