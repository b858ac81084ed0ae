//! Devices that share a few connections, and talk with the server until a step causes no more messages.

use super::connection::{DeviceClient, SERVER_TIMEOUT};
use crate::dssp::shard_of;
use crate::geometry::Space;
use crate::model::{Block, ClientFrame, Control, Downlink, Id, ServerFrame, Time, Uplink};
use crate::process::say;
use crate::schemes::{Capabilities, Device};
use anyhow::{Context, bail};
use bytes::Bytes;
use std::ops::Bound;
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, io, mem, net::SocketAddr, num::NonZeroU16, thread};

/// Keeps a frame well below the server's limit.
const UPLINKS_PER_FRAME: usize = 500_000;

pub(super) struct Fleet {
    address: SocketAddr,
    token: Option<String>,
    pub space: Space,
    /// Whether the server goes by the wall clock.
    pub is_wall: bool,
    pub capabilities: Capabilities,
    /// What each device had stored at the end of an earlier run.
    pub saved: BTreeMap<Id, Bytes>,
    connections: Vec<DeviceClient>,
    devices: BTreeMap<Id, Device>,
    /// The messages that have yet to be sent.
    uplinks: Vec<Uplink>,
    /// These two are kept until the server has confirmed them, since a reconnection would not bring them back.
    queries: Vec<(Id, Option<String>)>,
    goodbyes: Vec<Uplink>,
    sent: u64,
    received: u64,
    /// Of the messages in both directions, without the frames around them.
    bytes: u64,
}

impl Fleet {
    pub fn connect(address: SocketAddr, token: Option<String>, count: NonZeroU16) -> anyhow::Result<Fleet> {
        let open = |_| DeviceClient::open(address, token.clone()).context(address);
        let opened = (0..count.get()).map(open).collect::<anyhow::Result<Vec<_>>>()?;
        let (_, space, is_wall) = opened[0];
        let connections = opened.into_iter().map(|(connection, ..)| connection).collect();
        Ok(Fleet {
            address,
            token,
            space,
            is_wall,
            connections,
            devices: BTreeMap::new(),
            uplinks: Vec::new(),
            queries: Vec::new(),
            goodbyes: Vec::new(),
            sent: 0,
            received: 0,
            bytes: 0,
            capabilities: Capabilities::default(),
            saved: BTreeMap::new(),
        })
    }

    pub fn summary(&self) -> String {
        let Fleet { sent, received, bytes, .. } = self;
        format!(
            "{} devices sent {sent} messages and received {received}, with {bytes} bytes in all",
            self.devices.len()
        )
    }

    pub fn into_saved(mut self) -> BTreeMap<Id, Bytes> {
        self.saved.extend(self.devices.into_iter().map(|(id, device)| (id, device.save().into())));
        self.saved
    }

    /// Queues the changes of query in some rows, and puts each object's last position there in `fixes`.
    pub fn read_rows(
        &mut self,
        block: &Block,
        rows: std::ops::Range<usize>,
        fixes: &mut BTreeMap<Id, Option<[f64; 2]>>,
    ) -> anyhow::Result<()> {
        let reports = block.rows()[rows.clone()].iter().filter(|row| !row.id.is_empty() && !row.is_set());
        fixes.extend(reports.map(|row| (row.id.clone(), row.at.is_somewhere().then_some([row.at.x, row.at.y]))));
        let first = block.controls().partition_point(|(row, _)| (*row as usize) < rows.start);
        for (_, control) in block.controls()[first..].iter().take_while(|(row, _)| (*row as usize) < rows.end) {
            match control {
                Control::Query(query) => {
                    self.queries.push((query.id.clone(), Some(serde_json::to_string(&query.definition())?)))
                }
                Control::Cancel(id) => self.queries.push((id.clone(), None)),
                Control::Tick => {}
            }
        }
        Ok(())
    }

    /// Gives each device its fix, or takes it away if it has none, and moves all their clocks to `now`.
    pub fn step(&mut self, now: Time, fixes: BTreeMap<Id, Option<[f64; 2]>>) {
        for (id, fix) in fixes {
            let Some(at) = fix else {
                if let Some(device) = self.devices.remove(&id) {
                    self.goodbyes.push(device.leave());
                }
                continue;
            };
            let device = self.devices.entry(id).or_insert_with_key(|id| {
                let mut device = self.capabilities.device(id, self.space);
                if let Some(saved) = self.saved.get(id) {
                    device.restore(saved);
                }
                device
            });
            if let Some(uplink) = device.fix(now, at) {
                self.uplinks.push(uplink);
            }
        }
        self.uplinks.extend(self.devices.values_mut().filter_map(|device| device.tick(now)));
    }

    /// Exchanges messages until neither side has more. With no `step`, it only answers what has come meanwhile.
    pub fn exchange_until_quiet(&mut self, step: Option<Time>) -> anyhow::Result<()> {
        let mut opens_step = step.is_some();
        let mut lost_at = None;
        loop {
            match self.send_uplinks(step, opens_step).and_then(|()| self.receive_downlinks()) {
                Ok(()) => opens_step = false,
                Err(error) if error.is::<io::Error>() => {
                    self.reconnect(*lost_at.get_or_insert_with(Instant::now), &error)?;
                    continue;
                }
                Err(error) => return Err(error),
            }
            if self.uplinks.is_empty() {
                self.uplinks.extend(self.devices.values_mut().flat_map(Device::settle));
            }
            if self.uplinks.is_empty() {
                return Ok(());
            }
        }
    }

    fn send_uplinks(&mut self, step: Option<Time>, opens_step: bool) -> anyhow::Result<()> {
        let t = step.and_then(Time::known).map(Time::micros);
        let count = self.connections.len();
        let mut batches = vec![Vec::new(); count];
        for uplink in mem::take(&mut self.uplinks).into_iter().chain(self.goodbyes.iter().cloned()) {
            batches[shard_of(uplink.device().key(), count)].push(uplink);
        }
        // The first connection carries the queries and the time of a new step, even if its devices are silent.
        let mut queries = self.queries.clone();
        if batches[0].is_empty() && (opens_step || !queries.is_empty()) {
            self.connections[0].send(&ClientFrame::Batch(t, mem::take(&mut queries), Vec::new()))?;
        }
        for (connection, batch) in self.connections.iter_mut().zip(batches) {
            for part in batch.chunks(UPLINKS_PER_FRAME) {
                connection.send(&ClientFrame::Batch(t, mem::take(&mut queries), part.to_vec()))?;
            }
            self.sent += batch.len() as u64;
            self.bytes += batch.iter().map(Uplink::wire_size).sum::<u64>();
        }
        Ok(())
    }

    /// Waits until the server has applied all that was sent, and delivers the downlinks that it caused.
    fn receive_downlinks(&mut self) -> anyhow::Result<()> {
        // What one connection sends may cause downlinks on another, which only a second pass is sure to get.
        let passes = if self.connections.len() == 1 { 1 } else { 2 };
        for _ in 0..passes {
            for connection in &mut self.connections {
                connection.send(&ClientFrame::Sync)?;
            }
            for connection in 0..self.connections.len() {
                self.receive_until_synced(connection)?;
            }
        }
        self.queries.clear();
        self.goodbyes.clear();
        Ok(())
    }

    fn receive_until_synced(&mut self, connection: usize) -> anyhow::Result<()> {
        loop {
            match self.connections[connection].receive()? {
                ServerFrame::Downlinks(downlinks) => {
                    for downlink in downlinks {
                        self.deliver(connection, downlink);
                    }
                }
                ServerFrame::Rejected(cause) => say(format_args!("warning: {cause}")),
                _ => return Ok(()),
            }
        }
    }

    /// A broadcast comes once on each connection, and is for all the devices of that one.
    fn deliver(&mut self, connection: usize, downlink: Downlink) {
        let count = self.connections.len();
        let bound = downlink.device().cloned().map_or(Bound::Unbounded, Bound::Included);
        for (id, device) in self.devices.range_mut((bound.clone(), bound)) {
            if shard_of(id.key(), count) != connection {
                continue;
            }
            self.received += 1;
            self.bytes += downlink.wire_size();
            if let Some(uplink) = device.receive(downlink.clone()) {
                self.uplinks.push(uplink);
            }
        }
    }

    fn reconnect(&mut self, lost_at: Instant, error: &anyhow::Error) -> anyhow::Result<()> {
        say(format_args!("warning: lost the server ({error}); connecting again"));
        for number in 0..self.connections.len() {
            self.connections[number] = loop {
                match DeviceClient::open(self.address, self.token.clone()) {
                    Ok((connection, ..)) => break connection,
                    Err(error) if error.is::<io::Error>() && lost_at.elapsed() < SERVER_TIMEOUT => {
                        thread::sleep(Duration::from_millis(100))
                    }
                    Err(error) => bail!("{}: {error}", self.address),
                }
            };
        }
        self.uplinks = self.devices.values_mut().filter_map(Device::reconnect).collect();
        Ok(())
    }
}
