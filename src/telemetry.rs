//! Every metric, by name. Dashboards and alerts rely on these names, so they do not change.
//!
//! Things are counted once a batch, never once a record. Labels are fixed words, numbers, or the names of connectors
//! and tenants.

use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use std::time::{Duration, Instant, UNIX_EPOCH};

#[derive(Clone, Copy, PartialEq)]
enum MetricKind {
    Counter,
    Gauge,
    Histogram,
}

pub(crate) struct Metric {
    name: &'static str,
    kind: MetricKind,
    /// The name of its label and the values that start at zero, so that a rate exists before the first count.
    label: (&'static str, &'static [&'static str]),
    help: &'static str,
}

macro_rules! metrics {
    ($($constant:ident: $kind:ident $name:literal $([$label:literal: $($value:literal),*])? $help:literal;)*) => {
        $(pub(crate) const $constant: Metric = Metric {
            name: concat!("rangewatch_", $name),
            kind: MetricKind::$kind,
            label: (concat!("" $(, $label)?), &[$($($value),*)?]),
            help: $help,
        };)*
        const ALL: &[Metric] = &[$($constant),*];
    };
}

metrics! {
    STARTED: Gauge "start_time_seconds" "When this process started, in seconds since 1970";
    REPORTS: Counter "reports_total" "Position reports that were applied";
    EVENTS: Counter "events_total" "Events that were published";
    DROPPED: Counter "dropped_total" ["cause": "stale", "inaccurate", "null_island", "no_position", "attribute", "skipped", "too_fast", "limit"] "Valid records that were left out";
    REJECTED: Counter "rejected_total" ["cause": "syntax", "id", "time", "position", "query", "size"] "Bad records";
    EXPIRED: Counter "expired_total" "Objects that outlived their time to live";
    OBJECTS: Gauge "objects" "Live objects";
    QUERIES: Gauge "queries" "Registered queries";
    TENANTS: Gauge "tenants" "Tenants, counting the default one";
    TENANT_OBJECTS: Gauge "tenant_objects" ["tenant":] "Live objects of a tenant";
    TENANT_QUERIES: Gauge "tenant_queries" ["tenant":] "Registered queries of a tenant";
    TENANT_REPORTS: Counter "tenant_reports_total" ["tenant":] "Position reports of a tenant that were applied";
    TENANT_EVENTS: Counter "tenant_events_total" ["tenant":] "Events that a tenant has had";
    QUEUE_DEPTH: Gauge "queue_depth" ["stage": "ingest", "workers", "commit"] "Batches that wait for a stage";
    BLOCKED: Counter "blocked_seconds_total" ["stage": "ingest", "workers", "commit"] "Time spent waiting for room in a stage";
    WORKER_BUSY: Counter "worker_busy_seconds_total" ["worker":] "Time that a worker spent working";
    LATENCY: Histogram "latency_seconds" "From the arrival of a batch's first record to the publication of its events";
    CONNECTIONS: Gauge "connections" "Open connections";
    REFUSED: Counter "refused_total" ["cause": "token", "origin", "connections", "body", "idle", "disk", "group", "answer", "rate"] "Requests and connections that were refused or closed";
    UDP_DROPPED: Counter "udp_dropped_total" ["cause": "overload", "kernel", "token"] "Datagrams that were dropped";
    SUBSCRIBERS: Gauge "subscribers" "Open subscriptions";
    SUBSCRIBER_LAG: Gauge "subscriber_lag_events" "How far the slowest subscriber is behind";
    SUBSCRIBER_GAPS: Counter "subscriber_gaps_total" "Times that a subscriber was told of a gap";
    RETAINED: Gauge "retained_events" "Events that a subscriber can resume from";
    RETAINED_BYTES: Gauge "retained_bytes" "Memory that those events take";
    SPLIT_STEPS: Counter "split_steps_total" "Steps that were ended early for their size";
    QUERIES_ENDED: Counter "oversized_queries_total" "Queries that were ended for outgrowing the limit on an answer";
    SEARCHES: Gauge "searches" "Searches that run, or wait for their turn";
    SEARCHES_ABANDONED: Counter "searches_abandoned_total" "Searches that were dropped because their client had gone";
    CLOCK_JUMPS: Counter "clock_jumps_total" "Times that the machine's clock leapt forwards or back";
    UPLINK: Counter "uplink_messages_total" ["kind": "hello"] "Messages from devices";
    DOWNLINK: Counter "downlink_messages_total" ["kind": "probe"] "Messages to devices; a broadcast counts once for each";
    UPLINK_BYTES: Counter "uplink_bytes_total" "Bytes of the messages from devices";
    DOWNLINK_BYTES: Counter "downlink_bytes_total" "Bytes of the messages to devices";
    SPEEDING: Counter "speeding_total" "Fixes that broke the speed limit";
    REGION_ACTIONS: Counter "region_actions_total" ["action": "server_messages", "handovers", "splits", "merges"] "What the region servers did";
    REGION_CLIENTS: Gauge "region_clients" ["server":] "Clients of each region server";
    CONNECTOR_UP: Gauge "connector_up" ["connector":] "1 while a connector is connected, or its last request was taken";
    CONNECTOR_MESSAGES: Counter "connector_messages_total" ["connector":] "Messages that a connector took in, or events that it delivered";
    CONNECTOR_FAILURES: Counter "connector_failures_total" ["connector":] "Connections and requests that failed";
    CONNECTOR_REJECTED: Counter "connector_rejected_total" ["connector":] "Bad records in a connector's messages";
    CONNECTOR_LAG: Gauge "connector_lag_events" ["connector":] "How far a connector is behind";
    CONNECTOR_GAP: Counter "connector_gap_events_total" ["connector":] "Events that a connector could not deliver";
    CONNECTOR_IGNORED: Counter "connector_ignored_total" ["connector":] "Messages and retained reports that a connector left out on purpose";
    CONNECTOR_LOSSES: Counter "connector_losses_total" ["connector":] "Times that a broker lost a session, or messages that were unread";
    CONNECTOR_STALLED: Gauge "connector_stalled_seconds" ["connector":] "How long a connector has been failing";
    UNREADABLE_HEADERS: Counter "unreadable_headers_total" "NATS messages that were read without a header which the client cannot parse";
    CLUSTER_STALLED: Gauge "cluster_stalled_seconds" "How long this process has been waiting for a round, or retrying a request";
    CLUSTER_SEQUENCE: Gauge "cluster_sequence" "The last message of records whose events are all published";
    CLUSTER_BACKLOG: Gauge "cluster_backlog_messages" "On the first process: messages of records that no round has taken yet";
    CLUSTER_DECODED: Counter "cluster_decoded_bytes_total" "Bytes of records that this process decoded";
    EXCHANGED: Counter "cluster_exchanged_bytes_total" ["lane": "rows", "parcels", "events", "control"] "Bytes sent to other workers";
    CLUSTER_RETRIES: Counter "cluster_retries_total" "Requests to NATS that failed, and were made again";
    LOG_WRITTEN: Counter "log_written_bytes_total" "Bytes appended to the log";
    LOG_SIZE: Gauge "log_bytes" "Bytes of log since the last checkpoint";
    LOG_SYNC: Histogram "log_sync_seconds" "Time to write a group commit and flush it to disk";
    LOG_WORK: Gauge "log_work_seconds" "The workers' time that replaying the log would take";
    LOG_CUT: Gauge "log_cut_bytes" "Bytes that the log had lost, or that were cut off it, at this start";
    STORAGE_FAILING: Gauge "storage_failing" "1 while the log cannot be written";
    GROUP_MEMBER: Gauge "group_member" "1 with --replicate";
    GROUP_LEADER: Gauge "group_leader" "1 while this server leads its group";
    GROUP_LAG: Gauge "group_lag_seconds" "On a standby: the age of the last message of the group's log that it has applied";
    GROUP_FAILING: Gauge "group_failing" "1 while the group's log cannot be written or followed";
    TAKEOVERS: Counter "group_takeovers_total" "Times that this server has come to lead its group";
    HISTORY_BYTES: Gauge "history_bytes" "Size of the files of kept reports and undelivered events";
    HISTORY_DROPPED: Counter "history_dropped_bytes_total" ["cause": "size", "disk"] "History that gave way before its time";
    HISTORY_FAILING: Gauge "history_failing" "1 while history cannot be written";
    CHECKPOINTS: Counter "checkpoints_total" ["outcome": "written", "failed"] "Checkpoints";
    CHECKPOINT_SIZE: Gauge "checkpoint_bytes" "Size of the last checkpoint";
    CHECKPOINT_TIME: Gauge "checkpoint_seconds" "Time that the last checkpoint took to write";
}

/// The library counts only in whole numbers, so these are counted in microseconds, and [`render`] gives them in seconds.
const COUNTED_IN_MICROSECONDS: [Metric; 2] = [BLOCKED, WORKER_BUSY];

impl Metric {
    pub fn add(&self, count: u64) {
        metrics::counter!(self.name).increment(count);
    }

    pub fn add_to(&self, value: &'static str, count: u64) {
        metrics::counter!(self.name, self.label.0 => value).increment(count);
    }

    /// For a label whose values are numbers.
    pub fn counter_of(&self, index: usize) -> metrics::Counter {
        metrics::counter!(self.name, self.label.0 => index.to_string())
    }

    /// For a label whose values are names from the config file.
    pub fn add_named(&self, name: &str, count: u64) {
        metrics::counter!(self.name, self.label.0 => name.to_owned()).increment(count);
    }

    pub fn set_named(&self, name: &str, level: u64) {
        metrics::gauge!(self.name, self.label.0 => name.to_owned()).set(level as f64);
    }

    pub fn set(&self, level: f64) {
        metrics::gauge!(self.name).set(level);
    }

    pub fn set_for(&self, value: &'static str, level: usize) {
        metrics::gauge!(self.name, self.label.0 => value).set(level as f64);
    }

    pub fn set_of(&self, index: usize, level: u64) {
        metrics::gauge!(self.name, self.label.0 => index.to_string()).set(level as f64);
    }

    pub fn shift(&self, by: f64) {
        metrics::gauge!(self.name).increment(by);
    }

    pub fn record(&self, elapsed: Duration) {
        metrics::histogram!(self.name).record(elapsed);
    }

    /// The text for a metric that is not kept by the library. The labels' values must need no escaping.
    pub fn render<'a>(&self, series: impl Iterator<Item = (&'a str, u64)>) -> String {
        let Metric { name, label: (label, _), help, .. } = self;
        let kind = if self.kind == MetricKind::Counter { "counter" } else { "gauge" };
        let lines: String = series.map(|(value, count)| format!("{name}{{{label}=\"{value}\"}} {count}\n")).collect();
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{lines}\n")
    }

    fn register(&self) {
        match self.kind {
            MetricKind::Counter => metrics::describe_counter!(self.name, self.help),
            MetricKind::Gauge => metrics::describe_gauge!(self.name, self.help),
            MetricKind::Histogram => metrics::describe_histogram!(self.name, self.help),
        }
        match (self.kind, self.label) {
            (MetricKind::Counter, ("", _)) => self.add(0),
            (MetricKind::Gauge, ("", _)) => self.set(0.0),
            (MetricKind::Counter, (_, values)) => {
                for value in values {
                    self.add_to(value, 0);
                }
            }
            (MetricKind::Gauge, (_, values)) => {
                for value in values {
                    self.set_for(value, 0);
                }
            }
            (MetricKind::Histogram, _) => drop(metrics::histogram!(self.name)),
        }
    }
}

/// Runs something that waits for room in a stage, and counts the time.
pub(crate) fn waiting_for<T>(stage: &'static str, wait: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let outcome = wait();
    BLOCKED.add_to(stage, started.elapsed().as_micros() as u64);
    outcome
}

/// The text for Prometheus.
pub(crate) fn render(handle: &PrometheusHandle) -> String {
    let mut text = String::new();
    for line in handle.render().lines() {
        if COUNTED_IN_MICROSECONDS.iter().any(|metric| line.starts_with(metric.name))
            && let Some((series, value)) = line.rsplit_once(' ')
            && let Ok(micros) = value.parse::<f64>()
        {
            text += &format!("{series} {}", micros / 1e6);
        } else {
            text += line;
        }
        text.push('\n');
    }
    text
}

/// Starts to keep the metrics of this process. Until then they cost next to nothing.
///
/// The handle's `run_upkeep` must be called every few seconds, or histograms grow without bound.
pub(crate) fn install() -> Result<PrometheusHandle, BuildError> {
    let buckets = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
    let handle = PrometheusBuilder::new().set_buckets(&buckets)?.install_recorder()?;
    for metric in ALL {
        metric.register();
    }
    STARTED.set(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64());
    Ok(handle)
}
