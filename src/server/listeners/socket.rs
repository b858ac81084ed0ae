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

/// It belongs to no runtime.
pub(super) enum BoundSocket {
    Tcp(std::net::TcpListener),
    #[cfg(unix)]
    Unix(std::os::unix::net::UnixListener, std::path::PathBuf),
}

pub(super) enum Listener {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(tokio::net::UnixListener),
}

impl BoundSocket {
    pub fn tcp(address: SocketAddr) -> io::Result<BoundSocket> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // This lets a restart bind while old connections linger. On Windows it would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        Ok(BoundSocket::Tcp(socket.listen(BACKLOG)?.into_std()?))
    }

    /// Replaces the socket of a server that was killed, but no other file.
    #[cfg(unix)]
    pub fn unix(path: &Path) -> io::Result<BoundSocket> {
        use std::os::unix::{fs::FileTypeExt, net::UnixStream};
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
        Ok(BoundSocket::Unix(tokio::net::UnixListener::bind(path)?.into_std()?, path.into()))
    }

    #[cfg(not(unix))]
    pub fn unix(_: &Path) -> io::Result<BoundSocket> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn address(&self) -> String {
        match self {
            BoundSocket::Tcp(listener) => listener.local_addr().map(|address| address.to_string()).unwrap_or_default(),
            #[cfg(unix)]
            BoundSocket::Unix(_, path) => path.display().to_string(),
        }
    }

    /// For the current runtime.
    pub fn listen(&self) -> io::Result<Listener> {
        match self {
            BoundSocket::Tcp(socket) => TcpListener::from_std(socket.try_clone()?).map(Listener::Tcp),
            #[cfg(unix)]
            BoundSocket::Unix(socket, _) => tokio::net::UnixListener::from_std(socket.try_clone()?).map(Listener::Unix),
        }
    }
}

impl Listener {
    pub async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Listener::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // It fails only on a connection that is dead already, which its first read will show.
                let _ = stream.set_nodelay(true);
                Ok(Accepted { stream: Box::new(stream), peer: Some(peer) })
            }
            #[cfg(unix)]
            Listener::Unix(listener) => Ok(Accepted { stream: Box::new(listener.accept().await?.0), peer: None }),
        }
    }
}

#[cfg(unix)]
impl Drop for BoundSocket {
    fn drop(&mut self) {
        if let BoundSocket::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}
