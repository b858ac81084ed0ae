//! The server that draws the regions, from what the others tell of their clients.

use super::params::Params;
use super::partition::{Partition, ServerNo, Weighted};
use crate::dssp::Counters;
use crate::geometry::Point;
use crate::model::Time;
use crate::schemes::counters::{REGION_ACTIONS, REGION_LOADS};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Bootstrap {
    /// `None` until there are enough clients to draw it.
    partition: Option<Partition>,
    servers: u32,
    began: Option<Time>,
    /// Since when some server has been overloaded.
    overloaded: Option<Time>,
    /// Each server's load in this step, and a sample of its clients.
    pub load_samples: Vec<(ServerNo, u64, Vec<Point>)>,
}

impl Bootstrap {
    /// Gives the new regions, if they change.
    pub fn review(&mut self, params: &Params, now: Time, counters: &mut Counters) -> Option<Arc<Partition>> {
        let mut load_samples = std::mem::take(&mut self.load_samples);
        load_samples.sort_unstable_by_key(|(server, ..)| *server);
        let weighted = load_samples
            .iter()
            .flat_map(|(_, load, sample)| sample.iter().map(|&at| (at, *load as f64 / sample.len() as f64)));
        let (clients, total): (Vec<Weighted>, u64) =
            (weighted.collect(), load_samples.iter().map(|(_, load, _)| load).sum());
        self.servers = self.servers.max(params.servers.get().into());
        self.began = self.began.or(now.known().filter(|_| total > 0));
        counters.set_gauges(
            REGION_LOADS,
            load_samples.iter().take(self.servers as usize).map(|(_, load, _)| *load).collect(),
        );

        let Some(partition) = &mut self.partition else {
            self.partition = (total >= self.servers.into()).then(|| Partition::initial(&clients, 0, self.servers));
            return self.partition.clone().map(Arc::new);
        };
        let (mut splits, mut merges) = (0, 0);
        let age = self.began.map_or(0.0, |began| now.seconds_since(began));
        while self.servers
            < u32::from(params.servers.get()) + params.joins.iter().filter(|&&after| after <= age).count() as u32
        {
            splits += u64::from(partition.split(&clients, None, self.servers));
            self.servers += 1;
        }
        let is_overloaded =
            load_samples.iter().any(|(_, load, _)| *load as f64 > params.beta * total as f64 / f64::from(self.servers));
        self.overloaded = is_overloaded.then(|| self.overloaded.unwrap_or(now));
        if self.overloaded.take_if(|since| now.seconds_since(*since) >= params.t_d).is_some() {
            let made = partition.rebalance(&clients, self.servers, params.beta);
            splits += made.0;
            merges = made.1;
        }
        counters.add(REGION_ACTIONS, "splits", splits);
        counters.add(REGION_ACTIONS, "merges", merges);
        (splits + merges > 0).then(|| Arc::new(partition.clone()))
    }
}
