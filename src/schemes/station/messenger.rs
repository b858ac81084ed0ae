//! A station's downlinks, and the requests among them that have yet to be answered.

use super::registry::{Contact, DeviceNo, DeviceRegistry, KnownDevice};
use crate::dssp::{Firing, Outbox, ShardSetup};
use crate::model::{Downlink, Id, Instruction, Span, Time};
use hashbrown::HashMap;
use std::{cmp::Reverse, collections::BinaryHeap, mem};

/// The wait for an answer doubles this many times at most.
const MOST_DOUBLINGS: u32 = 6;

pub(super) struct Messenger {
    downlinks: Outbox<Downlink>,
    /// Whether anything has been sent in this round.
    has_sent: bool,
    is_first_shard: bool,
    reply_timeout: Span,
    /// The open requests, which are sent again until they are answered.
    requests: HashMap<DeviceNo, Instruction>,
    /// An entry is void unless its time is that device's deadline.
    deadlines: BinaryHeap<Reverse<(Time, DeviceNo)>>,
}

impl Messenger {
    pub fn new(setup: &ShardSetup) -> Messenger {
        Messenger {
            downlinks: setup.outbox(),
            has_sent: false,
            is_first_shard: setup.shard == 0,
            reply_timeout: setup.settings.link.reply_timeout(),
            requests: HashMap::new(),
            deadlines: BinaryHeap::new(),
        }
    }

    pub fn send(&mut self, id: &Id, instruction: Instruction) {
        self.has_sent = true;
        self.downlinks.route(id.key(), Downlink { device: Some(id.clone()), instruction });
    }

    /// Every shard works out the same broadcast, so only one sends it.
    pub fn broadcast(&mut self, instruction: Instruction) {
        if self.is_first_shard {
            self.has_sent = true;
            self.downlinks.broadcast(Downlink { device: None, instruction });
        }
    }

    /// Sends something that a device must answer, unless a request is open already.
    pub fn request(&mut self, device: DeviceNo, known: &mut KnownDevice, instruction: Instruction, now: Time) {
        if known.contact == Contact::Good {
            self.requests.insert(device, instruction.clone());
            self.await_answer(device, known, 0, now);
            self.send(&known.id, instruction);
        }
    }

    fn await_answer(&mut self, device: DeviceNo, known: &mut KnownDevice, retries: u32, now: Time) {
        let wait = Span::from_micros(self.reply_timeout.micros().saturating_mul(1 << retries.min(MOST_DOUBLINGS)));
        let deadline = now.plus(wait);
        known.contact = Contact::Awaited { deadline, retries };
        self.deadlines.push(Reverse((deadline, device)));
    }

    /// Any uplink answers a device's open request.
    pub fn note_answer(&mut self, device: DeviceNo, known: &mut KnownDevice) {
        if mem::replace(&mut known.contact, Contact::Good) != Contact::Good {
            self.requests.remove(&device);
        }
    }

    /// Sends a request whose answer is late once more, and gives its device. `None` if no answer is late.
    pub fn retry_next(&mut self, devices: &mut DeviceRegistry, now: Time) -> Option<DeviceNo> {
        while let Some(&Reverse((due, device))) = self.deadlines.peek()
            && due <= now
        {
            self.deadlines.pop();
            let known = &mut devices[device];
            if let Contact::Awaited { deadline, retries } = known.contact
                && deadline == due
            {
                self.await_answer(device, known, retries + 1, now);
                self.send(&known.id, self.requests[&device].clone());
                return Some(device);
            }
        }
        None
    }

    /// Ends a round. If anything was sent, the devices get another round to answer in.
    pub fn send_all(&mut self, firing: &mut Firing) {
        if mem::take(&mut self.has_sent) {
            firing.request_round();
            firing.send(&mut self.downlinks);
        }
    }
}
