//! A listening socket: TCP or Unix.

use crate::server::protocol::Duplex;
use std::{io, net::SocketAddr, path::Path};
use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 4096;

/// A connection on which nothing has been read yet.
pub(super) struct Accepted {
    pub stream: Box<dyn Duplex>,
    /// A client of a Unix socket has no address.
    pub peer: Option<SocketAddr>,
}

pub(super) enum Listener {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(tokio::net::UnixListener, std::path::PathBuf),
}

impl Listener {
    pub fn tcp(address: SocketAddr) -> io::Result<Listener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // This lets a restart bind while old connections linger. On Windows it would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        Ok(Listener::Tcp(socket.listen(BACKLOG)?))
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
            Listener::Tcp(listener) => listener.local_addr().map(|address| address.to_string()).unwrap_or_default(),
            #[cfg(unix)]
            Listener::Unix(_, path) => path.display().to_string(),
        }
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Listener::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // It fails only on a connection that is dead already, which its first read will show.
                let _ = stream.set_nodelay(true);
                Ok(Accepted { stream: Box::new(stream), peer: Some(peer) })
            }
            #[cfg(unix)]
            Listener::Unix(listener, _) => Ok(Accepted { stream: Box::new(listener.accept().await?.0), peer: None }),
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
