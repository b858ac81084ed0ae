//! The engine as a library: records in, events out, on the caller's thread.

mod reads;

pub use reads::{Member, Object};

use crate::dssp::{Counters, MAX_SHARDS, Sequencer, Settings, StateCommand};
use crate::geometry::Space;
use crate::model::{Block, Event, Filter, Record, RecordRules};
use crate::reads::Answers;
use crate::runtime::InlineRuntime;
use crate::schemes::{self, SharedObjects};
use std::{collections::VecDeque, mem, sync::Arc, time::Duration};

/// Records are run in batches of this many, or fewer when their events are asked for.
const BATCH: usize = 16_384;

/// Why an engine could not be built, or a record was refused.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// All that is wrong with the pipeline or the settings.
    #[error("{}", .0.join("\n"))]
    Setup(Vec<String>),
    /// The record makes no sense. The engine is as if it had not come.
    #[error("{0}")]
    Record(String),
}

/// Keeps the answers of standing queries as objects move, and tells how they change.
///
/// ```
/// use rangewatch::{Engine, EventKind, Query, Record, Time};
///
/// let mut engine = Engine::builder().build()?;
/// engine.push(Record::query("depot", Query::around([13.40, 52.52]).radius(200.0)))?;
/// engine.push(Record::position("bus-7", [13.401, 52.52]).at(Time::from_seconds(10.0)))?;
/// engine.push(Record::position("bus-7", [13.420, 52.52]).at(Time::from_seconds(20.0)))?;
/// engine.flush();
///
/// let kinds: Vec<EventKind> = engine.events().map(|event| event.kind).collect();
/// assert_eq!(kinds, [EventKind::Enter, EventKind::Exit]);
/// # Ok::<(), rangewatch::Error>(())
/// ```
pub struct Engine {
    rules: RecordRules,
    waiting: Block,
    sequencer: Sequencer,
    runtime: InlineRuntime,
    events: VecDeque<Event>,
    answers: Answers,
    counters: Counters,
    skip: Option<Filter>,
    skipped: u64,
    /// A device pipeline has none.
    objects: Option<SharedObjects>,
}

/// The settings of an [`Engine`].
#[derive(Clone, Debug)]
#[must_use]
pub struct EngineBuilder {
    settings: Settings,
    pipeline: String,
    workers: usize,
    seed: u64,
    skip: Option<Filter>,
}

/// How many reports an [`Engine`] has dropped, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// Reports and removals that were older than their object's last report.
    pub stale: u64,
    /// Reports that matched the filter of [`EngineBuilder::skip`].
    pub skipped: u64,
    /// Reports that broke the limit of [`EngineBuilder::skip_faster_than`].
    pub too_fast: u64,
}

impl EngineBuilder {
    /// What coordinates mean. The default is [`Space::Geo`].
    pub fn space(mut self, space: Space) -> EngineBuilder {
        self.settings.space = space;
        self
    }

    /// A built-in pipeline by name, or the path of a pipeline file. The default is `dis`.
    pub fn pipeline(self, name: &str) -> EngineBuilder {
        EngineBuilder { pipeline: name.into(), ..self }
    }

    /// Expires an object once it has been silent for this long.
    pub fn ttl(mut self, ttl: Duration) -> EngineBuilder {
        self.settings.ttl = Some(ttl.into());
        self
    }

    /// The greatest speed of any object, in units of distance a second. Some device pipelines need it.
    pub fn max_speed(mut self, speed: f64) -> EngineBuilder {
        self.settings.max_speed = Some(speed);
        self
    }

    /// Drops each report that is later than its object's last kept one, and could be reached from that only above this
    /// speed, in units of distance a second.
    pub fn skip_faster_than(mut self, speed: f64) -> EngineBuilder {
        self.settings.skip_faster_than = Some(speed);
        self
    }

    /// Drops each report whose own attributes match a filter. Those that its object had before do not count.
    pub fn skip(self, filter: Filter) -> EngineBuilder {
        EngineBuilder { skip: Some(filter), ..self }
    }

    /// Partitions the work as for that many workers, still on one thread, and lets `seed` shuffle the
    /// delivery of their messages. With half of all seeds the engine also switches between its ways of working
    /// at random, in a small fleet. The events stay the same; this is for testing a pipeline.
    pub fn simulate(mut self, workers: usize, seed: u64) -> EngineBuilder {
        self.settings.random_plans = seed.count_ones().is_multiple_of(2).then_some(seed);
        EngineBuilder { workers, seed, ..self }
    }

    /// Fails if the pipeline is faulty, or cannot honour the settings.
    pub fn build(self) -> Result<Engine, Error> {
        let topology = schemes::pipeline(&self.pipeline).map_err(Error::Setup)?;
        let abilities = Arc::new(topology.abilities());
        topology.check(&self.settings).map_err(|cause| Error::Setup(vec![cause.to_string()]))?;
        if !(1..=MAX_SHARDS).contains(&self.workers) {
            return Err(Error::Setup(vec![format!("there can be 1 to {MAX_SHARDS} workers, not {}", self.workers)]));
        }
        let mut engine = Engine {
            rules: RecordRules::new(self.settings.space, abilities),
            waiting: Block::default(),
            sequencer: Sequencer::new(&self.settings),
            runtime: InlineRuntime::new(&topology, &self.settings, self.workers, self.seed),
            events: VecDeque::new(),
            answers: Answers::default(),
            counters: Counters::default(),
            skip: self.skip,
            skipped: 0,
            objects: None,
        };
        engine.objects = SharedObjects::from_output(self.settings.space, &mut engine.run_command(StateCommand::Share));
        Ok(engine)
    }
}

impl Engine {
    /// Starts from the default settings.
    pub fn builder() -> EngineBuilder {
        EngineBuilder {
            settings: Settings { keeps_speeds: true, ..Settings::default() },
            pipeline: schemes::DEFAULT_PIPELINE.into(),
            workers: 1,
            seed: 0,
            skip: None,
        }
    }

    /// Takes a record. Its step ends when a record with another time follows, or on [`flush`](Self::flush).
    /// A record without a time is a step of its own.
    pub fn push(&mut self, record: Record) -> Result<(), Error> {
        if self.skip.as_ref().is_some_and(|filter| record.is_report_matching(filter)) {
            self.skipped += 1;
            return Ok(());
        }
        record.append_to(&mut self.waiting, &self.rules).map_err(Error::Record)?;
        if self.waiting.len() >= BATCH {
            self.run(false);
        }
        Ok(())
    }

    /// Ends the open step.
    pub fn flush(&mut self) {
        self.run(true);
    }

    /// The events of the steps that have ended, in order. Those that are not taken stay for the next call.
    ///
    /// Each call runs the records pushed since the last, and large batches run faster than single records.
    pub fn events(&mut self) -> impl Iterator<Item = Event> + '_ {
        self.run(false);
        std::iter::from_fn(|| self.events.pop_front())
    }

    /// How many of the reports pushed so far were dropped.
    pub fn dropped(&mut self) -> Dropped {
        self.run(false);
        Dropped { stale: self.counters.stale, skipped: self.skipped, too_fast: self.counters.too_fast }
    }

    /// The switches between its modes that the engine has made, with how often. This is for its own tests.
    #[doc(hidden)]
    pub fn switches(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.counters.labelled(schemes::SWITCHES)
    }

    fn run(&mut self, close: bool) {
        let mut epochs: Vec<_> = self.sequencer.feed(Arc::new(mem::take(&mut self.waiting))).collect();
        if close && let Some(epoch) = self.sequencer.close() {
            epochs.push(epoch);
        }
        for output in self.runtime.run(epochs) {
            self.counters += &output.counters;
            for (batch, rows) in output.runs() {
                self.answers.fold(batch, rows.clone(), |_, _| ());
                for row in &batch.rows()[rows] {
                    self.events.push_back(batch.event(row));
                }
            }
        }
    }
}
