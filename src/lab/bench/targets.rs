//! What load can be offered to: the actor pipeline in this process, or a running server.

use super::saturation::{Progress, Target};
use crate::dssp::{Sequencer, Settings, Topology};
use crate::formats::{Encoder, OutputOptions};
use crate::geometry::Space;
use crate::lab::RecordFormat;
use crate::model::{Block, Time};
use crate::runtime::{Sink, Workers};
use anyhow::{Context, bail};
use crossbeam_channel::{Receiver, unbounded};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::{ops::Range, sync::Arc, thread, time::Instant};

/// Unlike `io::sink`, it keeps the compiler from leaving out the work of making the bytes.
struct Nowhere;

impl Write for Nowhere {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(std::hint::black_box(bytes).len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Local {
    workers: Workers,
    sequencer: Sequencer,
    block: Arc<Block>,
    /// The last row of each epoch under way, and when each has come out.
    ends: Vec<usize>,
    finished: Receiver<Instant>,
}

impl Local {
    pub fn start(topology: &Arc<Topology>, settings: &Settings, count: usize) -> anyhow::Result<Local> {
        let ((workers, outputs), (finishing, finished)) = (Workers::start(topology, settings, count)?, unbounded());
        let mut sink = Sink::new(Encoder::new(&OutputOptions::default(), settings.space), Nowhere);
        thread::spawn(move || {
            for output in outputs.map_while(Result::ok) {
                let _ = sink.write(&output).map(|()| finishing.send(Instant::now()));
            }
        });
        Ok(Local { workers, sequencer: Sequencer::new(settings), block: Arc::default(), ends: Vec::new(), finished })
    }
}

impl Target for Local {
    fn prepare(&mut self, block: Arc<Block>, _: usize) -> anyhow::Result<()> {
        self.block = block;
        Ok(())
    }

    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()> {
        for epoch in self.sequencer.feed_rows(self.block.clone(), rows) {
            self.ends.push(epoch.rows().end);
            self.workers.submit(epoch)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> anyhow::Result<(Progress, Progress)> {
        if let Some(epoch) = self.sequencer.close() {
            self.ends.push(self.ends.last().copied().unwrap_or(0));
            self.workers.submit(epoch)?;
        }
        let through =
            self.ends.drain(..).map(|end| Ok((self.finished.recv().context("the workers have stopped")?, end)));
        Ok((through.collect::<anyhow::Result<_>>()?, Vec::new()))
    }
}

/// One connection sends MessagePack, and another subscribes to all events.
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
        let ((replying, replies), (seeing, events), mut incoming) =
            (unbounded(), unbounded(), BufReader::new(sender.try_clone()?));
        thread::spawn(move || {
            while let Ok(reply) = rmp_serde::from_read::<_, serde_json::Value>(&mut incoming) {
                let _ =
                    replying.send(if reply["event"] == "synced" { Ok(Instant::now()) } else { Err(reply.to_string()) });
            }
        });
        thread::spawn(move || {
            let (mut lines, mut line) = (BufReader::with_capacity(1 << 16, subscriber), String::new());
            while lines.read_line(&mut line).is_ok_and(|length| length > 0) {
                let t = line.strip_prefix("{\"t\":").and_then(|rest| Time::parse(rest.split(',').next()?));
                t.into_iter().for_each(|t| seeing.send((Instant::now(), t)).unwrap_or_default());
                line.clear();
            }
        });
        let (block, bursts, synced_rows) = Default::default();
        Ok(Remote {
            space,
            sender,
            block,
            burst: 1,
            bursts,
            synced_rows,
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

impl Target for Remote {
    fn prepare(&mut self, block: Arc<Block>, burst: usize) -> anyhow::Result<()> {
        self.bursts.clear();
        for start in (0..block.len()).step_by(burst) {
            let (mut part, mut bytes) = (Block::default(), Vec::new());
            part.extend_from(&block, start..block.len().min(start + burst));
            RecordFormat::Msgpack.encode(&part, self.space, &mut bytes)?;
            self.bursts.push(bytes);
        }
        (self.block, self.burst) = (block, burst);
        self.events.try_iter().for_each(drop);
        Ok(())
    }

    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()> {
        self.bursts[rows.start / self.burst..rows.end.div_ceil(self.burst)]
            .iter()
            .try_for_each(|bytes| self.sender.write_all(bytes))?;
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
