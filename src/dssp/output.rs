//! What leaves a pipeline: events in a fixed order, counters, and state.

use super::message::Batches;
use super::{Counters, Message, State};
use crate::model::EventBatch;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Where a section of events stands in its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    pub step: u32,
    /// The timers before a step come first, each at its moment.
    pub pass: u8,
    pub moment: i64,
    pub phase: u8,
}

/// Events of one shard and one epoch, in sections.
#[derive(Clone, Debug, Default)]
pub(crate) struct EventSections {
    pub events: EventBatch,
    /// Each section's rank in the epoch, and the row after its last.
    sections: Vec<(Rank, usize)>,
}

impl Message for EventSections {
    const STREAM: &'static str = "events";
}

impl EventSections {
    /// Files the events since the last section under a rank.
    #[inline]
    pub fn end_section(&mut self, rank: Rank) {
        let end = self.events.rows().len();
        match self.sections.last_mut() {
            Some((last, last_end)) if *last == rank => *last_end = end,
            last if end > last.as_ref().map_or(0, |(_, end)| *end) => self.sections.push((rank, end)),
            _ => {}
        }
    }
}

/// A record that was dropped as stale, by its place among the rows of its epoch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StaleRow(pub u32);

impl Message for StaleRow {
    const STREAM: &'static str = "stale";
}

/// The outcome of an epoch, on one host or on all.
#[derive(Default)]
pub(crate) struct Output {
    pub(super) events: Vec<EventSections>,
    pub counters: Counters,
    /// What the epoch's command asked for.
    pub state: State,
    pub(super) side_outputs: Batches,
}

impl Output {
    /// Joins the outputs of all hosts, given in order of shard.
    pub fn join(parts: impl IntoIterator<Item = Output>) -> Output {
        let mut all = Output::default();
        for mut part in parts {
            all.events.extend(part.events);
            all.counters += &part.counters;
            all.state.objects.append(&mut part.state.objects);
            all.side_outputs.0.append(&mut part.side_outputs.0);
            all.state.stays.append(&mut part.state.stays);
        }
        all
    }

    /// Removes the messages of one type that PEs have sent out of the pipeline.
    pub fn take<M: Message>(&mut self) -> Vec<M> {
        self.side_outputs.take_joined()
    }

    pub fn event_count(&self) -> usize {
        self.events.iter().map(|sections| sections.events.rows().len()).sum()
    }

    /// Takes its events, and appends them in their final order.
    pub fn move_events(&mut self, to: &mut EventBatch) {
        to.reserve(self.event_count());
        for (_, part, rows) in self.ranked_sections() {
            for row in rows {
                to.push_taken(&mut self.events[part].events, row);
            }
        }
        self.events.clear();
    }

    /// The events in their final order: section by section, and within one, shard by shard.
    pub fn runs(&self) -> impl Iterator<Item = (&EventBatch, Range<usize>)> {
        self.sections().map(|(_, events, rows)| (events, rows))
    }

    /// As [`runs`](Self::runs), each with its rank.
    pub fn sections(&self) -> impl Iterator<Item = (Rank, &EventBatch, Range<usize>)> {
        let sections = self.ranked_sections().into_iter();
        sections.map(|(rank, part, rows)| (rank, &self.events[part].events, rows))
    }

    /// Each section's rank, the part that has it, and its rows there.
    fn ranked_sections(&self) -> Vec<(Rank, usize, Range<usize>)> {
        let mut ranked = Vec::new();
        for (part, EventSections { sections, .. }) in self.events.iter().enumerate() {
            let starts = [0].into_iter().chain(sections.iter().map(|&(_, end)| end));
            ranked.extend(starts.zip(sections).map(|(start, &(rank, end))| (rank, part, start..end)));
        }
        ranked.sort_by_key(|(rank, ..)| *rank);
        ranked
    }
}
