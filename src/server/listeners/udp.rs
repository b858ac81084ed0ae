//! Reports in datagrams. A sender cannot be made to wait or told anything, so what is dropped is counted.

use crate::formats::{Delivery, Format, has_sentence};
use crate::model::Block;
use crate::server::access::{Access, Greeting};
use crate::server::core::Omissions;
use crate::server::ingest::{InputParser, NoteLog, ParsedInput};
use crate::server::state::Server;
use crate::telemetry::{REJECTED, UDP_DROPPED};
use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration, time::Instant};
use tokio::net::UdpSocket;

/// So many senders of NMEA are remembered. Past that, all are forgotten, and each starts anew.
const MAX_RECEIVERS: usize = 4096;

/// A receiver sends the sentences of one fix in several datagrams, so each has a parser that lasts.
type Receivers = HashMap<SocketAddr, InputParser>;

pub(super) async fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address).await?;
    // A large buffer absorbs bursts. The system may grant less than is asked for.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20);
    Ok(socket)
}

pub(super) async fn receive(server: Arc<Server>, socket: UdpSocket) {
    let mut buffer = vec![0; 1 << 16];
    let mut every_second = tokio::time::interval(Duration::from_secs(1));
    let mut counted_drops = 0;
    let mut notes = NoteLog::default();
    let mut receivers = Receivers::new();
    let stale = Arc::<Omissions>::default();
    tracing::error_span!("listener", protocol = "udp").in_scope(|| stale.log_first());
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
                let decoded = decode(&server, &buffer[..length], peer, &mut receivers);
                submit(&server, decoded, peer, &mut notes, &stale);
            }
        }
    }
}

fn submit(
    server: &Server,
    decoded: Option<(Block, Vec<String>)>,
    peer: SocketAddr,
    logged: &mut NoteLog,
    stale: &Arc<Omissions>,
) {
    // A span for each datagram would cost more than decoding it, so each line names the peer itself.
    let Some((block, notes)) = decoded else {
        UDP_DROPPED.add_to("token", 1);
        tracing::warn!(protocol = "udp", %peer, "dropped a datagram that has no valid token");
        return;
    };
    for note in notes {
        // A sender may take another port for each datagram.
        if logged.is_new(peer.ip(), &note) {
            tracing::info!(protocol = "udp", %peer, "{note}");
        }
    }
    if !block.is_empty() && !server.core.try_submit(vec![block], Instant::now(), stale.clone()) {
        UDP_DROPPED.add_to("overload", 1);
        tracing::warn!(protocol = "udp", %peer, "dropped a datagram that the server has no room for");
    }
}

/// The positions and removals of a datagram, and the notes about it; `None` if it lacks the token that it needs.
fn decode(
    server: &Server,
    datagram: &[u8],
    peer: SocketAddr,
    receivers: &mut Receivers,
) -> Option<(Block, Vec<String>)> {
    let mut access = server.access_control.grant(None).access;
    if access == Access::None
        && let Greeting::Token(token) = Greeting::read(datagram)
    {
        access = server.access_control.grant(Some(&token)).access;
    }
    access.check_report().ok()?;
    if !matches!(datagram.first(), Some(b'$' | b'!' | b'\\')) || !has_sentence(datagram) {
        let mut parser = InputParser::for_peer(&server.ingest, Delivery::Message, Some(peer), &access);
        let _ = parser.push(datagram);
        parser.finish();
        return take_reports(&access, &mut parser);
    }
    if receivers.len() >= MAX_RECEIVERS && !receivers.contains_key(&peer) {
        receivers.clear();
    }
    let parser = receivers.entry(peer).or_insert_with(|| {
        let mut ingest = server.ingest.clone();
        ingest.options.format = Some(Format::Nmea);
        InputParser::for_peer(&ingest, Delivery::Live, Some(peer), &access)
    });
    let _ = parser.push(datagram);
    if !datagram.ends_with(b"\n") {
        let _ = parser.push(b"\n");
    }
    take_reports(&access, parser)
}

fn take_reports(access: &Access, parser: &mut InputParser) -> Option<(Block, Vec<String>)> {
    let mut reports = Block::default();
    while let Ok(Some(inputs)) = parser.next() {
        for input in inputs {
            match input {
                ParsedInput::Request { body, .. } if body["op"] == "auth" => {}
                ParsedInput::Records(block) if access.check_records(&block).is_err() => return None,
                ParsedInput::Records(block) => {
                    // Anyone can forge a datagram's sender, so it may not change the queries.
                    REJECTED.add_to("query", block.controls().len() as u64);
                    for row in 0..block.len() {
                        if !block.rows()[row].id.is_empty() {
                            reports.push_copy(&block, row);
                        }
                    }
                }
                ParsedInput::Request { .. } => REJECTED.add_to("syntax", 1),
                ParsedInput::Reject { .. } => {}
            }
        }
    }
    let notes = if *access == Access::Full { parser.take_notes() } else { Vec::new() };
    Some((reports, notes))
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
