//! Small requests that are each awaited, to a server and to Redis, from the same client.

use super::server::{ChildProcess, Server, median};
use anyhow::{Context, ensure};
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

const FULL_FLEET: f64 = 500_000.0;
const VEHICLES_PER_FENCE: u32 = 50;
const CONNECTIONS: u64 = 32;
const TRIALS: u64 = 3;
const FULL_TRIAL: Duration = Duration::from_secs(1);
/// Redis has no search for the nearest without a radius. At the full scale, about 150 vehicles lie within this.
const SEARCH_METRES: u32 = 500;
const BATCH: usize = 500;

#[derive(Clone, Copy, PartialEq)]
enum Interface {
    Socket,
    Http,
    Redis,
}

#[derive(Clone, Copy)]
enum Job {
    LookUp,
    Nearest,
    Report,
    Batch,
}

/// A vehicle's id, and a place in a square of about 50 km.
fn draw(random: &mut fastrand::Rng, vehicle: u32) -> (String, f64, f64) {
    let mut degrees = |from: i32, span: i32| f64::from(random.i32(from..from + span)) / 1e6;
    (format!("van-{vehicle}"), degrees(13_000_000, 740_000), degrees(52_000_000, 450_000))
}

fn http(method_and_path: &str, body: &str) -> String {
    format!("{method_and_path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// `words` has spaces between them.
fn redis(words: &str) -> String {
    let parts: Vec<String> = words.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{}", parts.len(), parts.concat())
}

impl Interface {
    fn reports(self, reports: impl Iterator<Item = (String, f64, f64)>) -> String {
        if self == Interface::Redis {
            return redis(
                &reports
                    .fold("GEOADD fleet".into(), |words: String, (id, lon, lat)| words + &format!(" {lon} {lat} {id}")),
            );
        }
        let lines: String =
            reports.map(|(id, lon, lat)| format!("{{\"id\":\"{id}\",\"lon\":{lon},\"lat\":{lat}}}\n")).collect();
        if self == Interface::Http { http("POST /v1/records", &lines) } else { lines + "{\"op\":\"sync\"}\n" }
    }

    fn request(self, job: Job, random: &mut fastrand::Rng, fleet: u32) -> String {
        let mut any = || {
            let vehicle = random.u32(..fleet);
            draw(random, vehicle)
        };
        let (id, lon, lat) = any();
        let search = format!(r#""center":[{lon},{lat}],"radius":{SEARCH_METRES},"k":5}}"#);
        match (job, self) {
            (Job::LookUp, Interface::Socket) => format!("{{\"op\":\"get\",\"id\":\"{id}\"}}\n"),
            (Job::LookUp, Interface::Http) => http(&format!("GET /v1/objects/{id}"), ""),
            (Job::LookUp, Interface::Redis) => redis(&format!("GEOPOS fleet {id}")),
            (Job::Nearest, Interface::Socket) => format!("{{\"op\":\"search\",{search}\n"),
            (Job::Nearest, Interface::Http) => http("POST /v1/search", &format!("{{{search}")),
            (Job::Nearest, Interface::Redis) => {
                redis(&format!("GEOSEARCH fleet FROMLONLAT {lon} {lat} BYRADIUS {SEARCH_METRES} m ASC COUNT 5"))
            }
            (Job::Report, _) => self.reports([(id, lon, lat)].into_iter()),
            (Job::Batch, _) => self.reports(std::iter::repeat_with(any).take(BATCH)),
        }
    }
}

struct Connection {
    interface: Interface,
    stream: BufReader<tokio::net::TcpStream>,
    line: String,
}

impl Connection {
    async fn open(interface: Interface, address: &str) -> anyhow::Result<Connection> {
        let stream = tokio::net::TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Connection { interface, stream: BufReader::new(stream), line: String::new() })
    }

    async fn read_line(&mut self) -> anyhow::Result<&str> {
        self.line.clear();
        ensure!(self.stream.read_line(&mut self.line).await? > 0, "the server has closed the connection");
        Ok(self.line.trim_end())
    }

    /// Fails unless the request has succeeded.
    async fn ask(&mut self, request: &str) -> anyhow::Result<()> {
        self.stream.write_all(request.as_bytes()).await?;
        match self.interface {
            Interface::Socket => {
                let reply = self.read_line().await?;
                ensure!(!reply.contains("\"error\"") && !reply.contains("\"missing\""), "{reply}");
            }
            Interface::Http => {
                let status = self.read_line().await?;
                ensure!(status.contains(" 200 "), "{status}");
                let mut length = 0;
                while let Some((name, value)) = self.read_line().await?.split_once(": ") {
                    length = if name == "content-length" { value.parse()? } else { length };
                }
                self.stream.read_exact(&mut vec![0; length]).await?;
            }
            Interface::Redis => {
                // An array says how many values follow, and a string has a line of its own.
                let mut lines = 1;
                while lines > 0 {
                    let line = self.read_line().await?;
                    ensure!(!line.starts_with('-'), "Redis says {line}");
                    lines += line.strip_prefix('*').map_or(Ok(u32::from(line.starts_with('$'))), str::parse)?;
                    lines -= 1;
                }
            }
        }
        Ok(())
    }
}

/// Gives the requests a second.
async fn time_job(
    interface: Interface,
    address: &str,
    job: Job,
    fleet: u32,
    trial: u64,
    length: Duration,
) -> anyhow::Result<f64> {
    let mut clients = Vec::new();
    for number in 0..CONNECTIONS {
        // They are made beforehand, so that the client takes little of the CPU.
        let mut random = fastrand::Rng::with_seed(trial * CONNECTIONS + number);
        let count = if matches!(job, Job::Batch) { 32 } else { 2048 };
        let requests: Vec<String> = (0..count).map(|_| interface.request(job, &mut random, fleet)).collect();
        clients.push((Connection::open(interface, address).await?, requests));
    }
    let started = Instant::now();
    let ask_in_turn = async |(mut connection, requests): (Connection, Vec<String>)| {
        let mut answered = 0;
        while answered == 0 || started.elapsed() < length {
            connection.ask(&requests[answered % requests.len()]).await?;
            answered += 1;
        }
        anyhow::Ok(answered)
    };
    let answered = futures_util::future::try_join_all(clients.into_iter().map(ask_in_turn)).await?;
    Ok(answered.iter().sum::<usize>() as f64 / started.elapsed().as_secs_f64())
}

/// It listens on loopback, and stores nothing.
fn start_redis() -> anyhow::Result<(ChildProcess, String)> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()]);
    let mut process = ChildProcess(command.stdout(Stdio::null()).spawn().context("cannot start redis-server")?);
    while TcpStream::connect(address).is_err() {
        ensure!(process.0.try_wait()?.is_none(), "redis-server has ended");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok((process, address.to_string()))
}

/// Only rangewatch has fences, so it does more for each report than Redis does.
pub(crate) fn race(scale: f64, out: &mut impl Write) -> anyhow::Result<()> {
    let ((_redis, redis_address), server) = (start_redis()?, Server::start(None, [""; 0])?);
    let (fleet, mut random) = ((FULL_FLEET * scale).ceil() as u32, fastrand::Rng::with_seed(u64::MAX));
    let fence = |(id, lon, lat)| {
        format!("{}\n", serde_json::json!({"op": "query", "id": id, "center": [lon, lat], "radius": 100}))
    };
    server.ask(
        "POST /v1/records",
        &(0..fleet.div_ceil(VEHICLES_PER_FENCE)).map(|n| fence(draw(&mut random, n))).collect::<String>(),
    )?;
    let places: Vec<_> = (0..fleet).map(|vehicle| draw(&mut random, vehicle)).collect();
    let sides = [
        (Interface::Redis, redis_address.as_str()),
        (Interface::Socket, server.address("tcp")),
        (Interface::Http, server.address("http")),
    ];

    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        for (interface, address) in &sides[..2] {
            let mut connection = Connection::open(*interface, address).await?;
            for batch in places.chunks(BATCH) {
                connection.ask(&interface.reports(batch.iter().cloned())).await?;
            }
        }
        writeln!(out, "| Request | Redis, a second | Socket, times that | HTTP |\n| --- | ---: | ---: | ---: |")?;
        let batch = format!("{BATCH} reports");
        for (name, job) in [
            ("An object by its id", Job::LookUp),
            ("The five nearest", Job::Nearest),
            ("A report", Job::Report),
            (&batch, Job::Batch),
        ] {
            let mut rates: [Vec<f64>; 3] = Default::default();
            for trial in 0..TRIALS {
                for ((interface, address), rates) in sides.into_iter().zip(&mut rates) {
                    rates.push(
                        time_job(interface, address, job, fleet, trial, FULL_TRIAL.mul_f64(scale.min(1.0))).await?,
                    );
                }
            }
            let [redis, socket, http] = rates.map(median);
            writeln!(out, "| {name} | {redis:.0} | {:.2} | {:.2} |", socket / redis, http / redis)?;
        }
        Ok(())
    })
}
