//! Devices that share a few connections, and talk with the server until each step has come to rest.

use super::connection::{Connection, PATIENCE};
use crate::dssp::shard_of;
use crate::geometry::Space;
use crate::model::{Block, Control, Downlink, Id, Time, Uplink};
use crate::process::say;
use crate::schemes::{Capabilities, Device};
use crate::server::{ClientFrame, ServerFrame};
use anyhow::{Context, bail};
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
    connections: Vec<Connection>,
    devices: BTreeMap<Id, Device>,
    /// What has yet to be sent, and what has been sent but may not have arrived.
    uplinks: Vec<Uplink>,
    queries: Vec<(Id, Option<String>)>,
    goodbyes: Vec<Uplink>,
    sent: u64,
    received: u64,
}

impl Fleet {
    pub fn connect(address: SocketAddr, token: Option<String>, count: NonZeroU16) -> anyhow::Result<Fleet> {
        let open = |_| Connection::open(address, token.clone()).context(address);
        let opened = (0..count.get()).map(open).collect::<anyhow::Result<Vec<_>>>()?;
        let (_, space, is_wall) = opened[0];
        let connections = opened.into_iter().map(|(connection, ..)| connection).collect();
        let (devices, uplinks, queries, goodbyes, sent, received) = Default::default();
        Ok(Fleet { address, token, space, is_wall, connections, devices, uplinks, queries, goodbyes, sent, received })
    }

    pub fn summary(&self) -> String {
        format!("{} devices sent {} messages and received {}", self.devices.len(), self.sent, self.received)
    }

    /// Keeps each object's last record of a step, as a device has only its latest fix.
    pub fn gather(
        &mut self,
        block: &Block,
        rows: std::ops::Range<usize>,
        fixes: &mut BTreeMap<Id, Option<[f64; 2]>>,
    ) -> anyhow::Result<()> {
        let reports = block.rows()[rows.clone()].iter().filter(|row| !row.id.is_empty());
        fixes.extend(reports.map(|row| (row.id.clone(), row.at.is_somewhere().then_some([row.at.x, row.at.y]))));
        let first = block.controls().partition_point(|(row, _)| (*row as usize) < rows.start);
        for (_, control) in block.controls()[first..].iter().take_while(|(row, _)| (*row as usize) < rows.end) {
            match control {
                Control::Query(query) => {
                    self.queries.push((query.id.clone(), Some(serde_json::to_string(&query.definition)?)))
                }
                Control::Cancel(id) => self.queries.push((id.clone(), None)),
                Control::Tick => {}
            }
        }
        Ok(())
    }

    pub fn step(&mut self, now: Time, fixes: BTreeMap<Id, Option<[f64; 2]>>) {
        for (id, fix) in fixes {
            let Some(at) = fix else {
                self.goodbyes.extend(self.devices.remove(&id).map(Device::leave));
                continue;
            };
            let device = self.devices.entry(id).or_insert_with_key(|id| Capabilities::default().device(id, self.space));
            self.uplinks.extend(device.fix(now, at));
        }
        self.uplinks.extend(self.devices.values_mut().filter_map(|device| device.tick(now)));
    }

    /// Talks until nobody has more to say. With no `step`, it only answers what the server has sent meanwhile.
    pub fn come_to_rest(&mut self, step: Option<Time>) -> anyhow::Result<()> {
        let (mut is_first, mut lost) = (step.is_some(), None);
        loop {
            match self.round(step, is_first) {
                Ok(()) if self.uplinks.is_empty() => {
                    self.uplinks.extend(self.devices.values_mut().flat_map(Device::settle));
                    if self.uplinks.is_empty() {
                        return Ok(());
                    }
                    is_first = false;
                }
                Ok(()) => is_first = false,
                Err(error) if error.is::<io::Error>() => {
                    self.reconnect(*lost.get_or_insert_with(Instant::now), &error)?
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn round(&mut self, step: Option<Time>, is_first: bool) -> anyhow::Result<()> {
        let (count, t) = (self.connections.len(), step.and_then(Time::known).map(Time::micros));
        let mut batches = vec![Vec::new(); count];
        for uplink in mem::take(&mut self.uplinks).into_iter().chain(self.goodbyes.iter().cloned()) {
            batches[shard_of(uplink.device().key(), count)].push(uplink);
        }
        for (number, batch) in batches.iter().enumerate() {
            let (mut queries, mut parts) = (
                if number == 0 { self.queries.clone() } else { Vec::new() },
                batch.chunks(UPLINKS_PER_FRAME).peekable(),
            );
            let must_send = parts.peek().is_none() && number == 0 && (is_first || !queries.is_empty());
            for part in parts.chain(must_send.then_some(&[][..])) {
                self.connections[number].send(&ClientFrame::Batch(t, mem::take(&mut queries), part.to_vec()))?;
            }
            self.sent += batch.len() as u64;
        }
        // What one connection sends may cause downlinks on another, which only a second pass is sure to get.
        for _ in 0..count.min(2) {
            self.connections.iter_mut().try_for_each(|connection| connection.send(&ClientFrame::Sync))?;
            for number in 0..count {
                loop {
                    match self.connections[number].receive()? {
                        ServerFrame::Downlinks(downlinks) => {
                            downlinks.into_iter().for_each(|downlink| self.deliver(number, downlink))
                        }
                        ServerFrame::Rejected(cause) => say(format_args!("warning: {cause}")),
                        _ => break,
                    }
                }
            }
        }
        (self.queries, self.goodbyes) = Default::default();
        Ok(())
    }

    fn deliver(&mut self, connection: usize, downlink: Downlink) {
        let (count, wanted) = (self.connections.len(), downlink.device().cloned());
        let range = wanted.map_or((std::ops::Bound::Unbounded, std::ops::Bound::Unbounded), |id| {
            (std::ops::Bound::Included(id.clone()), std::ops::Bound::Included(id))
        });
        for (_, device) in self.devices.range_mut(range).filter(|(id, _)| shard_of(id.key(), count) == connection) {
            self.received += 1;
            self.uplinks.extend(device.receive(downlink.clone()));
        }
    }

    fn reconnect(&mut self, lost: Instant, error: &anyhow::Error) -> anyhow::Result<()> {
        say(format_args!("warning: lost the server ({error}); connecting again"));
        for number in 0..self.connections.len() {
            self.connections[number] = loop {
                match Connection::open(self.address, self.token.clone()) {
                    Ok((connection, ..)) => break connection,
                    Err(error) if error.is::<io::Error>() && lost.elapsed() < PATIENCE => {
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
