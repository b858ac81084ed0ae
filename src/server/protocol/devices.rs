//! The server's end of the device socket. `model/frames.rs` defines its frames.

use super::transport::{self, Duplex, GREETING_TIME};
use crate::formats::Limits;
use crate::model::{ClientFrame, ServerFrame, Time};
use crate::server::access::{Access, GREETING_BYTES};
use crate::server::service::{DeviceLink, Service};
use crate::server::state::Server;
use crate::telemetry::REFUSED;
use futures_util::{SinkExt, StreamExt};
use std::{pin::pin, sync::Arc};
use tokio::time::timeout;
use tokio_util::codec::{Framed, LengthDelimitedCodec};

/// The largest frame from a client that may write about any object.
const MAX_FRAME_BYTES: usize = 64 << 20;

/// One connection, which may carry many devices.
struct DeviceConnection<S> {
    server: Arc<Server>,
    frames: Framed<S, LengthDelimitedCodec>,
}

pub(crate) async fn serve_devices(server: Arc<Server>, stream: impl Duplex) {
    let producing = server.producers.token();
    let codec = LengthDelimitedCodec::builder().max_frame_length(GREETING_BYTES).new_codec();
    let frames = Framed::with_capacity(stream, codec, 1024);
    let mut connection = DeviceConnection { server, frames };
    let outcome = connection.run().await;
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
        let service = match opening {
            Some(ClientFrame::Open(token)) => Some(Service::for_token(&server, token.as_deref())),
            _ => None,
        };
        let Some(mut service) = service.filter(|service| service.access().check_report().is_ok()) else {
            REFUSED.add_to("token", 1);
            return Err("a connection begins with \"open\", and a token that may write if the server has one".into());
        };
        service.tenant.core.name_in_log();
        service.take_seat().map_err(|refusal| refusal.to_string())?;
        let core = service.tenant.core.clone();
        let mut revoked = pin!(service.until_revoked());
        let largest = if *service.access() == Access::Full { MAX_FRAME_BYTES } else { Limits::DEVICE.held as usize };
        self.frames.codec_mut().set_max_frame_length(largest.min(server.options.max_body as usize));
        let mut link = DeviceLink::open(service);
        self.send(ServerFrame::Opened(server.ingest.context.space, core.is_wall)).await?;
        loop {
            tokio::select! {
                biased;
                () = server.draining.cancelled() => return Ok(()),
                () = &mut revoked => return Err("its token has been withdrawn".into()),
                batch = link.downlinks.recv() => {
                    let batch = batch.ok_or("the client fell too far behind")?;
                    self.send(ServerFrame::Downlinks(batch)).await?;
                }
                frame = DeviceConnection::receive(&mut self.frames) => match frame? {
                    None => return Ok(()),
                    Some(ClientFrame::Open(_)) => return Err("the connection is open already".into()),
                    Some(ClientFrame::Batch(t, queries, uplinks)) => {
                        for reason in link.submit(t.map(Time::from_micros), queries, uplinks).await? {
                            self.send(ServerFrame::Rejected(reason)).await?;
                        }
                    }
                    Some(ClientFrame::Sync) => {
                        let seq = core.sync().await.map_err(|error| error.to_string())?;
                        while let Ok(batch) = link.downlinks.try_recv() {
                            self.send(ServerFrame::Downlinks(batch)).await?;
                        }
                        for reason in link.omissions.take_refusals() {
                            self.send(ServerFrame::Rejected(reason)).await?;
                        }
                        self.send(ServerFrame::Synced(seq)).await?;
                    }
                },
            }
        }
    }
}
