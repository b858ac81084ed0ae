//! Reports in datagrams. A sender cannot be made to wait or told anything, so what is dropped is counted.

use super::Server;
use super::access::Access;
use super::feed::{Feed, Piece};
use crate::model::Block;
use crate::telemetry::{REJECTED, UDP_DROPPED};
use std::{io, net::SocketAddr, sync::Arc, time::Duration, time::Instant};
use tokio::net::UdpSocket;

pub(super) async fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address).await?;
    // Room for a burst. The system may grant less.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20);
    Ok(socket)
}

pub(super) async fn receive(server: Arc<Server>, socket: UdpSocket) {
    let (mut buffer, mut second, mut counted) = (vec![0; 1 << 16], tokio::time::interval(Duration::from_secs(1)), 0);
    loop {
        tokio::select! {
            () = server.draining.cancelled() => return,
            _ = second.tick() => {
                let dropped = dropped_by_kernel(&socket).unwrap_or(counted);
                UDP_DROPPED.add_to("kernel", dropped.saturating_sub(std::mem::replace(&mut counted, dropped)));
            }
            Ok(length) = socket.recv(&mut buffer) => match decode(&server, &buffer[..length]) {
                None => UDP_DROPPED.add_to("token", 1),
                Some(block) if block.is_empty() => {}
                Some(block) => UDP_DROPPED.add_to("overload", (!server.core.try_submit(vec![block], Instant::now())).into()),
            },
        }
    }
}

/// The positions and removals of a datagram; `None` if it lacks the token that it needs.
fn decode(server: &Server, datagram: &[u8]) -> Option<Block> {
    let (mut feed, mut access, mut reports) = (Feed::new(&server.intake), server.gate.access(None), Block::default());
    let is_readable = feed.push(datagram).is_ok();
    feed.finish();
    while is_readable && let Ok(Some(pieces)) = feed.next() {
        for piece in pieces {
            match piece {
                Piece::Request { body, .. } if body["op"] == "auth" => {
                    access = server.gate.access(body["token"].as_str())
                }
                _ if access != Access::Full => return None,
                Piece::Records(block) => {
                    // Anyone can forge a datagram's sender, so it may not change the queries.
                    REJECTED.add_to("query", block.controls().len() as u64);
                    (0..block.len())
                        .filter(|&row| !block.rows()[row].id.is_empty())
                        .for_each(|row| reports.push_copy(&block, row));
                }
                Piece::Request { .. } => REJECTED.add_to("syntax", 1),
                Piece::Reject { .. } => {}
            }
        }
    }
    Some(reports)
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
