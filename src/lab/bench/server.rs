//! A server in a process of its own, for the benchmarks that time one from outside.

use anyhow::{Context, ensure};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::{ffi::OsStr, net::TcpStream, path::Path, time::Instant};

pub(super) const VEHICLES: usize = 10_000;
pub(super) const START: u64 = 1_700_000_000;
pub(super) const DAY: u64 = 86_400;
/// In millionths of a degree: the side of the region, how far a vehicle strays from its depot, and its longest move.
const REGION: i32 = 2_000_000;
const RANGE: i32 = 50_000;
const MOVE: i32 = 3000;

/// It is killed when it is dropped.
pub(super) struct ChildProcess(pub Child);

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) struct Server {
    pub process: ChildProcess,
    addresses: serde_json::Value,
}

impl Server {
    /// Returns once it is ready.
    pub fn start(data: Option<&Path>, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> anyhow::Result<Server> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--tcp", "0", "--http", "0", "--clock", "event", "--log-level", "warn"]).args(flags);
        if let Some(data) = data {
            command.arg("--data").arg(data);
        }
        let mut process = ChildProcess(command.stdout(Stdio::piped()).spawn()?);
        let mut ready = String::new();
        BufReader::new(process.0.stdout.take().expect("it is piped")).read_line(&mut ready)?;
        Ok(Server { process, addresses: ready.parse().context("the server has not started")? })
    }

    pub fn address(&self, name: &str) -> &str {
        self.addresses[name].as_str().unwrap_or_default()
    }

    pub fn connect(&self, name: &str) -> std::io::Result<TcpStream> {
        TcpStream::connect(self.address(name))
    }

    /// Gives the body of the reply.
    pub fn ask(&self, request: &str, body: &str) -> anyhow::Result<String> {
        let (mut stream, mut reply) = (self.connect("http")?, String::new());
        stream.write_all(format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
        stream.read_to_string(&mut reply)?;
        ensure!(reply.starts_with("HTTP/1.0 200"), "{request}: {reply}");
        Ok(reply.split_once("\r\n\r\n").unwrap_or_default().1.into())
    }

    /// Adds a thousand zones, and has every vehicle report so many times in a week. Gives the reports a second.
    pub fn fill(&self, rounds: u64) -> anyhow::Result<f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        let degrees = |[x, y]: [i32; 2]| [f64::from(x + 10_000_000) / 1e6, f64::from(y + 50_000_000) / 1e6];
        let depots: Vec<[i32; 2]> = (0..VEHICLES).map(|_| [rng.i32(0..REGION), rng.i32(0..REGION)]).collect();
        let zone = |(number, depot)| {
            format!("{}\n", serde_json::json!({"op": "query", "id": number, "center": degrees(depot), "radius": 500}))
        };
        self.ask("POST /v1/records", &(0..1000).zip(depots.iter().copied()).map(zone).collect::<String>())?;

        let ids: Vec<String> = (0..VEHICLES).map(|number| format!("van-{number}")).collect();
        let (mut places, mut bytes) = (depots.clone(), Vec::new());
        let (mut stream, started) = (self.connect("tcp")?, Instant::now());
        for round in 0..rounds {
            bytes.clear();
            for ((id, place), depot) in ids.iter().zip(&mut places).zip(&depots) {
                *place = [0, 1]
                    .map(|axis| (place[axis] + rng.i32(-MOVE..=MOVE)).clamp(depot[axis] - RANGE, depot[axis] + RANGE));
                let [x, y] = degrees(*place);
                rmp_serde::encode::write(&mut bytes, &(id, START + round * 7 * DAY / rounds, x, y))?;
            }
            stream.write_all(&bytes)?;
        }
        stream.write_all(&rmp_serde::to_vec(&serde_json::json!({"op": "sync"}))?)?;
        let reply: serde_json::Value = rmp_serde::from_read(stream)?;
        ensure!(reply["event"] == "synced", "{reply}");
        Ok((rounds * VEHICLES as u64) as f64 / started.elapsed().as_secs_f64())
    }
}

pub(super) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
