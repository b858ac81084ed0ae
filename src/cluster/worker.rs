//! One worker's loop, which takes each round through its stages. Timely tells when all are through one.

use super::checkpoints::{Manifest, QUERIES};
use super::errands::{Errands, News, Read, Write};
use super::pacer::Order;
use super::peers::Peers;
use super::publisher::Line;
use super::{Process, shares};
use crate::dssp::{Epoch, Host, Output, Sequencer, State, StateCommand, shard_of};
use crate::formats::{Encoder, OutputOptions};
use crate::model::{CompiledQuery, Control, RecordRules, Time};
use crate::process::say;
use crate::runtime::{DataflowHost, ExchangeLane};
use crate::storage::{Checkpoint, Header};
use crate::telemetry::{self, CLUSTER_SEQUENCE, WORKER_BUSY};
use bytes::Bytes;
use std::sync::{Arc, atomic::Ordering};
use std::{collections::VecDeque, mem, time::Duration, time::Instant};

/// An idle worker wakes this often, to give a sign of life.
const NAP: Duration = Duration::from_millis(100);

/// What the host's next output is for.
enum Awaited {
    /// Those after this many.
    Steps(u64),
    Restore,
    Save(Manifest, Vec<Arc<CompiledQuery>>),
    /// No output: the round's epochs end here.
    EndOfRound,
}

#[derive(Default)]
struct Round {
    /// Its last message of records.
    sequence: u64,
    /// The last one before it.
    after: u64,
    checkpoint: Option<String>,
    manifest: Option<Manifest>,
    parts: Vec<(String, String, Bytes)>,
}

struct Worker<'a> {
    process: &'a Process,
    index: usize,
    hosts: usize,
    rules: RecordRules,
    peers: Peers<'a>,
    errands: Errands,
    dataflow: DataflowHost,
    shares: ExchangeLane,
    events: ExchangeLane,
    /// It carries nothing. A worker ends a round on it when it has stored its part of the round.
    stored: ExchangeLane,
    sequencer: Sequencer,
    steps: u64,
    /// The name of a checkpoint that waits for the end of a step.
    wanted: Option<String>,
    /// Those under way. The first has the number `finished`.
    rounds: VecDeque<Round>,
    /// How many rounds have passed each stage.
    begun: u64,
    computed: u64,
    handed_over: u64,
    finished: u64,
    awaited: VecDeque<Awaited>,
    /// The events of the round that is being computed, by the worker that publishes them.
    lines: Vec<Vec<Line>>,
}

pub(super) fn run(timely: &mut timely::worker::Worker, process: &Arc<Process>) {
    let (config, index, hosts) = (&process.config, timely.index(), timely.peers());
    let rules = RecordRules { horizon: Time::NEVER, ..config.context.rules() };
    let host = Host::new(config.topology.clone(), &config.settings, index, hosts);
    let mut worker = Worker {
        process,
        index,
        hosts,
        errands: Errands::start(process, [index, hosts], rules.clone()),
        rules,
        peers: Peers::new(timely, process),
        dataflow: DataflowHost::new(timely, host, config.codecs.clone()),
        shares: ExchangeLane::new(timely, "rows"),
        events: ExchangeLane::new(timely, "events"),
        stored: ExchangeLane::new(timely, "control"),
        sequencer: Sequencer::new(&config.settings),
        steps: 0,
        wanted: None,
        rounds: VecDeque::new(),
        begun: 0,
        computed: 0,
        handed_over: 0,
        finished: 0,
        awaited: VecDeque::new(),
        lines: vec![Vec::new(); hosts],
    };
    let busy = WORKER_BUSY.counter_of(index);
    loop {
        let started = Instant::now();
        let Some(has_more) = worker.work().unwrap_or_else(|error| super::fail(&process.outcome, error)) else { return };
        busy.increment(started.elapsed().as_micros() as u64);
        timely.step_or_park(Some(if has_more { Duration::ZERO } else { NAP }));
    }
}

impl Worker<'_> {
    /// Whether there is more to do at once. `None` when the cluster has stopped.
    fn work(&mut self) -> anyhow::Result<Option<bool>> {
        while let Ok(news) = self.errands.news.try_recv() {
            self.hear(news?);
        }
        for order in self.peers.orders()? {
            if self.obey(order).is_none() {
                return Ok(None);
            }
        }
        while let Some(shares) = self.shares.take_round(self.begun) {
            self.begin_round(&shares)?;
        }
        let has_fired = self.dataflow.work()?;
        self.collect();
        while let Some(letters) = self.events.take_round(self.handed_over) {
            let lines: Vec<Vec<Line>> =
                letters.iter().map(|bytes| rmp_serde::from_slice(bytes)).collect::<Result<_, _>>()?;
            let parts = mem::take(&mut self.round(self.handed_over).parts);
            let _ = self.errands.writes.send(Write { lines: lines.into_iter().flatten().collect(), parts });
            self.handed_over += 1;
        }
        while self.stored.take_round(self.finished).is_some()
            && let Some(round) = self.rounds.pop_front()
        {
            self.finished += 1;
            CLUSTER_SEQUENCE.set(round.sequence as f64);
            let _ = self.errands.finished.send(round.manifest);
            if !self.process.is_ready.swap(true, Ordering::Relaxed) {
                say(format_args!("note: the cluster runs, and goes on after message {}", round.sequence));
            }
        }
        Ok(Some(has_fired))
    }

    fn round(&mut self, number: u64) -> &mut Round {
        &mut self.rounds[(number - self.finished) as usize]
    }

    /// `None` for the order to stop.
    fn obey(&mut self, order: Order) -> Option<()> {
        let (read, after, sequence, checkpoint) = match order {
            Order::Stop => return None,
            Order::Restore(manifest @ Manifest { sequence, .. }) => {
                (Read::Checkpoint(manifest), sequence, sequence, None)
            }
            Order::Take { sequences: std::ops::Range { start, end }, checkpoint } => {
                // The turn moves on, so that single messages do not all fall to one worker.
                let turn = (self.index as u64 + start) % self.hosts as u64;
                let border = |turn: u64| start + (end - start) * turn / self.hosts as u64;
                (Read::Records(border(turn)..border(turn + 1)), start - 1, end - 1, checkpoint)
            }
        };
        self.rounds.push_back(Round { after, sequence, checkpoint, ..Round::default() });
        let _ = self.errands.reads.send(read);
        Some(())
    }

    fn hear(&mut self, news: News) {
        match news {
            News::Order(order) => self.peers.order(order),
            News::Checkpoint(manifest, queries, state) => {
                let clock = manifest.clock.map_or(Time::NONE, Time::from_micros);
                self.sequencer = Sequencer::starting_at(&self.process.config.settings, clock);
                self.steps = manifest.steps;
                let epoch =
                    self.sequencer.command_epoch(StateCommand::Restore(state), queries.into_iter().map(Control::Query));
                self.submit(epoch, Awaited::Restore);
                self.shares.end_round();
            }
            News::Records(messages) => {
                let (block, pause) = shares::decode(&messages, &self.process.config.context);
                let shares = shares::split(&block, pause, self.hosts);
                shares.into_iter().enumerate().for_each(|(receiver, share)| self.shares.send(receiver, share));
                self.shares.end_round();
            }
            News::Written => self.stored.end_round(),
        }
    }

    fn submit(&mut self, epoch: Epoch, awaited: Awaited) {
        self.dataflow.host.begin(Arc::new(epoch));
        self.awaited.push_back(awaited);
    }

    fn begin_round(&mut self, shares: &[Bytes]) -> anyhow::Result<()> {
        let Round { after, ref mut checkpoint, .. } = *self.round(self.begun);
        self.wanted = checkpoint.take().or(self.wanted.take());
        let mut shares = shares.to_vec();
        // In order of turn, which is that of the messages.
        let turn = ((after + 1) % shares.len().max(1) as u64) as usize;
        shares.rotate_right(turn);
        let (block, pause) = shares::join(&shares, self.index, &self.rules)?;
        let at_start = (!self.sequencer.has_open_step()).then_some(shares::Pause { sequence: after, row: 0 });
        let (block, pause) = (Arc::new(block), pause.or(at_start).filter(|_| self.wanted.is_some()));
        let cut = pause.map_or(0, |pause| pause.row);
        for (rows, pause) in [(0..cut, pause), (cut..block.len(), None)] {
            for epoch in self.sequencer.feed_rows(block.clone(), rows).collect::<Vec<_>>() {
                let before = self.steps;
                self.steps += epoch.closed as u64;
                self.submit(epoch, Awaited::Steps(before));
            }
            pause.inspect(|pause| self.save(pause.sequence));
        }
        self.awaited.push_back(Awaited::EndOfRound);
        self.begun += 1;
        telemetry::QUERIES.set(self.sequencer.registered_queries() as f64);
        Ok(())
    }

    fn save(&mut self, sequence: u64) {
        let mut manifest = Manifest::empty(self.process.config.semantics(), sequence);
        (manifest.id, manifest.parts) = (self.wanted.take().unwrap_or_default(), self.hosts);
        (manifest.steps, manifest.clock) = (self.steps, self.sequencer.clock().known().map(Time::micros));
        let queries = self.sequencer.queries().filter(|_| self.index == 0).cloned().collect();
        let epoch = self.sequencer.command_epoch(StateCommand::Save, []);
        self.submit(epoch, Awaited::Save(manifest, queries));
    }

    /// Takes the outputs that the host has finished.
    fn collect(&mut self) {
        while let Some(awaited) = self.awaited.front() {
            let output = match awaited {
                Awaited::EndOfRound => Output::default(),
                _ => match self.dataflow.host.finished() {
                    Some(output) => output,
                    None => return,
                },
            };
            output.counters.publish();
            match self.awaited.pop_front() {
                Some(Awaited::Steps(before)) => self.file_events(&output, before),
                Some(Awaited::Save(manifest, queries)) => self.file_checkpoint(manifest, queries, output.state),
                Some(Awaited::EndOfRound) => {
                    for (receiver, lines) in self.lines.iter_mut().map(mem::take).enumerate() {
                        self.events.send(receiver, rmp_serde::to_vec(&lines).expect("a Vec takes any bytes"));
                    }
                    self.events.end_round();
                    self.computed += 1;
                }
                Some(Awaited::Restore) | None => {}
            }
        }
    }

    fn file_events(&mut self, output: &Output, steps_before: u64) {
        let encoder = Encoder::new(&OutputOptions::default(), self.rules.space);
        for ((step, phase), batch, rows) in output.sections() {
            for row in rows {
                let (query, mut line) = (&batch.rows()[row].query, Vec::new());
                encoder.encode(batch, row..row + 1, 0, &mut line);
                self.lines[shard_of(query.key(), self.hosts)].push((
                    query.clone(),
                    steps_before + step,
                    phase,
                    line.into(),
                ));
            }
        }
    }

    fn file_checkpoint(&mut self, manifest: Manifest, queries: Vec<Arc<CompiledQuery>>, state: State) {
        let clock = manifest.clock.map_or(Time::NONE, Time::from_micros);
        let empty = || Checkpoint::empty(Header::new(manifest.id.clone(), &self.process.config.settings, clock, 0, 0));
        let mut parts = vec![(self.index.to_string(), Checkpoint { state, ..empty() })];
        parts.extend((self.index == 0).then(|| (QUERIES.into(), Checkpoint { queries, ..empty() })));
        let round = self.round(self.computed);
        round.parts =
            parts.into_iter().map(|(name, part)| (manifest.id.clone(), name, part.to_bytes().into())).collect();
        round.manifest = Some(manifest);
    }
}
