//! The sockets on which the server listens. Each connection is handed to the protocol of its socket.

mod accept;
mod socket;
mod udp;

pub(super) use accept::Sockets;
