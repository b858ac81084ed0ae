//! Replays a trace through each pipeline, and scores it.

use super::measures::precision;
use crate::dssp::{Counters, Role, Settings, Topology};
use crate::model::{Block, EventBatch, Time, Uplink, UplinkCause};
use crate::runtime::InlineRuntime;
use crate::schemes::{DeviceCounters, Traffic};
use std::sync::Arc;

/// The bytes of IP and TCP that come with each message.
pub(super) const HEADER_BYTES: u64 = 40;

/// What one pipeline cost on the trace, and how right it was.
#[derive(serde::Serialize)]
pub(crate) struct Score {
    pub pipeline: String,
    pub uplink: u64,
    pub downlink: u64,
    pub uplink_bytes: u64,
    pub downlink_bytes: u64,
    /// The share of all messages that it spares, against a report for every fix. It may be negative.
    pub saved: f64,
    /// The bytes in both directions with their headers, and the share of those that it spares.
    pub bytes_with_headers: u64,
    pub bytes_saved: f64,
    pub server_seconds: f64,
    pub precision: f64,
    /// The fixes that broke `--max-speed`.
    pub speeding: u64,
}

/// The first score is that of `reference`, which gets a report for every fix and gives the true events. The others
/// are those of the `candidates` that have devices and can answer the trace's queries.
pub(crate) fn score_pipelines(
    reference: &Arc<Topology>,
    candidates: &[Arc<Topology>],
    settings: &Settings,
    blocks: &[Arc<Block>],
) -> Vec<Score> {
    let times = || blocks.iter().flat_map(|block| block.times()).filter_map(|t| t.known());
    let period = [times().min(), times().max()].map(|t| t.unwrap_or(Time::NONE));
    let truth = InlineRuntime::replay(reference, settings, blocks);
    let plain = traffic_of_every_fix(blocks);
    let with_headers = |traffic: Traffic| traffic.bytes + HEADER_BYTES * traffic.messages;
    let score = |name: &str, (events, counters): &(EventBatch, Counters), [up, down]: [Traffic; 2]| Score {
        pipeline: name.into(),
        uplink: up.messages,
        downlink: down.messages,
        uplink_bytes: up.bytes,
        downlink_bytes: down.bytes,
        saved: 1.0 - (up.messages + down.messages) as f64 / plain.messages.max(1) as f64,
        bytes_with_headers: with_headers(up) + with_headers(down),
        bytes_saved: 1.0 - (with_headers(up) + with_headers(down)) as f64 / with_headers(plain).max(1) as f64,
        server_seconds: counters.server_time.as_secs_f64(),
        precision: precision(&truth.0, events, period),
        speeding: DeviceCounters::of(counters).speeding,
    };
    let mut scores = vec![score(reference.name(), &truth, [plain, Traffic::default()])];
    for topology in candidates {
        if can_take_part(topology, settings, blocks) {
            let replay = InlineRuntime::replay(topology, settings, blocks);
            let traffic = [true, false].map(|is_uplink| DeviceCounters::of(&replay.1).total(is_uplink));
            scores.push(score(topology.name(), &replay, traffic));
        }
    }
    scores
}

fn can_take_part(topology: &Topology, settings: &Settings, blocks: &[Arc<Block>]) -> bool {
    let abilities = topology.abilities();
    let mut features = blocks.iter().flat_map(|block| block.queries()).flat_map(|query| query.features());
    topology.has(Role::Devices)
        && topology.check(settings).is_ok()
        && features.all(|feature| abilities.check(feature).is_ok())
}

/// What devices send that report every fix, over a perfect link.
fn traffic_of_every_fix(blocks: &[Arc<Block>]) -> Traffic {
    let mut traffic = Traffic::default();
    for (row, &t) in blocks.iter().flat_map(|block| block.rows().iter().zip(block.times())) {
        if !row.id.is_empty() {
            let report =
                Uplink { device: row.id.clone(), t, at: Some([row.at.x, row.at.y]), cause: UplinkCause::Timer };
            traffic.messages += 1;
            traffic.bytes += report.wire_size();
        }
    }
    traffic
}
