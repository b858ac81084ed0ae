//! The socket for devices. Each frame is a length of four bytes, highest first, and one MessagePack value.

use super::Server;
use super::access::Access;
use super::listen::{self, Duplex, GREETING_TIME};
use crate::geometry::Space;
use crate::model::{Block, Downlink, Id, Time, Uplink, UplinkCause, check_id};
use crate::telemetry::{REFUSED, REJECTED};
use futures_util::{SinkExt, StreamExt};
use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Instant};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

/// The largest frame from a client, and from one that has yet to give its token.
const FRAME_BYTES: usize = 64 << 20;
const GREETING_BYTES: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ClientFrame {
    /// It comes first, with a token if the server has one.
    Open(Option<String>),
    /// One step: its time in microseconds, queries as JSON or none to cancel, and messages of devices.
    Batch(Option<i64>, Vec<(Id, Option<String>)>, Vec<Uplink>),
    Sync,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ServerFrame {
    /// The space, and whether the clock is the server's own.
    Opened(Space, bool),
    Downlinks(Vec<Downlink>),
    /// All that was sent before is on disk, and every downlink that it caused has come.
    Synced(u64),
    /// A part of a batch was left out.
    Rejected(String),
    /// The connection ends.
    Error(String),
}

/// A frame with its length, for those that write one without a codec.
pub(crate) fn framed(frame: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    let bytes = rmp_serde::to_vec(frame)?;
    Ok([&u32::try_from(bytes.len())?.to_be_bytes()[..], &bytes].concat())
}

struct Line<S> {
    server: Arc<Server>,
    frames: Framed<S, LengthDelimitedCodec>,
    number: u64,
    downlinks: mpsc::Receiver<Vec<Downlink>>,
    devices: HashSet<Id>,
}

pub(super) async fn over_stream(server: Arc<Server>, stream: impl Duplex) {
    let codec = LengthDelimitedCodec::builder().max_frame_length(GREETING_BYTES).new_codec();
    let (feeding, (number, downlinks)) = (server.feeders.token(), server.core.switchboard.lock().open());
    let mut line =
        Line { frames: Framed::with_capacity(stream, codec, 1024), number, downlinks, devices: HashSet::new(), server };
    let outcome = line.converse().await;
    line.server.core.switchboard.lock().close(number, std::mem::take(&mut line.devices));
    drop(feeding);
    if let Err(cause) = outcome {
        let _ = line.send(ServerFrame::Error(cause)).await;
    }
    listen::close(line.frames.into_inner()).await;
}

impl<S: Duplex> Line<S> {
    async fn send(&mut self, frame: ServerFrame) -> Result<(), String> {
        let bytes = bytes::Bytes::from(rmp_serde::to_vec(&frame).map_err(|error| error.to_string())?);
        // The codec has one limit for both directions.
        let limit = self.frames.codec().max_frame_length();
        self.frames.codec_mut().set_max_frame_length(u32::MAX as usize);
        let sent = timeout(self.server.options.max_idle, self.frames.send(bytes)).await;
        self.frames.codec_mut().set_max_frame_length(limit);
        sent.map_err(|_| "the client does not read")?.map_err(|error| error.to_string())
    }

    async fn receive(frames: &mut Framed<S, LengthDelimitedCodec>) -> Result<Option<ClientFrame>, String> {
        let bytes = frames.next().await.transpose().map_err(|error| error.to_string())?;
        bytes
            .map(|bytes| rmp_serde::from_slice(&bytes).map_err(|_| "a frame is not of the device protocol".into()))
            .transpose()
    }

    /// Silence is what these devices are for, so a line is never closed for it.
    async fn converse(&mut self) -> Result<(), String> {
        let server = self.server.clone();
        let opening =
            timeout(GREETING_TIME, Line::receive(&mut self.frames)).await.map_err(|_| "no \"open\" came")??;
        if !matches!(opening, Some(ClientFrame::Open(token)) if server.gate.access(token.as_deref()) == Access::Full) {
            REFUSED.add_to("token", 1);
            return Err("a connection begins with \"open\", and a token that may write if the server has one".into());
        }
        self.frames.codec_mut().set_max_frame_length(FRAME_BYTES.min(server.options.max_body as usize));
        self.send(ServerFrame::Opened(server.intake.context.space, server.core.is_wall)).await?;
        loop {
            tokio::select! {
                biased;
                () = server.draining.cancelled() => return Ok(()),
                batch = self.downlinks.recv() => self.send(ServerFrame::Downlinks(batch.ok_or("the client fell too far behind")?)).await?,
                frame = Line::receive(&mut self.frames) => match frame? {
                    None => return Ok(()),
                    Some(ClientFrame::Open(_)) => return Err("the connection is open already".into()),
                    Some(ClientFrame::Batch(t, queries, uplinks)) => self.take(t.map(Time::from_micros), queries, uplinks).await?,
                    Some(ClientFrame::Sync) => {
                        let seq = server.core.sync().await.map_err(|refusal| refusal.to_string())?;
                        while let Ok(batch) = self.downlinks.try_recv() {
                            self.send(ServerFrame::Downlinks(batch)).await?;
                        }
                        self.send(ServerFrame::Synced(seq)).await?;
                    }
                },
            }
        }
    }

    async fn take(
        &mut self,
        t: Option<Time>,
        queries: Vec<(Id, Option<String>)>,
        uplinks: Vec<Uplink>,
    ) -> Result<(), String> {
        let (core, rules, arrived) = (self.server.core.clone(), self.server.intake.context.rules(), Instant::now());
        let t = rules.time(t.or(core.is_wall.then(Time::now)).unwrap_or(Time::NONE))?;
        let (mut block, mut causes) = (Block::default(), Vec::new());
        for (id, json) in queries {
            let query = json.map(|json| {
                json.parse()
                    .map_err(|error| format!("query {id:?}: {error}"))
                    .and_then(|query| rules.query(id.clone(), query))
            });
            match check_id(&id).and(query.transpose()) {
                Ok(Some(query)) => block.push_query(query, t),
                Ok(None) => block.push_cancel(id, t),
                Err(cause) => causes.push(("query", cause)),
            }
        }
        {
            let mut switchboard = core.switchboard.lock();
            for uplink in uplinks {
                if let Err(cause) = check(&uplink, &rules) {
                    causes.push(("position", format!("device {:?}: {cause}", uplink.device)));
                    continue;
                }
                if uplink.at.is_some() {
                    switchboard.attach(&uplink.device, self.number);
                    self.devices.insert(uplink.device.clone());
                } else if self.devices.remove(&uplink.device) {
                    switchboard.detach(&uplink.device);
                }
                block.push_uplink(uplink, t);
            }
        }
        if block.is_empty() {
            block.push_tick(t);
        }
        core.submit(vec![block], arrived).await.map_err(|refusal| refusal.to_string())?;
        for (label, cause) in causes {
            REJECTED.add_to(label, 1);
            self.send(ServerFrame::Rejected(cause)).await?;
        }
        Ok(())
    }
}

fn check(Uplink { device, t, at, cause }: &Uplink, rules: &crate::model::RecordRules) -> Result<(), String> {
    let position = |&[x, y]: &[f64; 2]| match rules.space.position(x, y)? {
        at if at.x == x => Ok(()),
        _ => Err(format!("longitude {x} is outside ±180")),
    };
    check_id(device).and(rules.time(*t))?;
    at.iter().try_for_each(position)?;
    match cause {
        _ if at.is_none() != (*cause == UplinkCause::Bye) => {
            Err("a goodbye has no position, and every other message has one".into())
        }
        UplinkCause::Moved([x, y], radius, _) if !(x.is_finite() && y.is_finite() && (0.0..1e18).contains(radius)) => {
            Err("the velocity or the radius is not a usable number".into())
        }
        UplinkCause::Answer(_, members) => {
            members.iter().try_for_each(|(id, at)| check_id(id).and_then(|()| position(at)))
        }
        _ => Ok(()),
    }
}
