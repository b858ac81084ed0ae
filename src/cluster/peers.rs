//! What workers tell each other apart from the data: the scheduler's commands, and heartbeats.

use super::scheduler::RoundCommand;
use super::state::{ProcessState, RESTART_ADVICE};
use crate::runtime::ExchangeLane;
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use timely::worker::Worker;

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

/// The names on the wire stay the same, so that any two releases can read each other's `setup` and refuse it.
#[derive(Serialize, Deserialize)]
enum ControlMessage {
    #[serde(rename = "Order")]
    Command(RoundCommand),
    #[serde(rename = "Alive")]
    Heartbeat { setup: String, is_stopping: bool },
}

pub(super) struct Peers<'a> {
    process: &'a ProcessState,
    lane: ExchangeLane,
    /// The release and the settings, on which all workers must agree.
    setup: String,
    /// When each worker was last heard. A machine that loses its power closes no connection.
    last_heard: Vec<Instant>,
    last_heartbeat: Option<Instant>,
}

impl<'a> Peers<'a> {
    pub fn new(worker: &mut Worker, process: &'a ProcessState) -> Peers<'a> {
        let version = env!("CARGO_PKG_VERSION");
        let name = &process.config.name;
        let pipeline = process.config.topology.name();
        let semantics = process.config.semantics();
        let hosts = worker.peers();
        let setup = format!("rangewatch {version}, name {name}, pipeline {pipeline}, {semantics}, {hosts} workers");
        Peers {
            process,
            lane: ExchangeLane::new(worker, "control"),
            setup,
            last_heard: vec![Instant::now(); hosts],
            last_heartbeat: None,
        }
    }

    /// Sends a message to every worker, this one included.
    fn broadcast(&mut self, message: &ControlMessage) {
        let bytes = bytes::Bytes::from(rmp_serde::to_vec(message).expect("a control message is plain data"));
        for receiver in 0..self.last_heard.len() {
            self.lane.send(receiver, bytes.clone());
        }
    }

    pub fn broadcast_command(&mut self, command: RoundCommand) {
        self.broadcast(&ControlMessage::Command(command));
    }

    /// Sends a heartbeat if one is due, and gives the commands that have come.
    ///
    /// Fails if a peer has been silent for too long, or has another setup.
    pub fn poll_commands(&mut self) -> anyhow::Result<Vec<RoundCommand>> {
        let ProcessState { config, stopping, .. } = self.process;
        if self.last_heartbeat.is_none_or(|then| then.elapsed() >= HEARTBEAT_INTERVAL) {
            self.last_heartbeat = Some(Instant::now());
            self.broadcast(&ControlMessage::Heartbeat {
                setup: self.setup.clone(),
                is_stopping: stopping.is_cancelled(),
            });
        }
        let mut commands = Vec::new();
        for (sender, bytes) in self.lane.exchange() {
            self.last_heard[sender] = Instant::now();
            let process = sender / config.workers;
            match rmp_serde::from_slice(&bytes).with_context(|| format!("process {process} runs another release"))? {
                ControlMessage::Command(command) => commands.push(command),
                ControlMessage::Heartbeat { setup, is_stopping } => {
                    ensure!(setup == self.setup, "process {process} runs {setup}, but this one {}", self.setup);
                    if is_stopping {
                        stopping.cancel();
                    }
                }
            }
        }
        if let Some(silent) = self.last_heard.iter().position(|then| then.elapsed() > config.peer_timeout) {
            anyhow::bail!(
                "process {} has been silent for longer than peer_timeout; {RESTART_ADVICE}",
                silent / config.workers
            );
        }
        Ok(commands)
    }
}
