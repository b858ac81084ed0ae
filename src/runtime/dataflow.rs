//! One host on each worker of a timely dataflow, which may span machines.
//!
//! Timely carries the bytes and tracks who has finished which round. The worker's own loop does the rest, so
//! PEs fire by the same rule as in the other runtimes.

use crate::dssp::{Codecs, Host};
use crate::telemetry::EXCHANGED;
use bytes::Bytes;
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};
use timely::dataflow::InputHandleVec;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

/// Timely sends 8 KB of records as one message, and the buffers of a link grow to its largest message for good.
/// Pieces of this size keep them at their first megabyte.
const PIECE: usize = 4 << 10;

/// Receiver, sender, how many bytes of the letter are still to come, and a piece of it.
type Piece = (usize, usize, usize, Bytes);

#[derive(Default)]
struct Arrivals {
    /// By round, each with its sender.
    letters: BTreeMap<u64, Vec<(usize, Bytes)>>,
    /// No more will come for the rounds before this.
    frontier: u64,
}

/// Carries bytes from any worker to any, in rounds. What one worker sends to another arrives in order.
pub(crate) struct ExchangeLane {
    name: &'static str,
    index: usize,
    input: InputHandleVec<u64, Piece>,
    arrivals: Rc<RefCell<Arrivals>>,
    has_unsent: bool,
}

impl ExchangeLane {
    /// Every worker must make its lanes in the same order.
    pub fn new(worker: &mut Worker, name: &'static str) -> ExchangeLane {
        let (mut input, arrivals) = (InputHandleVec::new(), Rc::<RefCell<Arrivals>>::default());
        let (shared, mut unfinished) = (arrivals.clone(), vec![Vec::new(); worker.peers()]);
        worker.dataflow::<u64, _, _>(|scope| {
            let by_receiver = Exchange::new(|(receiver, ..): &Piece| *receiver as u64);
            input.to_stream(scope).sink(by_receiver, name, move |(pieces, frontier)| {
                let mut arrivals = shared.borrow_mut();
                pieces.for_each(|stamp, pieces| {
                    let round =
                        arrivals.letters.entry(*stamp.least().expect("an input's letters have a time")).or_default();
                    for (_, sender, to_come, piece) in pieces.drain(..) {
                        let letter = &mut unfinished[sender];
                        letter.reserve_exact(piece.len() + to_come);
                        letter.extend_from_slice(&piece);
                        round.extend((to_come == 0).then(|| (sender, std::mem::take(letter).into())));
                    }
                });
                arrivals.frontier = frontier.frontier().first().copied().unwrap_or(u64::MAX);
            });
        });
        ExchangeLane { name, index: worker.index(), input, arrivals, has_unsent: false }
    }

    /// It leaves when this worker ends its round.
    pub fn send(&mut self, receiver: usize, bytes: impl Into<Bytes>) {
        let mut bytes: Bytes = bytes.into();
        if receiver != self.index {
            EXCHANGED.add_to(self.name, bytes.len() as u64);
        }
        while bytes.len() > PIECE {
            let piece = bytes.split_to(PIECE);
            self.input.send((receiver, self.index, bytes.len(), piece));
        }
        self.input.send((receiver, self.index, 0, bytes));
        self.has_unsent = true;
    }

    pub fn end_round(&mut self) {
        self.input.advance_to(self.input.time() + 1);
        self.has_unsent = false;
    }

    /// All that was sent in a round, in order of sender, once every worker has ended it.
    pub fn take_round(&mut self, round: u64) -> Option<Vec<Bytes>> {
        let mut arrivals = self.arrivals.borrow_mut();
        let mut letters = (arrivals.frontier > round).then(|| arrivals.letters.remove(&round).unwrap_or_default())?;
        letters.sort_by_key(|(sender, _)| *sender);
        Some(letters.into_iter().map(|(_, bytes)| bytes).collect())
    }

    /// For a lane whose rounds mean nothing: sends what waits, and takes what has come, with its sender.
    pub fn exchange(&mut self) -> impl Iterator<Item = (usize, Bytes)> + use<> {
        if self.has_unsent {
            self.end_round();
        }
        std::mem::take(&mut self.arrivals.borrow_mut().letters).into_values().flatten()
    }
}

pub(crate) struct DataflowHost {
    pub host: Host,
    codecs: Codecs,
    parcels: ExchangeLane,
}

impl DataflowHost {
    pub fn new(worker: &mut Worker, host: Host, codecs: Codecs) -> DataflowHost {
        DataflowHost { host, codecs, parcels: ExchangeLane::new(worker, "parcels") }
    }

    /// Fires one PE. False if none is ready.
    pub fn work(&mut self) -> Result<bool, rmp_serde::decode::Error> {
        for (_, bytes) in self.parcels.exchange() {
            self.host.deliver(self.codecs.decode(&bytes)?);
        }
        let mut own = Vec::new();
        let has_fired = self.host.fire(|receiver, parcel| match receiver == self.parcels.index {
            true => own.push(parcel),
            false => self.parcels.send(receiver, self.codecs.encode(&parcel)),
        });
        own.into_iter().for_each(|parcel| self.host.deliver(parcel));
        if self.parcels.has_unsent {
            self.parcels.end_round();
        }
        Ok(has_fired)
    }
}
