//! What leaves a pipeline: events in a fixed order, and counts.

use super::{Message, State};
use crate::model::{Downlink, EventBatch};
use crate::telemetry::{self, DOWNLINK, DOWNLINK_BYTES, UPLINK, UPLINK_BYTES};
use std::ops::{AddAssign, Range};
use std::{collections::BTreeMap, time::Duration};

/// Events of one shard and one epoch, in sections.
#[derive(Clone, Debug, Default)]
pub(crate) struct EventSections {
    pub events: EventBatch,
    /// Each section's rank in the epoch, and the row after its last.
    sections: Vec<(u64, usize)>,
}

impl Message for EventSections {
    const STREAM: &'static str = "events";
}

impl EventSections {
    /// Files the events since the last section under a step, and a phase of it.
    #[inline]
    pub fn end_section(&mut self, step: usize, phase: u8) {
        let end = self.events.rows().len();
        if end > self.sections.last().map_or(0, |&(_, end)| end) {
            self.sections.push(((step as u64) << 8 | u64::from(phase), end));
        }
    }
}

/// Counts that PEs keep.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counters {
    /// Accepted position reports.
    pub positions: u64,
    pub stale: u64,
    pub expired: u64,
    /// How the number of objects changed.
    pub objects: i64,
    /// Spent in all PEs but those that play the devices.
    pub server_time: Duration,
    /// Fixes that were further from the last than `--max-speed` allows.
    pub speeding: u64,
    /// Messages to and from devices, by kind.
    pub traffic: BTreeMap<&'static str, Traffic>,
    /// What region servers did, by name.
    pub regions: BTreeMap<&'static str, u64>,
    /// The clients of each region server, if they were counted anew.
    pub loads: Option<Vec<u64>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub is_uplink: bool,
    pub messages: u64,
    pub bytes: u64,
}

impl Counters {
    /// Adds it to the metrics.
    pub fn publish(&self) {
        telemetry::REPORTS.add(self.positions);
        telemetry::DROPPED.add_to("stale", self.stale);
        telemetry::EXPIRED.add(self.expired);
        telemetry::OBJECTS.shift(self.objects as f64);
        if self.traffic.is_empty() && self.regions.is_empty() {
            return;
        }
        telemetry::SPEEDING.add(self.speeding);
        for (kind, Traffic { is_uplink, messages, bytes }) in &self.traffic {
            let (count, size) = if *is_uplink { (UPLINK, UPLINK_BYTES) } else { (DOWNLINK, DOWNLINK_BYTES) };
            count.add_to(kind, *messages);
            size.add(*bytes);
        }
        self.regions.iter().for_each(|(name, count)| telemetry::REGION_ACTIONS.add_to(name, *count));
        self.loads
            .iter()
            .flatten()
            .enumerate()
            .for_each(|(server, &load)| telemetry::REGION_CLIENTS.set_of(server, load));
    }

    pub fn count(&mut self, kind: &'static str, more: Traffic) {
        let Traffic { messages, bytes, .. } = self.traffic.get(kind).copied().unwrap_or_default();
        self.traffic.insert(kind, Traffic { messages: messages + more.messages, bytes: bytes + more.bytes, ..more });
    }

    /// All messages in one direction.
    pub fn total(&self, is_uplink: bool) -> Traffic {
        let kinds = || self.traffic.values().filter(|traffic| traffic.is_uplink == is_uplink);
        Traffic {
            is_uplink,
            messages: kinds().map(|kind| kind.messages).sum(),
            bytes: kinds().map(|kind| kind.bytes).sum(),
        }
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Counters) {
        self.positions += other.positions;
        self.stale += other.stale;
        self.expired += other.expired;
        self.objects += other.objects;
        self.server_time += other.server_time;
        self.speeding += other.speeding;
        other.traffic.iter().for_each(|(kind, traffic)| self.count(kind, *traffic));
        other.regions.iter().for_each(|(name, count)| *self.regions.entry(name).or_default() += count);
        self.loads = other.loads.clone().or(self.loads.take());
    }
}

/// The outcome of an epoch, on one host or on all.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub(super) reports: Vec<EventSections>,
    pub counters: Counters,
    /// What the epoch's errand asked for.
    pub state: State,
    pub downlinks: Vec<Downlink>,
}

impl Output {
    /// Joins the outputs of all hosts, given in order of shard.
    pub fn join(parts: impl IntoIterator<Item = Output>) -> Output {
        let mut all = Output::default();
        for mut part in parts {
            all.reports.extend(part.reports);
            all.counters += &part.counters;
            all.state.objects.append(&mut part.state.objects);
            all.downlinks.append(&mut part.downlinks);
            all.state.stays.append(&mut part.state.stays);
        }
        all
    }

    /// Appends its events, in their final order.
    pub fn copy_events(&self, to: &mut EventBatch) {
        for (batch, rows) in self.runs() {
            batch.rows()[rows].iter().for_each(|row| to.push_copy(batch, row));
        }
    }

    /// The events in their final order: section by section, and within one, shard by shard.
    pub fn runs(&self) -> impl Iterator<Item = (&EventBatch, Range<usize>)> {
        self.sections().map(|(_, events, rows)| (events, rows))
    }

    /// As [`runs`](Self::runs), each with its step and phase.
    pub fn sections(&self) -> impl Iterator<Item = ((u64, u8), &EventBatch, Range<usize>)> {
        let mut runs = Vec::new();
        for report in &self.reports {
            let starts = [0].into_iter().chain(report.sections.iter().map(|&(_, end)| end));
            runs.extend(starts.zip(&report.sections).map(|(start, &(rank, end))| (rank, &report.events, start..end)));
        }
        runs.sort_by_key(|(rank, ..)| *rank);
        runs.into_iter().map(|(rank, events, rows)| ((rank >> 8, rank as u8), events, rows))
    }
}
