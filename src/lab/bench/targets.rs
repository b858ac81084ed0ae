//! What load can be offered to: the actor pipeline in this process, or a running server.

use super::saturation::{Progress, Target};
use crate::dssp::{Sequencer, Settings, Topology};
use crate::formats::{Encoder, OutputOptions};
use crate::geometry::Space;
use crate::lab::RecordFormat;
use crate::model::{Block, Time};
use crate::runtime::{OutputMatcher, Sink, Submitter, Workers};
use anyhow::{Context, bail};
use crossbeam_channel::{Receiver, unbounded};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::{ops::Range, sync::Arc, thread, time::Instant};

/// Unlike `io::sink`, it keeps the compiler from leaving out the work of making the bytes.
struct NullWriter;

impl Write for NullWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(std::hint::black_box(bytes).len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The actor pipeline in this process.
pub(crate) struct Local {
    workers: Workers,
    /// The purpose of an epoch is the row at which it ends.
    submitter: Submitter<usize>,
    sequencer: Sequencer,
    block: Arc<Block>,
    /// How many epochs have been submitted since the last `finish`, and the row at which the last of them ends.
    epochs: usize,
    end: usize,
    /// When the events of each epoch had been written, and the row at which it ends.
    finished: Receiver<(Instant, usize)>,
}

impl Local {
    pub fn start(topology: &Arc<Topology>, settings: &Settings, count: usize) -> anyhow::Result<Local> {
        let (workers, mut outputs) = Workers::start(topology, settings, count)?;
        let (submitter, mut matcher) = OutputMatcher::unbounded();
        let (finishing, finished) = unbounded();
        let mut sink = Sink::new(Encoder::new(&OutputOptions::default(), settings.space), NullWriter);
        thread::spawn(move || {
            while let Ok(Some((end, of_epoch))) = matcher.wait(&mut outputs) {
                for output in &of_epoch {
                    sink.write(output).expect("a NullWriter takes any bytes");
                }
                let _ = finishing.send((Instant::now(), end));
            }
        });
        let sequencer = Sequencer::new(settings);
        Ok(Local { workers, submitter, sequencer, block: Arc::default(), epochs: 0, end: 0, finished })
    }
}

impl Target for Local {
    fn prepare(&mut self, block: Arc<Block>, _: usize) -> anyhow::Result<()> {
        self.block = block;
        Ok(())
    }

    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()> {
        for epoch in self.sequencer.feed_rows(self.block.clone(), rows) {
            self.epochs += 1;
            self.end = epoch.rows().end;
            self.submitter.submit(&self.workers, vec![epoch], self.end)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> anyhow::Result<(Progress, Progress)> {
        if let Some(epoch) = self.sequencer.close() {
            self.epochs += 1;
            self.submitter.submit(&self.workers, vec![epoch], self.end)?;
        }
        let mut through = Vec::new();
        for _ in 0..self.epochs {
            through.push(self.finished.recv().context("the workers have stopped")?);
        }
        self.epochs = 0;
        self.end = 0;
        Ok((through, Vec::new()))
    }
}

/// A running server. One connection sends MessagePack, and another subscribes to all events.
pub(crate) struct Remote {
    space: Space,
    sender: TcpStream,
    block: Arc<Block>,
    burst: usize,
    bursts: Vec<Vec<u8>>,
    /// The rows before each `sync` under way, when the last was sent, and when each was answered.
    synced_rows: Vec<usize>,
    last_sync: Instant,
    sent: usize,
    replies: Receiver<Result<Instant, String>>,
    events: Receiver<(Instant, Time)>,
}

/// A `sync` ends a step, so they are kept rare.
const SYNC_EVERY: std::time::Duration = std::time::Duration::from_millis(20);

impl Remote {
    pub fn connect(address: SocketAddr, token: Option<&str>, space: Space) -> anyhow::Result<Remote> {
        let connect = || TcpStream::connect(address).and_then(|stream| stream.set_nodelay(true).map(|()| stream));
        let (mut sender, mut subscriber) = connect().and_then(|one| Ok((one, connect()?))).context(address)?;
        if let Some(auth) = token.map(|token| serde_json::json!({"op": "auth", "token": token})) {
            sender.write_all(&rmp_serde::to_vec(&auth)?)?;
            writeln!(subscriber, "{auth}")?;
        }
        writeln!(subscriber, r#"{{"op":"subscribe"}}"#)?;
        let replies = read_replies(sender.try_clone()?);
        let events = read_event_times(subscriber);
        Ok(Remote {
            space,
            sender,
            block: Arc::default(),
            burst: 1,
            bursts: Vec::new(),
            synced_rows: Vec::new(),
            last_sync: Instant::now(),
            sent: 0,
            replies,
            events,
        })
    }

    fn sync(&mut self) -> anyhow::Result<()> {
        self.synced_rows.push(self.sent);
        self.last_sync = Instant::now();
        Ok(self.sender.write_all(&rmp_serde::to_vec(&serde_json::json!({"op": "sync"}))?)?)
    }
}

/// Gives the moment at which each `synced` arrives, and any other reply as an error.
fn read_replies(socket: TcpStream) -> Receiver<Result<Instant, String>> {
    let (sender, replies) = unbounded();
    let mut socket = BufReader::new(socket);
    thread::spawn(move || {
        while let Ok(reply) = rmp_serde::from_read::<_, serde_json::Value>(&mut socket) {
            let _ = sender.send(if reply["event"] == "synced" { Ok(Instant::now()) } else { Err(reply.to_string()) });
        }
    });
    replies
}

/// Gives the moment at which each event arrives, with the event's own time.
fn read_event_times(socket: TcpStream) -> Receiver<(Instant, Time)> {
    let (sender, events) = unbounded();
    thread::spawn(move || {
        let (mut lines, mut line) = (BufReader::with_capacity(1 << 16, socket), String::new());
        while lines.read_line(&mut line).is_ok_and(|length| length > 0) {
            if let Some(t) = line.strip_prefix("{\"t\":").and_then(|rest| Time::parse(rest.split(',').next()?)) {
                let _ = sender.send((Instant::now(), t));
            }
            line.clear();
        }
    });
    events
}

impl Target for Remote {
    fn prepare(&mut self, block: Arc<Block>, burst: usize) -> anyhow::Result<()> {
        self.bursts.clear();
        for start in (0..block.len()).step_by(burst) {
            let (mut part, mut bytes) = (Block::default(), Vec::new());
            part.extend_from(&block, start..block.len().min(start + burst));
            RecordFormat::Msgpack.encode(&part, self.space, &mut bytes)?;
            self.bursts.push(bytes);
        }
        self.block = block;
        self.burst = burst;
        // The events of earlier trials must not be measured.
        while self.events.try_recv().is_ok() {}
        Ok(())
    }

    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()> {
        for bytes in &self.bursts[rows.start / self.burst..rows.end.div_ceil(self.burst)] {
            self.sender.write_all(bytes)?;
        }
        self.sent = rows.end;
        if self.last_sync.elapsed() >= SYNC_EVERY { self.sync() } else { Ok(()) }
    }

    fn finish(&mut self) -> anyhow::Result<(Progress, Progress)> {
        self.sync()?;
        let mut through = Vec::new();
        for rows in self.synced_rows.drain(..) {
            match self.replies.recv().context("the server has closed the connection")? {
                Ok(at) => through.push((at, rows)),
                Err(reply) => bail!("the server replied {reply}"),
            }
        }
        thread::sleep(SYNC_EVERY);
        // An event has the time of its report, which tells the row if each has its own.
        let times = &self.block.times()[..self.sent];
        let row = |t: Time| Some(times.partition_point(|&other| other < t)).filter(|&row| times.get(row) == Some(&t));
        let seen = self.events.try_iter().filter_map(|(at, t)| Some((at, row(t)?)));
        Ok((through, seen.collect()))
    }
}
