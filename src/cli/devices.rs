//! `rangewatch devices`: a fleet of devices that follow a trace, over real connections.

use super::{say, trace};
use crate::dssp::{Window, shard_of};
use crate::formats::{Context, InputOptions};
use crate::geometry::Space;
use crate::model::{Block, Control, Downlink, Id, Time, Uplink};
use crate::schemes::{Capabilities, Device};
use crate::server::{ClientFrame, ServerFrame, parse_address};
use anyhow::{Context as _, bail};
use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::{mem, num::NonZeroU16, path::PathBuf, sync::Arc, thread, time::Duration, time::Instant};

/// How long a server that has gone is waited for, and one that does not answer.
const PATIENCE: Duration = Duration::from_secs(60);
/// Keeps a frame well below the server's limit.
const UPLINKS_PER_FRAME: usize = 500_000;
/// Between two steps of a trace that is replayed in real time, the server is listened to this often.
const LISTENING: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The true positions, in order of time. Its query records are sent too
    trace: PathBuf,
    /// The server's device socket
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    connect: SocketAddr,
    /// How many connections the devices are spread over
    #[arg(long, value_name = "N", default_value = "1")]
    connections: NonZeroU16,
    /// A file whose first line is the server's token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Sort records by time first: within a window such as 30s, or all of them
    #[arg(long, value_name = "DURATION|all")]
    reorder: Option<Window>,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

struct Connection(BufReader<TcpStream>);

impl Connection {
    /// Also gives the server's space, and whether it goes by the wall clock.
    fn open(address: SocketAddr, token: Option<String>) -> anyhow::Result<(Connection, Space, bool)> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut connection = Connection(BufReader::new(stream));
        connection.send(&ClientFrame::Open(token))?;
        let ServerFrame::Opened(space, is_wall) = connection.receive()? else { bail!("it is not a device socket") };
        Ok((connection, space, is_wall))
    }

    fn send(&mut self, frame: &ClientFrame) -> anyhow::Result<()> {
        let bytes = rmp_serde::to_vec(frame)?;
        Ok(self.0.get_mut().write_all(&[&u32::try_from(bytes.len())?.to_be_bytes()[..], &bytes].concat())?)
    }

    fn receive(&mut self) -> anyhow::Result<ServerFrame> {
        let (mut length, mut bytes) = ([0; 4], Vec::new());
        self.0.read_exact(&mut length)?;
        let length = u64::from(u32::from_be_bytes(length));
        if (&mut self.0).take(length).read_to_end(&mut bytes)? as u64 != length {
            bail!(io::Error::from(io::ErrorKind::UnexpectedEof));
        }
        match rmp_serde::from_slice(&bytes).map_err(|_| anyhow::anyhow!("it is not a device socket"))? {
            ServerFrame::Error(cause) => bail!("the server says: {cause}"),
            frame => Ok(frame),
        }
    }
}

struct Fleet {
    address: SocketAddr,
    token: Option<String>,
    space: Space,
    connections: Vec<Connection>,
    devices: BTreeMap<Id, Device>,
    /// What has yet to be sent, and what has been sent but may not have arrived.
    uplinks: Vec<Uplink>,
    queries: Vec<(Id, Option<String>)>,
    goodbyes: Vec<Uplink>,
    sent: u64,
    received: u64,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let token = super::options::read_token(args.token_file.as_deref())?;
    let open = |_| Connection::open(args.connect, token.clone()).with_context(|| args.connect.to_string());
    let opened = (0..args.connections.get()).map(open).collect::<anyhow::Result<Vec<_>>>()?;
    let (space, is_wall) = (opened[0].1, opened[0].2);
    let context = Context {
        received: None,
        space,
        space_given: true,
        abilities: Arc::default(),
        max_ahead: None,
        default_attrs: Some(Vec::new()),
    };
    let blocks = trace::load(&args.trace, &args.input, &context, args.reorder)?;
    let (connections, (devices, uplinks, queries, goodbyes)) =
        (opened.into_iter().map(|opened| opened.0).collect(), Default::default());
    let mut fleet = Fleet {
        address: args.connect,
        token,
        space,
        connections,
        devices,
        uplinks,
        queries,
        goodbyes,
        sent: 0,
        received: 0,
    };

    let first = blocks.iter().flat_map(|block| block.times()).find_map(|t| t.known()).unwrap_or(Time::NONE);
    let (mut sequencer, begun, mut fixes) =
        (crate::dssp::Sequencer::new(&Default::default()), Time::now(), BTreeMap::new());
    let mut epochs: Vec<_> = blocks.into_iter().flat_map(|block| sequencer.feed(block).collect::<Vec<_>>()).collect();
    epochs.extend(sequencer.close());
    for epoch in epochs {
        let mut start = epoch.start;
        for (number, step) in epoch.steps.iter().enumerate() {
            fleet.gather(&epoch.block, mem::replace(&mut start, step.end as usize)..step.end as usize, &mut fixes)?;
            if number < epoch.closed {
                // Against the wall clock the trace is replayed in real time, as if it began now.
                let now = if is_wall {
                    begun.plus(crate::model::Span::from_seconds(step.clock.seconds_since(first)))
                } else {
                    step.clock
                };
                while is_wall && Time::now() < now {
                    thread::sleep(LISTENING);
                    fleet.come_to_rest(None)?;
                }
                fleet.step(now, mem::take(&mut fixes));
                fleet.come_to_rest(Some(now))?;
            }
        }
    }
    say(format_args!("{} devices sent {} messages and received {}", fleet.devices.len(), fleet.sent, fleet.received));
    Ok(())
}

impl Fleet {
    /// Keeps each object's last record of a step, as a device has only its latest fix.
    fn gather(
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

    fn step(&mut self, now: Time, fixes: BTreeMap<Id, Option<[f64; 2]>>) {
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
    fn come_to_rest(&mut self, step: Option<Time>) -> anyhow::Result<()> {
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
