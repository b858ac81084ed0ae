//! Routes each downlink to the connection that its device is on.

use crate::model::{Downlink, Id};
use hashbrown::HashMap;
use tokio::sync::mpsc;

/// How many batches may wait for a connection. One that falls further behind is cut off, and must greet again.
const QUEUED_BATCHES: usize = 1024;

#[derive(Default)]
pub(crate) struct DownlinkRouter {
    connections: HashMap<u64, mpsc::Sender<Vec<Downlink>>>,
    /// The id of each device's connection.
    devices: HashMap<Id, u64>,
    last_id: u64,
}

impl DownlinkRouter {
    /// Adds a connection, and gives its id and the downlinks for it.
    pub fn open(&mut self) -> (u64, mpsc::Receiver<Vec<Downlink>>) {
        let (sender, receiver) = mpsc::channel(QUEUED_BATCHES);
        self.last_id += 1;
        self.connections.insert(self.last_id, sender);
        (self.last_id, receiver)
    }

    /// A device is on the connection that brought its last uplink.
    pub fn attach(&mut self, device: &Id, connection: u64) {
        self.devices.insert(device.clone(), connection);
    }

    pub fn detach(&mut self, device: &Id) {
        self.devices.remove(device);
    }

    pub fn close(&mut self, connection: u64, devices: impl IntoIterator<Item = Id>) {
        self.connections.remove(&connection);
        for device in devices {
            if self.devices.get(&device) == Some(&connection) {
                self.devices.remove(&device);
            }
        }
    }

    /// A downlink for a device that is not connected is dropped. The device gets what it needs when it greets again.
    pub fn dispatch(&mut self, downlinks: Vec<Downlink>) {
        let mut batches = HashMap::<u64, Vec<Downlink>>::new();
        for downlink in downlinks {
            match downlink.device() {
                Some(device) => {
                    if let Some(&connection) = self.devices.get(device) {
                        batches.entry(connection).or_default().push(downlink);
                    }
                }
                None => {
                    for &connection in self.connections.keys() {
                        batches.entry(connection).or_default().push(downlink.clone());
                    }
                }
            }
        }
        for (connection, batch) in batches {
            if self.connections.get(&connection).is_some_and(|sender| sender.try_send(batch).is_err()) {
                self.connections.remove(&connection);
            }
        }
    }
}
