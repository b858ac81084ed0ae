//! A server process, and plain clients for it.

use super::binary::Folder;
use super::check::{Positions, compare};
use super::{event::Event, scenario::Scenario, shapes::axes};
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Read, Write};
use std::{net::TcpStream, process::Child, process::Command, thread, time::Duration};

pub const ANY_PORTS: &str = "--tcp 127.0.0.1:0 --http 127.0.0.1:0";
/// Steps and the clock then depend on the records alone.
pub const REPLAY: &str = "--space plane --clock event --linger off";
/// What the tests of tenants have in their `--token-file`.
pub const OPERATOR: &str = "the token of the operator";
const PATIENCE: Duration = Duration::from_secs(60);

pub fn zone() -> Json {
    json!({"op": "query", "id": "zone", "rect": [0, 0, 10, 10]})
}

pub fn report(id: impl ToString, t: u64, x: u64) -> Json {
    json!({"id": id.to_string(), "t": t, "x": x, "y": 5})
}

/// The n-th report of a stream in which every one enters or leaves [`zone`].
pub fn crossing(n: u64) -> Json {
    report(n % 101, n, 5 + n / 101 % 2 * 20)
}

/// Waits for something that another process does.
#[track_caller]
pub fn eventually(what: &str, mut is_done: impl FnMut() -> bool) {
    let mut tries = (0..PATIENCE.as_millis() / 50).inspect(|_| thread::sleep(Duration::from_millis(50)));
    assert!(tries.any(|_| is_done()), "never happened: {what}");
}

#[track_caller]
pub fn assert_events(scenario: &Scenario, events: &[Json], positions: Positions) {
    assert!(events.iter().zip(1..).all(|(event, seq)| event["seq"] == seq), "seq has gaps or repeats");
    let events: Vec<Event> =
        events.iter().map(|event| Event::from_json(&without(event, "seq"), axes(scenario.space))).collect();
    compare(&scenario.records, &scenario.outcome, &events, positions)
        .unwrap_or_else(|fault| panic!("{scenario}: {fault}"));
}

pub fn without(event: &Json, key: &str) -> Json {
    event
        .as_object()
        .unwrap()
        .iter()
        .filter(|(name, _)| *name != key)
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The body of a reply, whatever its status. `None` if nothing listens.
pub fn fetch(address: &str, path: &str) -> Option<String> {
    let (mut stream, mut reply) = (TcpStream::connect(address).ok()?, String::new());
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n")
        .and_then(|()| stream.read_to_string(&mut reply))
        .ok()?;
    Some(reply.split_once("\r\n\r\n")?.1.into())
}

/// `name` includes its labels.
pub fn metric_in(text: &str, name: &str) -> f64 {
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("rangewatch_{name} ")));
    value.unwrap_or_else(|| panic!("no metric {name}")).parse().unwrap()
}

/// Dropping it is `kill -9`.
pub struct Process(pub Child);

impl Process {
    /// Gives the exit code and stderr.
    pub fn wait(&mut self) -> (Option<i32>, String) {
        eventually("the process ends", || self.0.try_wait().unwrap().is_some());
        (self.0.wait().unwrap().code(), std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap())
    }

    /// `name` is such as `HUP`.
    pub fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }

    /// Sends SIGTERM, and gives the exit code.
    pub fn terminate(&mut self) -> Option<i32> {
        self.signal("TERM");
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Server {
    pub process: Process,
    pub stdout: BufReader<std::process::ChildStdout>,
    ready: Json,
    /// Reads stderr until the process ends.
    log: thread::JoinHandle<String>,
}

impl Server {
    pub fn start(folder: &Folder, flags: &str) -> Server {
        Server::adopt(folder.spawn(&format!("serve {ANY_PORTS} {flags}")))
    }

    pub fn adopt(mut child: Child) -> Server {
        let (mut stdout, mut stderr, mut line) =
            (BufReader::new(child.stdout.take().unwrap()), child.stderr.take().unwrap(), String::new());
        let log = thread::spawn(move || std::io::read_to_string(&mut stderr).unwrap());
        stdout.read_line(&mut line).unwrap();
        let Ok(ready) = serde_json::from_str(&line) else { panic!("it did not start: {}", log.join().unwrap()) };
        Server { process: Process(child), stdout, ready, log }
    }

    pub fn address(&self, name: &str) -> &str {
        self.ready[name].as_str().unwrap()
    }

    pub fn socket(&self, name: &str) -> TcpStream {
        let stream = TcpStream::connect(self.address(name)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
        stream
    }

    pub fn connect(&self) -> Client {
        Client(BufReader::new(self.socket("tcp")))
    }

    pub fn login(&self, token: &str) -> Client {
        self.connect().send([json!({"op": "auth", "token": token})])
    }

    pub fn ask_as(&self, token: &str, head: &str, body: &str) -> (u16, Json) {
        self.ask(&format!("{head}|Authorization: Bearer {token}"), body)
    }

    /// Makes a tenant, and gives a token that may write there.
    pub fn add_tenant(&self, name: &str, limits: Json) -> String {
        let (status, reply) = self.ask_as(OPERATOR, &format!("PUT /v1/tenants/{name}"), &limits.to_string());
        assert_eq!(status, 200, "{reply}");
        let issued = self.ask_as(OPERATOR, &format!("POST /v1/tenants/{name}/tokens"), r#"{"role": "write"}"#).1;
        issued["token"].as_str().unwrap().into()
    }

    /// All events after a `seq`, up to another.
    pub fn events(&self, after: u64, last: u64) -> Vec<Json> {
        let mut client = self.connect().send([json!({"op": "subscribe", "after": after})]);
        assert_eq!(client.read()["event"], "live");
        client.take(last - after)
    }

    /// `head` is the method, the path and any headers, with `|` between lines. HTTP/1.0 spares decoding chunks.
    pub fn open(&self, head: &str, body: impl AsRef<[u8]>) -> (u16, BufReader<TcpStream>) {
        let (request, headers) = head
            .split_once('|')
            .map_or((head, String::new()), |(first, rest)| (first, rest.replace('|', "\r\n") + "\r\n"));
        let host =
            if headers.contains("Host:") { String::new() } else { format!("Host: {}\r\n", self.address("http")) };
        let mut stream = BufReader::new(self.socket("http"));
        let text = format!("{request} HTTP/1.0\r\n{host}{headers}Content-Length: {}\r\n\r\n", body.as_ref().len());
        stream.get_mut().write_all(&[text.as_bytes(), body.as_ref()].concat()).unwrap();
        let head: Vec<String> = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        (head[0][9..12].parse().unwrap(), stream)
    }

    /// A body that is not JSON comes as a string.
    pub fn ask(&self, head: &str, body: &str) -> (u16, Json) {
        let (status, stream) = self.open(head, body);
        let text = std::io::read_to_string(stream).unwrap();
        (status, serde_json::from_str(&text).unwrap_or(text.into()))
    }

    #[track_caller]
    pub fn ok(&self, head: &str, body: &str) -> Json {
        let (status, reply) = self.ask(head, body);
        assert_eq!(status, 200, "{head}: {reply}");
        reply
    }

    pub fn metric(&self, name: &str) -> f64 {
        metric_in(self.ok("GET /metrics", "").as_str().unwrap(), name)
    }

    /// Sends SIGTERM, and gives the exit code.
    pub fn terminate(mut self) -> Option<i32> {
        self.process.terminate()
    }

    /// Stops it cleanly, and gives all that it wrote on stderr.
    pub fn into_log(mut self) -> String {
        assert_eq!(self.process.terminate(), Some(0));
        self.log.join().unwrap()
    }
}

pub struct Client<S = TcpStream>(pub BufReader<S>);

impl<S: Read + Write> Client<S> {
    pub fn try_send(&mut self, records: impl IntoIterator<Item = Json>) -> std::io::Result<()> {
        self.0
            .get_mut()
            .write_all(records.into_iter().map(|record| format!("{record}\n")).collect::<String>().as_bytes())
    }

    pub fn send(mut self, records: impl IntoIterator<Item = Json>) -> Self {
        self.try_send(records).unwrap();
        self
    }

    /// `None` once the connection has ended.
    pub fn try_read(&mut self) -> Option<Json> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok().and_then(|_| serde_json::from_str(&line).ok())
    }

    pub fn read(&mut self) -> Json {
        self.try_read().expect("the connection has ended")
    }

    pub fn take(&mut self, count: u64) -> Vec<Json> {
        (0..count).map(|_| self.read()).collect()
    }

    /// What comes before the next message of a kind, and that message.
    pub fn until(&mut self, kind: &str) -> (Vec<Json>, Json) {
        let mut before = Vec::new();
        loop {
            match self.read() {
                last if last["event"] == kind => return (before, last),
                other => before.push(other),
            }
        }
    }

    /// Sends records, and gives the messages of the errors that come before they are acknowledged.
    pub fn errors_of(&mut self, records: impl IntoIterator<Item = Json>) -> Vec<String> {
        self.try_send(records.into_iter().chain([json!({"op": "sync"})])).unwrap();
        self.until("synced").0.iter().map(|error| error["message"].as_str().unwrap().into()).collect()
    }

    /// Sends records that must all be taken, and gives the `seq` after them.
    pub fn sync(&mut self, records: impl IntoIterator<Item = Json>) -> u64 {
        self.try_send(records.into_iter().chain([json!({"op": "sync"})])).unwrap();
        let reply = self.read();
        assert_eq!(reply["event"], "synced", "{reply}");
        reply["seq"].as_u64().unwrap()
    }

    /// Gives the snapshot, and the mark after it.
    pub fn subscribe(&mut self, request: Json) -> (Vec<Json>, Json) {
        self.try_send([request
            .as_object()
            .unwrap()
            .clone()
            .into_iter()
            .chain([("op".into(), "subscribe".into())])
            .collect()])
            .unwrap();
        self.until("live")
    }
}
