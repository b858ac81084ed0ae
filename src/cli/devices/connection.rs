//! The client's end of a device socket.

use crate::geometry::Space;
use crate::model::{ClientFrame, ServerFrame};
use anyhow::bail;
use std::io::{BufReader, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// How long a server that has gone is waited for, and one that does not answer.
pub(super) const SERVER_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct DeviceClient(BufReader<TcpStream>);

impl DeviceClient {
    /// Also gives the server's space, and whether it goes by the wall clock.
    pub fn open(address: SocketAddr, token: Option<String>) -> anyhow::Result<(DeviceClient, Space, bool)> {
        let stream = TcpStream::connect_timeout(&address, SERVER_TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(SERVER_TIMEOUT))?;
        let mut connection = DeviceClient(BufReader::new(stream));
        connection.send(&ClientFrame::Open(token))?;
        let ServerFrame::Opened(space, is_wall) = connection.receive()? else { bail!("it is not a device socket") };
        Ok((connection, space, is_wall))
    }

    pub fn send(&mut self, frame: &ClientFrame) -> anyhow::Result<()> {
        Ok(frame.write_to(self.0.get_mut())?)
    }

    pub fn receive(&mut self) -> anyhow::Result<ServerFrame> {
        match ServerFrame::read_from(&mut self.0) {
            Err(error) if error.kind() == ErrorKind::InvalidData => bail!("it is not a device socket"),
            Ok(ServerFrame::Error(cause)) => bail!("the server says: {cause}"),
            frame => Ok(frame?),
        }
    }
}
