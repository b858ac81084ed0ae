//! The server's end of the device socket. `model/frames.rs` defines its frames.

use super::transport::{self, Duplex, GREETING_TIME};
use crate::formats::{Limits, check_json_size};
use crate::model::{Block, ClientFrame, Downlink, Id, RecordRules, ServerFrame, Time, Uplink, UplinkCause, check_id};
use crate::server::access::{Access, GREETING_BYTES};
use crate::server::search::SearchError;
use crate::server::state::Server;
use crate::telemetry::{REFUSED, REJECTED};
use futures_util::{SinkExt, StreamExt};
use hashbrown::HashSet;
use std::{pin::pin, sync::Arc, time::Instant};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

/// The largest frame from a client that may write about any object.
const MAX_FRAME_BYTES: usize = 64 << 20;

/// One connection, which may carry many devices.
struct DeviceConnection<S> {
    server: Arc<Server>,
    frames: Framed<S, LengthDelimitedCodec>,
    /// Its id with the core's downlink router.
    id: u64,
    downlinks: mpsc::Receiver<Vec<Downlink>>,
    devices: HashSet<Id>,
    access: Access,
}

/// A part of a batch that was left out: its label in the metrics, and the reason for the client.
type Rejection = (&'static str, String);

pub(crate) async fn serve_devices(server: Arc<Server>, stream: impl Duplex) {
    let producing = server.producers.token();
    let codec = LengthDelimitedCodec::builder().max_frame_length(GREETING_BYTES).new_codec();
    let frames = Framed::with_capacity(stream, codec, 1024);
    let (id, downlinks) = server.core.downlinks.lock().open();
    let mut connection =
        DeviceConnection { server, frames, id, downlinks, devices: HashSet::new(), access: Access::None };
    let outcome = connection.run().await;
    connection.server.core.downlinks.lock().close(id, std::mem::take(&mut connection.devices));
    drop(producing);
    if let Err(cause) = outcome {
        tracing::warn!("closing the connection: {cause}");
        let _ = connection.send(ServerFrame::Error(cause)).await;
    }
    transport::close(connection.frames.into_inner()).await;
}

impl<S: Duplex> DeviceConnection<S> {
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
        let Some(read) = frames.next().await else { return Ok(None) };
        let bytes = read.map_err(|error| error.to_string())?;
        // The decoder's own message might quote the token.
        rmp_serde::from_slice(&bytes).map(Some).map_err(|_| "a frame is not of the device protocol".into())
    }

    /// The point of a device scheme is that devices stay silent, so `--max-idle` does not end the connection.
    async fn run(&mut self) -> Result<(), String> {
        let server = self.server.clone();
        let greeting = timeout(GREETING_TIME, Self::receive(&mut self.frames));
        let opening = greeting.await.map_err(|_| "no \"open\" came")??;
        let grant = match opening {
            Some(ClientFrame::Open(token)) => Some(server.access_control.grant(token.as_deref())),
            _ => None,
        };
        let Some(grant) = grant.filter(|grant| grant.access.check_report().is_ok()) else {
            REFUSED.add_to("token", 1);
            return Err("a connection begins with \"open\", and a token that may write if the server has one".into());
        };
        let mut revoked = pin!(server.access_control.until_revoked(&grant));
        self.access = grant.access;
        let largest = if self.access == Access::Full { MAX_FRAME_BYTES } else { Limits::DEVICE.held as usize };
        self.frames.codec_mut().set_max_frame_length(largest.min(server.options.max_body as usize));
        self.send(ServerFrame::Opened(server.ingest.context.space, server.core.is_wall)).await?;
        loop {
            tokio::select! {
                biased;
                () = server.draining.cancelled() => return Ok(()),
                () = &mut revoked => return Err("its token has been withdrawn".into()),
                batch = self.downlinks.recv() => {
                    let batch = batch.ok_or("the client fell too far behind")?;
                    self.send(ServerFrame::Downlinks(batch)).await?;
                }
                frame = DeviceConnection::receive(&mut self.frames) => match frame? {
                    None => return Ok(()),
                    Some(ClientFrame::Open(_)) => return Err("the connection is open already".into()),
                    Some(ClientFrame::Batch(t, queries, uplinks)) => {
                        self.handle_batch(t.map(Time::from_micros), queries, uplinks).await?;
                    }
                    Some(ClientFrame::Sync) => self.handle_sync().await?,
                },
            }
        }
    }

    async fn handle_sync(&mut self) -> Result<(), String> {
        let seq = self.server.core.sync().await.map_err(|error| error.to_string())?;
        while let Ok(batch) = self.downlinks.try_recv() {
            self.send(ServerFrame::Downlinks(batch)).await?;
        }
        self.send(ServerFrame::Synced(seq)).await
    }

    async fn handle_batch(
        &mut self,
        mut t: Option<Time>,
        queries: Vec<(Id, Option<String>)>,
        uplinks: Vec<Uplink>,
    ) -> Result<(), String> {
        let arrived = Instant::now();
        let allowed = if queries.is_empty() { Ok(()) } else { self.access.check_full() };
        if let Err(denied) = allowed.and(uplinks.iter().try_for_each(|uplink| self.access.check_object(&uplink.device)))
        {
            REFUSED.add_to("token", 1);
            return Err(denied.to_string());
        }
        let rules = self.server.ingest.context.rules();
        if t.is_none() && self.server.core.is_wall {
            t = Some(Time::now());
        }
        let t = rules.time(t.unwrap_or(Time::NONE))?;
        let mut block = Block::default();
        let mut rejections = Vec::new();
        for (id, json) in queries {
            if let Err(cause) = push_query(&mut block, id, json, t, &rules) {
                rejections.push(("query", cause));
            }
        }
        match self.server.searches.check_request(&block).await {
            Ok(()) => {}
            Err(SearchError::Unavailable(error)) => return Err(error.to_string()),
            Err(too_large) => {
                block = Block::default();
                rejections.push(("query", format!("{too_large}; no query of this batch was changed")));
            }
        }
        rejections.extend(self.push_uplinks(&mut block, uplinks, t, &rules));
        // Moving the clock by itself is not for a single device to do.
        if block.is_empty() && self.access == Access::Full {
            block.push_tick(t);
        }
        if !block.is_empty() {
            self.server
                .core
                .submit(vec![block], arrived, Default::default())
                .await
                .map_err(|error| error.to_string())?;
        }
        for (label, cause) in rejections {
            REJECTED.add_to(label, 1);
            tracing::debug!(cause = label, "skipped a part of a batch");
            self.send(ServerFrame::Rejected(cause)).await?;
        }
        Ok(())
    }

    /// Adds the valid uplinks to the block, and routes the downlinks for their devices to this connection.
    fn push_uplinks(
        &mut self,
        block: &mut Block,
        uplinks: Vec<Uplink>,
        t: Time,
        rules: &RecordRules,
    ) -> Vec<Rejection> {
        let mut rejections = Vec::new();
        let mut router = self.server.core.downlinks.lock();
        for uplink in uplinks {
            if let Err(cause) = check_uplink(&uplink, rules) {
                rejections.push(("position", format!("device {:?}: {cause}", uplink.device)));
                continue;
            }
            if uplink.at.is_some() {
                router.attach(&uplink.device, self.id);
                self.devices.insert(uplink.device.clone());
            } else if self.devices.remove(&uplink.device) {
                router.detach(&uplink.device);
            }
            block.push_uplink(uplink, t);
        }
        rejections
    }
}

/// Adds a query to the block, or its cancellation if there is no `json`.
fn push_query(block: &mut Block, id: Id, json: Option<String>, t: Time, rules: &RecordRules) -> Result<(), String> {
    check_id(&id)?;
    match json {
        Some(json) => {
            check_json_size(&json).map_err(|cause| format!("query {id:?}: {cause}"))?;
            let query = json.parse().map_err(|error| format!("query {id:?}: {error}"))?;
            block.push_query(rules.query(id, query)?, t);
        }
        None => block.push_cancel(id, t),
    }
    Ok(())
}

fn check_uplink(Uplink { device, t, at, cause }: &Uplink, rules: &RecordRules) -> Result<(), String> {
    let position = |&[x, y]: &[f64; 2]| match rules.space.position(x, y)? {
        at if at.x == x => Ok(()),
        _ => Err(format!("longitude {x} is outside ±180")),
    };
    check_id(device)?;
    rules.time(*t)?;
    if let Some(at) = at {
        position(at)?;
    }
    if at.is_none() != (*cause == UplinkCause::Bye) {
        return Err("a goodbye has no position, and every other message has one".into());
    }
    match cause {
        UplinkCause::Moved([x, y], radius, _) if !(x.is_finite() && y.is_finite() && (0.0..1e18).contains(radius)) => {
            Err("the velocity or the radius is not a usable number".into())
        }
        UplinkCause::Answer(_, members) => {
            for (id, at) in members {
                check_id(id)?;
                position(at)?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
