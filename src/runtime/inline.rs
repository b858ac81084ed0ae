//! All hosts on the caller's thread.

use crate::dssp::{Counters, Epoch, Host, Output, Parcel, Sequencer, Settings, Topology};
use crate::model::{Block, EventBatch};
use std::{collections::VecDeque, sync::Arc};

pub(crate) struct InlineRuntime {
    hosts: Vec<Host>,
    /// For each receiver and sender, the parcels under way.
    links: Vec<VecDeque<Parcel>>,
    /// Picks who fires and what arrives next.
    chance: fastrand::Rng,
}

impl InlineRuntime {
    pub fn new(topology: &Arc<Topology>, settings: &Settings, count: usize, seed: u64) -> InlineRuntime {
        let hosts = (0..count).map(|index| Host::new(topology.clone(), settings, index, count)).collect();
        let links = (0..count * count).map(|_| VecDeque::new()).collect();
        InlineRuntime { hosts, links, chance: fastrand::Rng::with_seed(seed) }
    }

    /// Runs a whole input on one new host.
    pub fn replay(topology: &Arc<Topology>, settings: &Settings, blocks: &[Arc<Block>]) -> (EventBatch, Counters) {
        let (mut sequencer, mut runtime) = (Sequencer::new(settings), InlineRuntime::new(topology, settings, 1, 0));
        let (mut events, mut counters) = (EventBatch::default(), Counters::default());
        let mut run = |epoch| {
            for mut output in runtime.run([epoch]) {
                counters += &output.counters;
                output.move_events(&mut events);
            }
        };
        for block in blocks {
            for epoch in sequencer.feed(block.clone()) {
                run(epoch);
            }
        }
        if let Some(epoch) = sequencer.close() {
            run(epoch);
        }
        (events, counters)
    }

    /// Runs epochs to their end, all at once, and gives their outputs in order.
    pub fn run(&mut self, epochs: impl IntoIterator<Item = Epoch>) -> Vec<Output> {
        let mut begun = 0;
        for epoch in epochs.into_iter().map(Arc::new) {
            for host in &mut self.hosts {
                host.begin(epoch.clone());
            }
            begun += 1;
        }
        let moves = self.hosts.len() + self.links.len();
        loop {
            let first = self.chance.usize(..moves);
            if !(first..moves).chain(0..first).any(|choice| self.make_move(choice)) {
                break;
            }
        }
        let finished = |host: &mut Host| host.finished().expect("a pipeline comes to rest only at an epoch's end");
        (0..begun).map(|_| Output::join(self.hosts.iter_mut().map(finished))).collect()
    }

    /// Fires a host or delivers a parcel. False if that one has nothing to do.
    fn make_move(&mut self, choice: usize) -> bool {
        let count = self.hosts.len();
        match choice.checked_sub(count) {
            None => self.hosts[choice].fire(|receiver, parcel| self.links[receiver * count + choice].push_back(parcel)),
            Some(link) => {
                let Some(parcel) = self.links[link].pop_front() else { return false };
                self.hosts[link / count].deliver(parcel);
                true
            }
        }
    }
}
