//! Real brokers on loopback, which keep their data through a restart.

use super::binary::Folder;
use super::server::{Process, eventually};
use async_nats::jetstream;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

pub fn is_root() -> bool {
    Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n")
}

/// It lies below the ports that the system gives to outgoing connections, so it stays free during a restart.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let next = || 10_000 + (std::process::id() % 200) as u16 * 100 + TAKEN.fetch_add(1, Ordering::Relaxed);
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

pub struct Broker {
    pub port: u16,
    command: Command,
    process: Option<Process>,
    pub folder: Folder,
}

impl Broker {
    pub fn nats() -> Broker {
        Broker::nats_with("")
    }

    /// The flags are split at spaces.
    pub fn nats_with(flags: &str) -> Broker {
        let (port, mut command) = (free_port(), Command::new("nats-server"));
        command.args(["-js", "-a", "127.0.0.1", "-sd", ".", "-p", &port.to_string()]).args(flags.split_whitespace());
        Broker::start(port, command, Folder::new())
    }

    /// It has room for all that a test sends, and keeps it through a restart. `more` is added to its configuration.
    pub fn mosquitto(more: &str) -> Broker {
        Broker::stock_mosquitto(&format!("persistence true\nmax_queued_messages 100000\n{more}"))
    }

    pub fn stock_mosquitto(more: &str) -> Broker {
        let (port, mut command) = (free_port(), Command::new("mosquitto"));
        let user = if is_root() { "user root" } else { "" };
        let config = format!("{user}\nallow_anonymous true\nlistener {port} 127.0.0.1\n{more}");
        command.args(["-c", "mosquitto.conf"]);
        Broker::start(port, command, Folder::new().with("mosquitto.conf", config))
    }

    fn start(port: u16, mut command: Command, folder: Folder) -> Broker {
        command.current_dir(folder.path(".")).stdout(Stdio::null()).stderr(Stdio::null());
        let mut broker = Broker { port, command, process: None, folder };
        broker.resume();
        broker
    }

    pub fn stop(&mut self) {
        self.process.take().unwrap().terminate();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn resume(&mut self) {
        let program = self.command.get_program().to_owned();
        self.process = Some(Process(self.command.spawn().unwrap_or_else(|error| panic!("{program:?}: {error}"))));
        eventually("the broker listens", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    pub fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.process.as_ref().unwrap().0.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }

    pub fn restart(&mut self) {
        self.stop();
        self.resume();
    }
}

/// Runs some work with a client of a NATS server.
pub fn with_nats<T>(broker: &Broker, work: impl AsyncFnOnce(jetstream::Context) -> T) -> T {
    let connected = async { jetstream::new(async_nats::connect(format!("127.0.0.1:{}", broker.port)).await.unwrap()) };
    tokio::runtime::Runtime::new().unwrap().block_on(async { work(connected.await).await })
}
