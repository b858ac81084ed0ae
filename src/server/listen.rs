//! Accepts connections: TCP, with or without TLS, and Unix sockets.

use super::{Server, ServerFrame, ServerOptions, devices, http, session};
use crate::process::say;
use crate::telemetry::{CONNECTIONS, REFUSED};
use anyhow::{Context, bail};
use std::{io, net::SocketAddr, path::Path, sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::{sync::OwnedSemaphorePermit, time::timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

/// For a TLS handshake, a token, or the head of a request.
pub(super) const GREETING_TIME: Duration = Duration::from_secs(10);
const BACKLOG: u32 = 4096;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

#[derive(Clone)]
pub(super) enum Protocol {
    Records,
    Devices,
    Http(axum::Router),
}

pub(super) enum Listener {
    Tcp(TcpListener, Option<TlsAcceptor>),
    #[cfg(unix)]
    Unix(tokio::net::UnixListener, std::path::PathBuf),
}

/// A connection's place among those allowed.
pub(super) struct Seat {
    _permit: OwnedSemaphorePermit,
}

impl Drop for Seat {
    fn drop(&mut self) {
        CONNECTIONS.shift(-1.0);
    }
}

pub(super) fn tls(options: &ServerOptions) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain_file, key_file)) = options.tls_cert.as_ref().zip(options.tls_key.as_ref()) else { return Ok(None) };
    let chain = CertificateDer::pem_file_iter(chain_file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| chain_file.display().to_string())?;
    if chain.is_empty() {
        bail!("{}: it holds no PEM certificate", chain_file.display());
    }
    let key = PrivateKeyDer::from_pem_file(key_file)
        .with_context(|| format!("{}: no PEM private key", key_file.display()))?;
    let provider = CryptoProvider::get_default().context("TLS is not set up")?.clone();
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, key);
    Ok(Some(Arc::new(config.with_context(|| format!("{} and {}", chain_file.display(), key_file.display()))?).into()))
}

impl Listener {
    pub fn tcp(address: SocketAddr, tls: Option<TlsAcceptor>) -> io::Result<Listener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // So that a restart need not wait for old connections. On Windows it would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        Ok(Listener::Tcp(socket.listen(BACKLOG)?, tls))
    }

    /// Replaces the socket of a server that was killed, but no other file.
    #[cfg(unix)]
    pub fn unix(path: &Path) -> io::Result<Listener> {
        use std::os::unix::{fs::FileTypeExt, net::UnixStream};
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
        Ok(Listener::Unix(tokio::net::UnixListener::bind(path)?, path.into()))
    }

    #[cfg(not(unix))]
    pub fn unix(_: &Path) -> io::Result<Listener> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn address(&self) -> String {
        match self {
            Listener::Tcp(listener, _) => listener.local_addr().map(|address| address.to_string()).unwrap_or_default(),
            #[cfg(unix)]
            Listener::Unix(_, path) => path.display().to_string(),
        }
    }

    async fn accept(&self) -> io::Result<(Box<dyn Duplex>, Option<TlsAcceptor>)> {
        match self {
            Listener::Tcp(listener, tls) => {
                let (stream, _) = listener.accept().await?;
                // It fails only on a connection that is dead already, which its first read will show.
                let _ = stream.set_nodelay(true);
                Ok((Box::new(stream), tls.clone()))
            }
            #[cfg(unix)]
            Listener::Unix(listener, _) => Ok((Box::new(listener.accept().await?.0), None)),
        }
    }

    pub async fn accept_all(self, server: Arc<Server>, protocol: Protocol) {
        while let Some(accepted) = server.draining.run_until_cancelled(self.accept()).await {
            match accepted {
                Ok((stream, tls)) => drop(server.tasks.spawn(attend(server.clone(), stream, tls, protocol.clone()))),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    say(format_args!("warning: cannot accept a connection on {}: {error}", self.address()));
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

#[cfg(unix)]
impl Drop for Listener {
    fn drop(&mut self) {
        if let Listener::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

async fn attend(server: Arc<Server>, mut stream: Box<dyn Duplex>, tls: Option<TlsAcceptor>, protocol: Protocol) {
    let seat = server.connections.clone().try_acquire_owned().ok().map(|permit| {
        CONNECTIONS.shift(1.0);
        Seat { _permit: permit }
    });
    let patience = if seat.is_some() { GREETING_TIME } else { Duration::from_secs(1) };
    if let Some(tls) = tls {
        let Ok(Ok(secured)) = timeout(patience, tls.accept(stream)).await else { return };
        stream = Box::new(secured);
    }
    match (seat, protocol) {
        (Some(seat), Protocol::Http(routes)) => http::over_stream(server, routes, stream, seat).await,
        (Some(_seat), Protocol::Records) => {
            let (access, max_idle) = (server.gate.access(None), server.options.max_idle);
            session::over_stream(server, stream, access, max_idle).await;
        }
        (Some(_seat), Protocol::Devices) => devices::over_stream(server, stream).await,
        (None, protocol) => {
            REFUSED.add_to("connections", 1);
            let message =
                format!("the server has its {} connections; see --max-connections", server.options.max_connections);
            let reply = match protocol {
                Protocol::Records => format!("{{\"event\":\"error\",\"message\":\"{message}\"}}\n").into_bytes(),
                Protocol::Devices => devices::framed(&ServerFrame::Error(message)).unwrap_or_default(),
                Protocol::Http(_) => format!(
                    "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-type: application/json\r\n\r\n\
                     {{\"error\":\"{message}\"}}"
                )
                .into_bytes(),
            };
            let _ = timeout(patience, stream.write_all(&reply)).await;
            close(stream).await;
        }
    }
}

/// Closing a socket with unread input resets it, which may discard what the peer has not yet read.
pub(super) async fn close(mut stream: impl Duplex) {
    let politely = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(500), politely).await;
}
