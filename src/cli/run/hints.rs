//! Likely reasons for a result that its user did not expect.

use super::disorder::{Disorder, DisorderCause};
use super::stats::Stats;
use crate::cli::options::EngineOptions;
use crate::dssp::Window;
use crate::geometry::{Point, Rect};
use crate::model::{AGE, Block, Id, SPEED, Time};
use std::collections::BTreeSet;

/// Of each block, only about this many rows are looked at.
const SAMPLE: usize = 64;
/// At most this many of the attributes that filters ask for are tracked.
const MAX_NAMES: usize = 64;

#[derive(Default)]
pub(in crate::cli) struct Hints {
    disorder: Disorder,
    reordered: bool,
    /// Whether any record has had a time.
    pub has_clock: bool,
    /// The flags and options that need the records to have times.
    timers: BTreeSet<&'static str>,
    /// Whether any events depend on the order in which different objects report.
    order_matters: bool,
    order_was_named: bool,
    queries: u64,
    /// The steps that are only a query or a cancel with no time.
    untimed_steps: u64,
    /// The bounds of the fences, and those of the sampled positions.
    fences: Option<Rect>,
    positions: Option<Rect>,
    /// Attributes that filters ask for, and those that reports had.
    wanted: BTreeSet<Id>,
    reported: BTreeSet<Id>,
}

impl Hints {
    pub fn new(options: &EngineOptions, has_devices: bool) -> Hints {
        Hints {
            reordered: options.reorder.is_some_and(|window| window != Window::OFF),
            timers: options.ttl.iter().map(|_| "--ttl").collect(),
            order_matters: has_devices || options.ttl.is_some(),
            ..Hints::default()
        }
    }

    pub fn observe(&mut self, block: &Block) {
        self.disorder.observe(block);
        self.sample(block);
    }

    /// As [`observe`](Self::observe), for input whose order does not matter.
    pub fn sample(&mut self, block: &Block) {
        let grow = |all: &mut Option<Rect>, more: Rect| *all = Some(all.map_or(more, |all| all.union(&more)));
        let untimed = block.controls().iter().filter(|(row, _)| block.times()[*row as usize] == Time::NONE);
        self.untimed_steps += untimed.count() as u64;
        for query in block.queries() {
            self.queries += 1;
            let definition = query.options();
            let timers = [
                ("\"dwell\"", definition.dwell.is_some()),
                ("\"from\"", definition.from.is_some()),
                ("\"until\"", definition.until.is_some()),
                ("\"schedule\"", definition.schedule.is_some()),
                ("\"@age\"", query.filtered_names().any(|name| name == AGE)),
                ("\"@speed\"", query.filtered_names().any(|name| name == SPEED)),
            ];
            for (name, is_set) in timers {
                if is_set {
                    self.timers.insert(name);
                }
            }
            self.order_matters |= query.depends_on_order();
            grow(&mut self.fences, query.fence().map_or(Rect::EVERYWHERE, |shape| shape.bounds()));
            self.wanted.extend(query.attribute_names().take(MAX_NAMES.saturating_sub(self.wanted.len())).cloned());
        }
        for (index, row) in block.rows().iter().enumerate().step_by(1 + block.len() / SAMPLE) {
            if row.at.is_somewhere() {
                grow(&mut self.positions, Rect::at(row.at));
            }
            let names = block.attrs(index).iter().map(|(name, _)| name);
            self.reported.extend(names.filter(|name| self.wanted.contains(name)).cloned());
        }
    }

    fn remedy(&self) -> &'static str {
        if self.reordered {
            "a wider --reorder would sort them"
        } else {
            "--reorder 30s or --reorder all sorts the input first"
        }
    }

    /// Warns once, when time has run backwards and that may change the events.
    pub fn about_order(&mut self, backward_steps: u64) -> Option<String> {
        if backward_steps == 0 || !self.order_matters || self.order_was_named {
            return None;
        }
        self.order_was_named = true;
        let remedy = self.remedy();
        Some(format!("time runs backwards in the input, and the events depend on the order of records; {remedy}"))
    }

    /// The error of a run by default that has found files out of order when it could no longer sort them.
    pub(super) fn about_late_disorder(&self, stats: &Stats, late_reports: u64) -> Option<String> {
        let all = stats.stale + stats.positions;
        let harmed = if self.order_matters { late_reports.max(stats.stale) } else { stats.stale };
        (late_reports > 0 && 100 * harmed > all).then(|| {
            format!(
                "{harmed} of {all} reports are out of order, which showed only after events had been written, so those \
                 are not the right ones; run it again with --reorder all"
            )
        })
    }

    /// What was dropped as stale, why, and the flag that keeps it. It is the last line of a run.
    pub(super) fn about_stale(&self, stats: &Stats) -> Option<String> {
        let (stale, all) = (stats.stale, stats.stale + stats.positions);
        if stale == 0 {
            return None;
        }
        let percent = 100.0 * stale as f64 / all as f64;
        let share = match percent {
            ..0.5 => "under 1%".into(),
            99.5.. => "over 99%".into(),
            _ => format!("{percent:.0}%"),
        };
        let cause = match self.disorder.cause(stats.steps.saturating_sub(self.untimed_steps)) {
            _ if self.reordered => "some come later than --reorder allows; --reorder all keeps them".into(),
            DisorderCause::NewestFirst => "the input is sorted newest first; --reorder all keeps them".into(),
            DisorderCause::Grouped(restarts) => format!(
                "the input is grouped, as by trip or by file, and its time goes back {}; --reorder all keeps them",
                if restarts == 1 { "once".into() } else { format!("{restarts} times") }
            ),
            DisorderCause::Delays(seconds) => {
                format!("they come up to {0} s late; --reorder {0}s keeps them, as does --reorder all", seconds.ceil())
            }
            DisorderCause::ClockJump(id, seconds) => format!(
                "the clock of {id:?} jumps, by up to {:#}; --reorder all keeps them, each at the time that it gives",
                jiff::SignedDuration::from_secs(seconds as i64)
            ),
        };
        Some(format!(
            "{share} of the reports ({stale} of {all}) were older than their object's last, and were dropped: {cause}"
        ))
    }

    pub(super) fn after_run(&self, stats: &Stats) -> Vec<String> {
        let mut hints = Vec::new();
        if !self.has_clock && !self.timers.is_empty() && stats.positions > 0 {
            let timers = Vec::from_iter(self.timers.iter().copied()).join(" and ");
            hints.push(format!(
                "no record has a time, so {timers} can never come due; --columns t=NAME names the field that has it"
            ));
        }
        let speeding = stats.devices.as_ref().map_or(0, |devices| devices.speeding);
        if speeding > 0 {
            hints.push(format!(
                "{speeding} fixes broke --max-speed; a scheme that relies on it may be wrong until that device's \
                 next report"
            ));
        }
        if stats.events == 0 && stats.positions + self.queries > 0 {
            hints.push(format!("no events: {}", self.why_nothing(stats.positions)));
        }
        hints
    }

    /// Why no object was in any answer, given the number of positions.
    pub fn why_nothing(&self, positions: u64) -> String {
        let swapped = |rect: &Rect| Rect::new(rect.min.y, rect.min.x, rect.max.y, rect.max.x);
        let middle = |Rect { min, max }: Rect| Point::new(min.x.midpoint(max.x), min.y.midpoint(max.y));
        match (self.fences.zip(self.positions), self.wanted.difference(&self.reported).next()) {
            _ if self.queries == 0 => "there were no queries; give some with --queries".into(),
            _ if positions == 0 => "there were no positions".into(),
            (Some((fences, positions)), _) if !fences.intersects(&positions) => {
                let (data, zones) = (middle(positions), middle(fences));
                let swap = fences.intersects(&swapped(&positions)).then_some("; latitude and longitude may be swapped");
                format!(
                    "the positions (around {:.4}, {:.4}) and the queries (around {:.4}, {:.4}) lie far apart{}",
                    data.x,
                    data.y,
                    zones.x,
                    zones.y,
                    swap.unwrap_or_default()
                )
            }
            (_, Some(name)) => {
                format!("a filter asks for the attribute {name:?}, which the reports seem to lack; see --attrs")
            }
            _ => "no object was ever in the answer of a query".into(),
        }
    }
}
