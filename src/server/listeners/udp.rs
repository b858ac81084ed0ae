//! Reports in datagrams. A sender cannot be made to wait or told anything, so what is dropped is counted.

use crate::formats::{Delivery, Format, has_sentence};
use crate::model::Block;
use crate::server::access::{Access, Denied, Greeting};
use crate::server::ingest::{InputParser, ParsedInput};
use crate::server::service::Service;
use crate::server::state::Server;
use crate::telemetry::{REJECTED, UDP_DROPPED};
use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};
use tokio::net::UdpSocket;

/// So many senders of NMEA are remembered. Past that, all are forgotten, and each starts anew.
const MAX_RECEIVERS: usize = 4096;

/// A receiver sends the sentences of one fix in several datagrams, so each has a parser that lasts.
type Receivers = HashMap<SocketAddr, InputParser>;

pub(super) fn bind(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    // A large buffer absorbs bursts. The system may grant less than is asked for.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20);
    Ok(socket)
}

pub(super) async fn receive(server: Arc<Server>, socket: UdpSocket) {
    let mut buffer = vec![0; 1 << 16];
    let mut every_second = tokio::time::interval(Duration::from_secs(1));
    let mut counted_drops = 0;
    let mut receivers = Receivers::new();
    loop {
        tokio::select! {
            () = server.draining.cancelled() => return,
            _ = every_second.tick() => {
                if let Some(drops) = dropped_by_kernel(&socket) {
                    UDP_DROPPED.add_to("kernel", drops.saturating_sub(counted_drops));
                    counted_drops = drops;
                }
            }
            Ok((length, peer)) = socket.recv_from(&mut buffer) => {
                // A span for each datagram would cost more than decoding it, so each line names the peer itself.
                match offer(&server, &buffer[..length], peer, &mut receivers) {
                    Ok(true) => {}
                    Ok(false) => {
                        UDP_DROPPED.add_to("overload", 1);
                        match server.tenants.cores.check_writable() {
                            Ok(()) => tracing::warn!(protocol = "udp", %peer, "dropped a datagram that the server, or its tenant's rate, has no room for"),
                            Err(refusal) => tracing::warn!(protocol = "udp", %peer, "dropped a datagram: {refusal}"),
                        }
                    }
                    Err(_) => {
                        UDP_DROPPED.add_to("token", 1);
                        tracing::warn!(protocol = "udp", %peer, "dropped a datagram that has no valid token");
                    }
                }
            }
        }
    }
}

/// Gives false if the server has no room for the datagram.
fn offer(server: &Arc<Server>, datagram: &[u8], peer: SocketAddr, receivers: &mut Receivers) -> Result<bool, Denied> {
    let mut service = Service::for_token(server, None);
    if *service.access() == Access::None
        && let Greeting::Token(token) = Greeting::read(datagram)
    {
        service = Service::for_token(server, Some(&token));
    }
    service.access().check_report()?;
    let (block, notes) = decode(server, service.access(), datagram, peer, receivers);
    for note in notes {
        // A sender may take another port for each datagram.
        if *service.access() == Access::Full && service.tenant.notes.lock().is_new(peer.ip(), &note) {
            tracing::info!(parent: &service.tenant.core.span, protocol = "udp", %peer, "{note}");
        }
    }
    service.offer(&block)
}

/// The records of a datagram, and the notes about it.
fn decode(
    server: &Server,
    access: &Access,
    datagram: &[u8],
    peer: SocketAddr,
    receivers: &mut Receivers,
) -> (Block, Vec<String>) {
    if !matches!(datagram.first(), Some(b'$' | b'!' | b'\\')) || !has_sentence(datagram) {
        let mut parser = InputParser::for_peer(&server.ingest, Delivery::Message, Some(peer), access);
        let _ = parser.push(datagram);
        parser.finish();
        return take_records(&mut parser);
    }
    if receivers.len() >= MAX_RECEIVERS && !receivers.contains_key(&peer) {
        receivers.clear();
    }
    let parser = receivers.entry(peer).or_insert_with(|| {
        let mut ingest = server.ingest.clone();
        ingest.options.format = Some(Format::Nmea);
        InputParser::for_peer(&ingest, Delivery::Live, Some(peer), access)
    });
    let _ = parser.push(datagram);
    if !datagram.ends_with(b"\n") {
        let _ = parser.push(b"\n");
    }
    take_records(parser)
}

fn take_records(parser: &mut InputParser) -> (Block, Vec<String>) {
    let mut records = Block::default();
    while let Ok(Some(inputs)) = parser.next() {
        for input in inputs {
            match input {
                ParsedInput::Records(block) if records.is_empty() => records = block,
                ParsedInput::Records(block) => records.extend_from(&block, 0..block.len()),
                ParsedInput::Request { body, .. } if body["op"] != "auth" => REJECTED.add_to("syntax", 1),
                ParsedInput::Request { .. } | ParsedInput::Reject { .. } => {}
            }
        }
    }
    (records, parser.take_notes())
}

/// Linux lists each socket's drops in the last column of a table, and its inode in the tenth.
#[cfg(target_os = "linux")]
fn dropped_by_kernel(socket: &UdpSocket) -> Option<u64> {
    use std::os::{fd::AsRawFd, unix::fs::MetadataExt};
    let inode = std::fs::metadata(format!("/proc/self/fd/{}", socket.as_raw_fd())).ok()?.ino().to_string();
    let table = if socket.local_addr().ok()?.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" };
    let table = std::fs::read_to_string(table).ok()?;
    table.lines().find(|line| line.split_whitespace().nth(9) == Some(&inode))?.split_whitespace().last()?.parse().ok()
}

#[cfg(not(target_os = "linux"))]
fn dropped_by_kernel(_: &UdpSocket) -> Option<u64> {
    None
}
