//! The metrics that are read off the tenants when they are asked for. So a deleted tenant leaves no series behind.

use super::registry::Tenants;
use crate::telemetry::{
    QUERIES, QUEUE_DEPTH, RETAINED, RETAINED_BYTES, SUBSCRIBER_LAG, TENANT_EVENTS, TENANT_OBJECTS, TENANT_QUERIES,
    TENANT_REPORTS, TENANTS,
};

/// The oldest so many tenants have series of their own, and the rest share one.
const NAMED_TENANTS: usize = 100;
/// No tenant's name has brackets.
const OTHERS: &str = "(others)";

impl Tenants {
    /// Sets the gauges that sum over all tenants, and gives the series by tenant in Prometheus's text.
    pub fn render_metrics(&self) -> String {
        let cores = self.cores.all();
        let mut by_tenant: Vec<(&str, [u64; 4])> = Vec::new();
        let (mut queries, mut retained, mut retained_bytes, mut queued, mut lag) = (0, 0, 0, 0, 0);
        for core in &cores {
            if by_tenant.len() <= NAMED_TENANTS {
                by_tenant.push((if by_tenant.len() < NAMED_TENANTS { &core.name } else { OTHERS }, [0; 4]));
            }
            let view = core.view.read();
            let values = [view.objects as u64, view.queries.len() as u64, view.reports, view.seq];
            queries += view.queries.len();
            drop(view);
            for (sum, value) in by_tenant.last_mut().into_iter().flat_map(|(_, sums)| sums).zip(values) {
                *sum += value;
            }
            retained += core.retained.read().retained();
            retained_bytes += core.retained.read().bytes();
            queued += core.queue_depth();
            lag = lag.max(core.subscribers.lock().greatest_lag());
        }
        TENANTS.set(cores.len() as f64);
        QUERIES.set(queries as f64);
        RETAINED.set(retained as f64);
        RETAINED_BYTES.set(retained_bytes as f64);
        QUEUE_DEPTH.set_for("ingest", queued);
        SUBSCRIBER_LAG.set(lag as f64);

        let mut text = String::new();
        for (index, metric) in [TENANT_OBJECTS, TENANT_QUERIES, TENANT_REPORTS, TENANT_EVENTS].iter().enumerate() {
            text += &metric.render(by_tenant.iter().map(|(name, values)| (*name, values[index])));
        }
        text
    }
}
