//! Binds the server's sockets, and accepts connections up to `--max-connections`.

use super::socket::{Accepted, BoundSocket, Listener};
use super::udp;
use crate::model::{ServerFrame, encode_frame};
use crate::server::protocol::{self, GREETING_TIME, SessionSettings};
use crate::server::{http, options::ServerOptions, state::Server};
use crate::telemetry::REFUSED;
use anyhow::Context;
use std::net::{SocketAddr, UdpSocket};
use std::{io, sync::Arc, time::Duration};
use tokio::{io::AsyncWriteExt, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

/// How long a connection beyond the limit is given for its handshake, and for reading the refusal.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Protocol {
    Records,
    Devices,
    Http(axum::Router),
}

/// All that a server listens on. They outlast its runtime.
pub(crate) struct Sockets {
    /// Those of `--tcp` and `--http` come first.
    listening: Vec<(&'static str, BoundSocket)>,
    udp: Option<UdpSocket>,
}

impl Sockets {
    pub fn bind(options: &ServerOptions) -> anyhow::Result<Sockets> {
        let mut listening = Vec::new();
        for (name, address) in [("tcp", Some(options.tcp)), ("http", Some(options.http)), ("devices", options.devices)]
        {
            if let Some(address) = address {
                listening.push((
                    name,
                    BoundSocket::tcp(address).with_context(|| format!("cannot listen on --{name} {address}"))?,
                ));
            }
        }
        let udp =
            options.udp.map(|address| udp::bind(address).with_context(|| format!("cannot listen on --udp {address}")));
        let udp = udp.transpose()?;
        if let Some(path) = &options.unix {
            let socket =
                BoundSocket::unix(path).with_context(|| format!("cannot listen on --unix {}", path.display()))?;
            listening.push(("unix", socket));
        }
        Ok(Sockets { listening, udp })
    }

    /// The name and the address of each.
    pub fn addresses(&self) -> io::Result<Vec<(&'static str, String)>> {
        let mut addresses: Vec<_> = self.listening.iter().map(|(name, socket)| (*name, socket.address())).collect();
        if let Some(socket) = &self.udp {
            addresses.push(("udp", socket.local_addr()?.to_string()));
        }
        Ok(addresses)
    }

    /// The addresses of `--tcp` and `--http`.
    pub fn of_clients(&self) -> anyhow::Result<[SocketAddr; 2]> {
        Ok([self.listening[0].1.address().parse()?, self.listening[1].1.address().parse()?])
    }

    /// Hands the connections of every socket to a server, until `stop`.
    pub fn accept_all(&self, server: &Arc<Server>, routes: axum::Router, stop: &CancellationToken) -> io::Result<()> {
        for (name, socket) in &self.listening {
            let protocol = match *name {
                "http" => Protocol::Http(routes.clone()),
                "devices" => Protocol::Devices,
                _ => Protocol::Records,
            };
            tokio::spawn(accept_from(server.clone(), socket.listen()?, name, protocol, stop.clone()));
        }
        if let Some(socket) = &self.udp {
            server.producers.spawn(udp::receive(server.clone(), tokio::net::UdpSocket::from_std(socket.try_clone()?)?));
        }
        Ok(())
    }
}

async fn accept_from(
    server: Arc<Server>,
    listener: Listener,
    name: &'static str,
    protocol: Protocol,
    stop: CancellationToken,
) {
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok(connection) => {
                let peer = connection.peer.map(tracing::field::display);
                let span = tracing::error_span!("connection", protocol = name, peer, tenant = tracing::field::Empty);
                server.tasks.spawn(handle_connection(server.clone(), connection, protocol.clone()).instrument(span));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(protocol = name, "cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn handle_connection(server: Arc<Server>, Accepted { mut stream, peer }: Accepted, protocol: Protocol) {
    let permit = server.connections.acquire().await;
    // A Unix socket has no address, and no TLS.
    if let Some(tls) = peer.and(server.certificate.acceptor()) {
        let limit = if permit.is_some() { GREETING_TIME } else { REFUSAL_TIME };
        match timeout(limit, tls.accept(stream)).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(secured) => stream = Box::new(secured),
            Err(error) => {
                tracing::info!("the TLS handshake failed: {error}");
                return;
            }
        }
    }
    let Some(permit) = permit else {
        if let Protocol::Http(routes) = &protocol {
            let Some(unserved) = http::serve_monitoring(routes.clone(), stream).await else { return };
            stream = unserved;
        }
        let message =
            format!("the server has its {} connections; see --max-connections", server.options.max_connections);
        REFUSED.add_to("connections", 1);
        tracing::warn!("refused a connection: {message}");
        let _ = timeout(REFUSAL_TIME, stream.write_all(&refusal(&protocol, message))).await;
        protocol::close(stream).await;
        return;
    };
    tracing::debug!("connected");
    match protocol {
        Protocol::Http(routes) => http::serve_http(server, routes, stream, permit).await,
        Protocol::Devices => protocol::serve_devices(server, stream).await,
        Protocol::Records => protocol::serve_session(stream, SessionSettings::for_socket(&server, peer)).await,
    }
    tracing::debug!("disconnected");
}

/// The bytes that tell a client of `protocol` why its connection is closed.
fn refusal(protocol: &Protocol, message: String) -> Vec<u8> {
    match protocol {
        Protocol::Records => format!("{{\"event\":\"error\",\"message\":\"{message}\"}}\n").into_bytes(),
        Protocol::Devices => encode_frame(&ServerFrame::Error(message)).unwrap_or_default(),
        Protocol::Http(_) => format!(
            "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-type: application/json\r\n\r\n\
             {{\"error\":\"{message}\"}}"
        )
        .into_bytes(),
    }
}
