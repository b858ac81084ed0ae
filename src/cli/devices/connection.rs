//! The client's end of a device socket.

use crate::geometry::Space;
use crate::server::{ClientFrame, ServerFrame, framed};
use anyhow::bail;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// How long a server that has gone is waited for, and one that does not answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Connection(BufReader<TcpStream>);

impl Connection {
    /// Also gives the server's space, and whether it goes by the wall clock.
    pub fn open(address: SocketAddr, token: Option<String>) -> anyhow::Result<(Connection, Space, bool)> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut connection = Connection(BufReader::new(stream));
        connection.send(&ClientFrame::Open(token))?;
        let ServerFrame::Opened(space, is_wall) = connection.receive()? else { bail!("it is not a device socket") };
        Ok((connection, space, is_wall))
    }

    pub fn send(&mut self, frame: &ClientFrame) -> anyhow::Result<()> {
        Ok(self.0.get_mut().write_all(&framed(frame)?)?)
    }

    pub fn receive(&mut self) -> anyhow::Result<ServerFrame> {
        let (mut length, mut bytes) = ([0; 4], Vec::new());
        self.0.read_exact(&mut length)?;
        let length = u64::from(u32::from_be_bytes(length));
        if (&mut self.0).take(length).read_to_end(&mut bytes)? as u64 != length {
            bail!(io::Error::from(io::ErrorKind::UnexpectedEof));
        }
        match rmp_serde::from_slice(&bytes).map_err(|_| anyhow::anyhow!("it is not a device socket"))? {
            ServerFrame::Error(cause) => bail!("the server says: {cause}"),
            frame => Ok(frame),
        }
    }
}
