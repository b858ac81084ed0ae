//! Which connection each device is on.

use crate::model::{Downlink, Id};
use hashbrown::HashMap;
use tokio::sync::mpsc;

/// Batches that may wait for a connection. One that falls further behind is cut off, and must greet again.
const QUEUED_BATCHES: usize = 1024;

#[derive(Default)]
pub(crate) struct Switchboard {
    lines: HashMap<u64, mpsc::Sender<Vec<Downlink>>>,
    devices: HashMap<Id, u64>,
    opened: u64,
}

impl Switchboard {
    pub fn open(&mut self) -> (u64, mpsc::Receiver<Vec<Downlink>>) {
        let (sender, receiver) = mpsc::channel(QUEUED_BATCHES);
        self.opened += 1;
        self.lines.insert(self.opened, sender);
        (self.opened, receiver)
    }

    /// A device is on the line that it spoke on last.
    pub fn attach(&mut self, device: &Id, line: u64) {
        self.devices.insert(device.clone(), line);
    }

    pub fn detach(&mut self, device: &Id) {
        self.devices.remove(device);
    }

    pub fn close(&mut self, line: u64, devices: impl IntoIterator<Item = Id>) {
        self.lines.remove(&line);
        for device in devices {
            if self.devices.get(&device) == Some(&line) {
                self.devices.remove(&device);
            }
        }
    }

    /// What is for a device that is not connected is dropped: it hears all that it needs when it greets again.
    pub fn dispatch(&mut self, downlinks: Vec<Downlink>) {
        let mut batches = HashMap::<u64, Vec<Downlink>>::new();
        for downlink in downlinks {
            match downlink.device() {
                Some(device) => self
                    .devices
                    .get(device)
                    .into_iter()
                    .for_each(|line| batches.entry(*line).or_default().push(downlink.clone())),
                None => self.lines.keys().for_each(|line| batches.entry(*line).or_default().push(downlink.clone())),
            }
        }
        for (line, batch) in batches {
            if self.lines.get(&line).is_some_and(|sender| sender.try_send(batch).is_err()) {
                self.lines.remove(&line);
            }
        }
    }
}
