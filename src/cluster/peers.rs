//! What workers tell each other apart from the data: orders, signs of life, and the wish to stop.

use super::pacer::Order;
use super::{Process, RESTART};
use crate::runtime::ExchangeLane;
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use timely::worker::Worker;

const HEARTBEAT: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
enum Signal {
    Order(Order),
    Alive { setup: String, is_stopping: bool },
}

pub(super) struct Peers<'a> {
    process: &'a Process,
    lane: ExchangeLane,
    /// What all must agree on.
    setup: String,
    /// When each worker was last heard. A machine that loses its power closes no connection.
    heard: Vec<Instant>,
    spoke: Option<Instant>,
}

impl<'a> Peers<'a> {
    pub fn new(worker: &mut Worker, process: &'a Process) -> Peers<'a> {
        let (config, version) = (&process.config, env!("CARGO_PKG_VERSION"));
        let (name, pipeline, semantics, hosts) =
            (&config.name, config.topology.name(), config.semantics(), worker.peers());
        let setup = format!("rangewatch {version}, name {name}, pipeline {pipeline}, {semantics}, {hosts} workers");
        Peers {
            process,
            lane: ExchangeLane::new(worker, "control"),
            setup,
            heard: vec![Instant::now(); hosts],
            spoke: None,
        }
    }

    fn tell_all(&mut self, signal: &Signal) {
        let bytes = bytes::Bytes::from(rmp_serde::to_vec(signal).expect("a signal is plain data"));
        (0..self.heard.len()).for_each(|receiver| self.lane.send(receiver, bytes.clone()));
    }

    pub fn order(&mut self, order: Order) {
        self.tell_all(&Signal::Order(order));
    }

    /// The orders that have come. Fails if a peer is silent, or is set up otherwise.
    pub fn orders(&mut self) -> anyhow::Result<Vec<Order>> {
        let Process { config, stopping, .. } = self.process;
        if self.spoke.is_none_or(|then| then.elapsed() >= HEARTBEAT) {
            self.spoke = Some(Instant::now());
            self.tell_all(&Signal::Alive { setup: self.setup.clone(), is_stopping: stopping.is_cancelled() });
        }
        let mut orders = Vec::new();
        for (sender, bytes) in self.lane.exchange() {
            self.heard[sender] = Instant::now();
            let process = sender / config.workers;
            match rmp_serde::from_slice(&bytes).with_context(|| format!("process {process} runs another release"))? {
                Signal::Order(order) => orders.push(order),
                Signal::Alive { setup, is_stopping } => {
                    ensure!(setup == self.setup, "process {process} runs {setup}, but this one {}", self.setup);
                    is_stopping.then(|| stopping.cancel());
                }
            }
        }
        if let Some(silent) = self.heard.iter().position(|then| then.elapsed() > config.peer_timeout) {
            anyhow::bail!(
                "process {} has been silent for longer than peer_timeout; {RESTART}",
                silent / config.workers
            );
        }
        Ok(orders)
    }
}
