//! Reports in datagrams. A sender cannot be made to wait or told anything, so what is dropped is counted.

use crate::formats::Delivery;
use crate::model::Block;
use crate::server::access::Access;
use crate::server::core::StaleCount;
use crate::server::ingest::{InputParser, NoteLog, ParsedInput};
use crate::server::state::Server;
use crate::telemetry::{REJECTED, UDP_DROPPED};
use std::{io, net::SocketAddr, sync::Arc, time::Duration, time::Instant};
use tokio::net::UdpSocket;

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
    let stale = Arc::<StaleCount>::default();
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
            Ok((length, peer)) = socket.recv_from(&mut buffer) => handle_datagram(&server, &buffer[..length], peer, &mut notes, &stale),
        }
    }
}

fn handle_datagram(server: &Server, datagram: &[u8], peer: SocketAddr, logged: &mut NoteLog, stale: &Arc<StaleCount>) {
    // A span for each datagram would cost more than decoding it, so each line names the peer itself.
    let Some((block, notes)) = decode(server, datagram) else {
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
fn decode(server: &Server, datagram: &[u8]) -> Option<(Block, Vec<String>)> {
    let mut access = server.access_control.access(None);
    let mut reports = Block::default();
    let mut parser = InputParser::new(&server.ingest, Delivery::Message);
    let is_readable = parser.push(datagram).is_ok();
    parser.finish();
    while is_readable && let Ok(Some(inputs)) = parser.next() {
        for input in inputs {
            match input {
                ParsedInput::Request { body, .. } if body["op"] == "auth" => {
                    access = server.access_control.access(body["token"].as_str())
                }
                _ if access.check_report().is_err() => return None,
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
    let notes = if access == Access::Full { parser.take_notes() } else { Vec::new() };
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
