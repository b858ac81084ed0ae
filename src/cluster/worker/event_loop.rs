//! A worker's loop. It passes rounds from stage to stage, and between the stages and NATS.

use super::compute::ComputeStage;
use super::input::{InputStage, RoundPlan};
use super::output::OutputStage;
use crate::cluster::nats_io::{IoEvent, NatsIo, ReadRequest};
use crate::cluster::peers::Peers;
use crate::cluster::scheduler::RoundCommand;
use crate::cluster::stalls::Waiting;
use crate::cluster::state::ProcessState;
use crate::model::{RecordRules, Time};
use crate::telemetry::{CLUSTER_SEQUENCE, WORKER_BUSY};
use std::sync::{Arc, atomic::Ordering};
use std::time::{Duration, Instant};

/// An idle worker wakes this often, to send its heartbeat.
const IDLE_WAIT: Duration = Duration::from_millis(100);

enum Activity {
    /// There may be more to do at once.
    Busy,
    Idle,
    Stopped,
}

struct Worker<'a> {
    process: &'a ProcessState,
    nats: NatsIo,
    peers: Peers<'a>,
    input: InputStage,
    compute: ComputeStage<'a>,
    output: OutputStage<'a>,
    /// How many rounds have begun and not finished, and while there are any, the wait for the next to finish.
    open_rounds: usize,
    waiting: Option<Waiting>,
}

pub(in crate::cluster) fn run(timely: &mut timely::worker::Worker, process: &Arc<ProcessState>) {
    let rules = RecordRules { horizon: Time::NEVER, ..process.config.context.rules() };
    let mut worker = Worker {
        process,
        nats: NatsIo::start(process, timely.index(), rules.clone()),
        peers: Peers::new(timely, process),
        compute: ComputeStage::new(timely, &process.config),
        input: InputStage::new(timely, rules),
        output: OutputStage::new(timely, &process.config),
        open_rounds: 0,
        waiting: None,
    };
    let busy = WORKER_BUSY.counter_of(timely.index());
    loop {
        let started = Instant::now();
        let wait = match worker.work() {
            Ok(Activity::Busy) => Duration::ZERO,
            Ok(Activity::Idle) => IDLE_WAIT,
            Ok(Activity::Stopped) => return,
            Err(error) => process.fail(error),
        };
        busy.increment(started.elapsed().as_micros() as u64);
        timely.step_or_park(Some(wait));
    }
}

impl Worker<'_> {
    fn work(&mut self) -> anyhow::Result<Activity> {
        while let Some(event) = self.nats.poll()? {
            self.handle_io(event);
        }
        for command in self.peers.poll_commands()? {
            self.open_rounds += 1;
            self.waiting.get_or_insert_with(Waiting::begin);
            match command {
                RoundCommand::Restore(manifest) => {
                    let next = manifest.sequence + 1;
                    self.input.begin_round(RoundPlan { sequences: next..next, checkpoint: None });
                    self.nats.read(ReadRequest::Checkpoint(manifest));
                }
                RoundCommand::Process { sequences, checkpoint } => {
                    self.nats.read(self.input.share_of(sequences.clone()));
                    self.input.begin_round(RoundPlan { sequences, checkpoint });
                }
                RoundCommand::Stop => return Ok(Activity::Stopped),
            }
        }
        while let Some(input) = self.input.poll()? {
            self.compute.submit_round(input);
        }
        let has_fired = self.compute.fire()?;
        while let Some((purpose, output)) = self.compute.poll() {
            self.output.handle_output(purpose, output);
        }
        while let Some(request) = self.output.poll_write()? {
            self.nats.write(request);
        }
        while let Some(round) = self.output.poll_finished() {
            self.open_rounds -= 1;
            self.waiting = (self.open_rounds > 0).then(Waiting::begin);
            CLUSTER_SEQUENCE.set(round.sequence as f64);
            self.nats.round_finished(round.manifest);
            if !self.process.is_ready.swap(true, Ordering::Relaxed) {
                tracing::info!("the cluster runs, and goes on after message {}", round.sequence);
            }
        }
        Ok(if has_fired { Activity::Busy } else { Activity::Idle })
    }

    fn handle_io(&mut self, event: IoEvent) {
        match event {
            IoEvent::Scheduled(command) => self.peers.broadcast_command(command),
            IoEvent::CheckpointRead { point, steps } => {
                self.compute.restore(point, steps);
                self.input.distribute_nothing();
            }
            IoEvent::RecordsRead(messages) => self.input.distribute(&messages, &self.process.config),
            IoEvent::Written => self.output.handle_written(),
        }
    }
}
