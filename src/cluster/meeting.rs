//! Connects every process to every other, before timely takes the connections over.
//!
//! Timely's own meeting trusts whoever connects, and never notices that a peer has gone while it waits for the rest.
//! Such a process then fails at once, and under supervisors they can go on knocking each other down for ever. Here a
//! broken connection is made again, and a process starts only when all others have said that they have met everyone.

use anyhow::Context;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};
use std::{mem, thread};

/// A caller sends this, the number of processes, and its own index.
const GREETING: &[u8; 14] = b"rangewatch:1\r\n";
/// Both ends then send this byte over and over, until they send the other once. All that follows is timely's.
const WAITING: u8 = b'.';
const READY: u8 = b'!';

const POLL_INTERVAL: Duration = Duration::from_millis(25);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a connection may be silent. Before that it is given the time for all the calls that its peer may make.
const SILENCE: Duration = Duration::from_secs(10);
/// The most callers that have yet to greet.
const MOST_STRANGERS: usize = 128;

struct Link {
    socket: TcpStream,
    last_heard: Instant,
    has_spoken: bool,
    is_peer_ready: bool,
}

impl Link {
    fn new(socket: TcpStream) -> io::Result<Link> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        Ok(Link { socket, last_heard: Instant::now(), has_spoken: false, is_peer_ready: false })
    }

    /// Reads what the peer has said, and fails if it has gone. Once both are ready it reads no further.
    fn listen(&mut self, is_ready: bool, patience: Duration) -> io::Result<()> {
        let mut byte = [0];
        while !(is_ready && self.is_peer_ready) {
            match self.socket.read(&mut byte) {
                Ok(1) if !self.is_peer_ready && [WAITING, READY].contains(&byte[0]) => {
                    self.last_heard = Instant::now();
                    self.has_spoken = true;
                    self.is_peer_ready = byte[0] == READY;
                }
                Ok(_) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                // A peer that is ready says no more. If it has gone, writing to it shows that.
                Err(_) if !self.is_peer_ready && self.last_heard.elapsed() > patience => {
                    return Err(ErrorKind::TimedOut.into());
                }
                Err(_) => break,
            }
        }
        Ok(())
    }
}

struct Meeting<'a> {
    addresses: &'a [String],
    index: usize,
    listener: TcpListener,
    strangers: Vec<Link>,
    /// By the index of the peer. The later of two processes calls the earlier.
    links: Vec<Option<Link>>,
    /// Whether it has told all others that it is ready.
    is_ready: bool,
}

/// Gives a connection for each process but this one. It waits for as long as that takes.
pub(super) fn meet(addresses: &[String], index: usize) -> anyhow::Result<Vec<Option<TcpStream>>> {
    let own = &addresses[index];
    let listener = TcpListener::bind(own).with_context(|| format!("cannot listen on {own}"))?;
    listener.set_nonblocking(true)?;
    let links = addresses.iter().map(|_| None).collect();
    let mut meeting = Meeting { addresses, index, listener, strangers: Vec::new(), links, is_ready: false };
    let mut last_report = Instant::now();
    loop {
        meeting.call_earlier();
        meeting.admit_later();
        meeting.exchange_words();
        if meeting.is_ready && meeting.peers().all(|(_, link)| link.is_some_and(|link| link.is_peer_ready)) {
            return Ok(meeting.links.into_iter().map(|link| link.map(|link| link.socket)).collect());
        }
        if last_report.elapsed() > SILENCE {
            last_report = Instant::now();
            let missing: Vec<usize> =
                meeting.peers().filter(|(_, link)| link.is_none()).map(|(peer, _)| peer).collect();
            if !missing.is_empty() {
                tracing::warn!("process {index} is still waiting for the processes {missing:?}");
            }
        }
        thread::sleep(POLL_INTERVAL);
    }
}

impl Meeting<'_> {
    fn peers(&self) -> impl Iterator<Item = (usize, Option<&Link>)> {
        self.links.iter().map(Option::as_ref).enumerate().filter(|(peer, _)| *peer != self.index)
    }

    fn call_earlier(&mut self) {
        for peer in 0..self.index {
            if self.links[peer].is_none() {
                self.links[peer] = self.call(peer).ok();
            }
        }
    }

    /// The name is resolved each time, since it may appear only once its process runs.
    fn call(&self, peer: usize) -> io::Result<Link> {
        let mut addresses = self.addresses[peer].to_socket_addrs()?;
        let connected = addresses.find_map(|address| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).ok());
        let mut socket = connected.ok_or(ErrorKind::NotConnected)?;
        socket.write_all(&[&GREETING[..], &[self.links.len() as u8, self.index as u8]].concat())?;
        Link::new(socket)
    }

    fn admit_later(&mut self) {
        while let Ok((socket, _)) = self.listener.accept() {
            if self.strangers.len() == MOST_STRANGERS {
                self.strangers.remove(0);
            }
            self.strangers.extend(Link::new(socket));
        }
        for mut stranger in mem::take(&mut self.strangers) {
            let mut said = [0; GREETING.len() + 2];
            let is_unfinished = match stranger.socket.peek(&mut said) {
                Ok(length) => (1..said.len()).contains(&length),
                Err(error) => error.kind() == ErrorKind::WouldBlock,
            };
            let [.., count, peer] = said.map(usize::from);
            if is_unfinished {
                self.strangers.extend((stranger.last_heard.elapsed() < SILENCE).then_some(stranger));
            } else if !said.starts_with(GREETING) || stranger.socket.read_exact(&mut said).is_err() {
                tracing::debug!("a connection to the exchange address is not from a process of this release");
            } else if count != self.links.len() || !(self.index + 1..count).contains(&peer) {
                tracing::warn!("a process that calls itself {peer} of {count} has another config file");
            } else {
                if self.is_ready {
                    self.start_over();
                }
                self.links[peer] = Some(stranger);
            }
        }
    }

    fn exchange_words(&mut self) {
        let (is_ready, patience) = (self.is_ready, SILENCE + CONNECT_TIMEOUT * self.links.len() as u32);
        let mut has_lost_one = false;
        for slot in &mut self.links {
            let is_broken = |link: &mut Link| {
                link.listen(is_ready, patience).is_err() || !is_ready && link.socket.write_all(&[WAITING]).is_err()
            };
            has_lost_one |= slot.take_if(is_broken).is_some();
        }
        if is_ready && has_lost_one {
            self.start_over();
        } else if !is_ready && self.peers().all(|(_, link)| link.is_some_and(|link| link.has_spoken)) {
            self.is_ready = true;
            if self.links.iter_mut().flatten().any(|link| link.socket.write_all(&[READY]).is_err()) {
                self.start_over();
            }
        }
    }

    /// Having said that it is ready, it can take that back only by hanging up on all.
    fn start_over(&mut self) {
        self.is_ready = false;
        self.links.fill_with(|| None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_and_a_peer_that_dies_while_they_meet_do_no_harm() {
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = listeners.map(|listener| listener.local_addr().unwrap().to_string());
        let call = || loop {
            match TcpStream::connect(&addresses[0]) {
                Ok(socket) => return socket,
                Err(_) => thread::sleep(POLL_INTERVAL),
            }
        };
        thread::scope(|scope| {
            let addresses = &addresses;
            let start = |index| scope.spawn(move || meet(addresses, index).unwrap());
            let first = start(0);
            drop(call());
            call().write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
            let _silent = call();
            let mut doomed = call();
            doomed.write_all(&[&GREETING[..], &[3, 1, WAITING]].concat()).unwrap();
            doomed.read_exact(&mut [0]).unwrap();
            drop(doomed);

            let mut all = [first, start(1), start(2)].map(|process| process.join().unwrap());
            for (one, other) in [(0, 1), (0, 2), (1, 2), (1, 0), (2, 0), (2, 1)] {
                all[one][other].as_mut().unwrap().write_all(&[one as u8]).unwrap();
                let (socket, mut heard) = (all[other][one].as_mut().unwrap(), [9]);
                socket.set_nonblocking(false).unwrap();
                socket.read_exact(&mut heard).unwrap();
                assert_eq!(heard, [one as u8]);
            }
        });
    }
}
