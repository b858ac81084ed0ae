//! Binds the server's sockets, and accepts connections up to `--max-connections`.

use super::socket::{Accepted, Listener};
use super::udp;
use crate::model::{ServerFrame, encode_frame};
use crate::server::protocol::{self, GREETING_TIME, SessionSettings};
use crate::server::{http, state::Server};
use crate::telemetry::REFUSED;
use anyhow::Context;
use std::{io, sync::Arc, time::Duration};
use tokio::{io::AsyncWriteExt, time::timeout};
use tracing::Instrument;

/// How long a connection beyond the limit is given for its handshake, and for reading the refusal.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Protocol {
    Records,
    Devices,
    Http(axum::Router),
}

/// Starts to listen on every socket, and gives the name and the address of each.
pub(crate) async fn bind_all(
    server: &Arc<Server>,
    routes: axum::Router,
) -> anyhow::Result<Vec<(&'static str, String)>> {
    let options = &server.options;
    let mut sockets = vec![("tcp", options.tcp, Protocol::Records), ("http", options.http, Protocol::Http(routes))];
    if let Some(address) = options.devices {
        sockets.push(("devices", address, Protocol::Devices));
    }
    let mut bound = Vec::new();
    for (name, address, protocol) in sockets {
        let listener = Listener::tcp(address).with_context(|| format!("cannot listen on --{name} {address}"))?;
        bound.push((name, listener.address()));
        tokio::spawn(accept_all(server.clone(), listener, name, protocol));
    }
    if let Some(address) = options.udp {
        let socket = udp::bind(address).await.with_context(|| format!("cannot listen on --udp {address}"))?;
        bound.push(("udp", socket.local_addr()?.to_string()));
        server.producers.spawn(udp::receive(server.clone(), socket));
    }
    if let Some(path) = &options.unix {
        let listener = Listener::unix(path).with_context(|| format!("cannot listen on --unix {}", path.display()))?;
        bound.push(("unix", listener.address()));
        tokio::spawn(accept_all(server.clone(), listener, "unix", Protocol::Records));
    }
    Ok(bound)
}

async fn accept_all(server: Arc<Server>, listener: Listener, name: &'static str, protocol: Protocol) {
    while let Some(accepted) = server.draining.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok(connection) => {
                let peer = connection.peer.map(tracing::field::display);
                let span = tracing::error_span!("connection", protocol = name, peer, tenant = tracing::field::Empty);
                server.tasks.spawn(handle_connection(server.clone(), connection, protocol.clone()).instrument(span));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(protocol = name, "cannot accept a connection on {}: {error}", listener.address());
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
