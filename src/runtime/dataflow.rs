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
/// Fragments of this size keep them at their first megabyte.
const FRAGMENT_BYTES: usize = 4 << 10;

/// The receiver, the sender, how many bytes of the payload are still to come, and the next bytes of it.
type Fragment = (usize, usize, usize, Bytes);

#[derive(Default)]
struct LaneInbox {
    /// The whole payloads of each round, each with its sender.
    payloads: BTreeMap<u64, Vec<(usize, Bytes)>>,
    /// Every round before this one is complete.
    frontier: u64,
}

/// Carries bytes from any worker to any, in rounds. What one worker sends to another arrives in order.
pub(crate) struct ExchangeLane {
    name: &'static str,
    index: usize,
    input: InputHandleVec<u64, Fragment>,
    inbox: Rc<RefCell<LaneInbox>>,
    has_unsent: bool,
}

impl ExchangeLane {
    /// Every worker must make its lanes in the same order.
    pub fn new(worker: &mut Worker, name: &'static str) -> ExchangeLane {
        let (mut input, inbox) = (InputHandleVec::new(), Rc::<RefCell<LaneInbox>>::default());
        let (shared, mut unfinished) = (inbox.clone(), vec![Vec::new(); worker.peers()]);
        worker.dataflow::<u64, _, _>(|scope| {
            let by_receiver = Exchange::new(|(receiver, ..): &Fragment| *receiver as u64);
            input.to_stream(scope).sink(by_receiver, name, move |(fragments, frontier)| {
                let mut inbox = shared.borrow_mut();
                fragments.for_each(|stamp, fragments| {
                    let round =
                        inbox.payloads.entry(*stamp.least().expect("an input's fragments have a time")).or_default();
                    for (_, sender, to_come, bytes) in fragments.drain(..) {
                        let payload = &mut unfinished[sender];
                        payload.reserve_exact(bytes.len() + to_come);
                        payload.extend_from_slice(&bytes);
                        if to_come == 0 {
                            round.push((sender, std::mem::take(payload).into()));
                        }
                    }
                });
                inbox.frontier = frontier.frontier().first().copied().unwrap_or(u64::MAX);
            });
        });
        ExchangeLane { name, index: worker.index(), input, inbox, has_unsent: false }
    }

    /// The bytes leave when this worker ends its round.
    pub fn send(&mut self, receiver: usize, bytes: impl Into<Bytes>) {
        let mut bytes: Bytes = bytes.into();
        if receiver != self.index {
            EXCHANGED.add_to(self.name, bytes.len() as u64);
        }
        while bytes.len() > FRAGMENT_BYTES {
            let fragment = bytes.split_to(FRAGMENT_BYTES);
            self.input.send((receiver, self.index, bytes.len(), fragment));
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
        let mut inbox = self.inbox.borrow_mut();
        if inbox.frontier <= round {
            return None;
        }
        let mut payloads = inbox.payloads.remove(&round).unwrap_or_default();
        payloads.sort_by_key(|(sender, _)| *sender);
        Some(payloads.into_iter().map(|(_, bytes)| bytes).collect())
    }

    /// For a lane whose rounds mean nothing: sends what waits, and takes what has come, with its sender.
    pub fn exchange(&mut self) -> impl Iterator<Item = (usize, Bytes)> + use<> {
        if self.has_unsent {
            self.end_round();
        }
        std::mem::take(&mut self.inbox.borrow_mut().payloads).into_values().flatten()
    }
}

/// A host whose parcels for other hosts travel over timely.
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
        let has_fired = self.host.fire(|receiver, parcel| {
            if receiver == self.parcels.index {
                own.push(parcel);
            } else {
                self.parcels.send(receiver, self.codecs.encode(&parcel));
            }
        });
        for parcel in own {
            self.host.deliver(parcel);
        }
        if self.parcels.has_unsent {
            self.parcels.end_round();
        }
        Ok(has_fired)
    }
}
