//! The rate at which a server reads a topic's backlog, beside the rate at which it takes the same reports over TCP.

use super::server::{ChildProcess, Server, median};
use crate::brokers::Backoff;
use crate::brokers::kafka::{KafkaLogin, KafkaTopic, OutgoingMessage, Produced, partition_of};
use anyhow::{Context, bail, ensure};
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, path::Path};

const VEHICLES: u32 = 10_000;
const ZONES: usize = 1000;
const START: u32 = 1_700_000_000;
/// In millionths of a degree: the side of the region, and a vehicle's longest move.
const REGION: i32 = 2_000_000;
const MOVE: i32 = 3000;
/// The reports that are written at once, to all partitions together.
const PRODUCED_AT_ONCE: usize = 4000;
/// Only the last report is here, in a zone of its own, so its event shows that all are on disk.
const FINISH: [f64; 2] = [20.0, 40.0];
const PATIENCE: Duration = Duration::from_secs(120);

/// The broker that librdkafka has for tests. It listens on loopback for as long as `kcat` waits for input.
pub(crate) struct MockBroker {
    pub url: String,
    _process: ChildProcess,
}

impl MockBroker {
    pub fn start() -> anyhow::Result<MockBroker> {
        let mut command = Command::new("kcat");
        command.args(["-b", "127.0.0.1:1", "-X", "test.mock.num.brokers=1", "-P", "-t", "unused"]);
        let spawned = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let (mut process, mut notice) = (ChildProcess(spawned.context("install kcat, or give --url")?), String::new());
        BufReader::new(process.0.stderr.as_mut().expect("it is piped")).read_line(&mut notice)?;
        let address = notice.split_whitespace().last().filter(|address| address.starts_with("127.0.0.1:"));
        Ok(MockBroker { url: format!("kafka://{}", address.context("kcat has no mock broker")?), _process: process })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    OwnKeys,
    IdFromKey,
    OtherKeys,
}

struct Report {
    id: String,
    t: u32,
    at: [f64; 2],
}

impl Report {
    /// Over TCP there is no key, so a report always has its id there.
    fn json(&self, form: Form, is_message: bool) -> String {
        let Report { id, t, at: [lon, lat] } = self;
        match form {
            Form::IdFromKey if is_message => format!(r#"{{"t":{t},"lon":{lon},"lat":{lat}}}"#),
            Form::OwnKeys | Form::IdFromKey => format!(r#"{{"id":"{id}","t":{t},"lon":{lon},"lat":{lat}}}"#),
            Form::OtherKeys => format!(r#"{{"vehicle":"{id}","timestamp":{t},"lng":{lon},"lat":{lat}}}"#),
        }
    }
}

/// Gives the zones as lines, and the reports, in which each vehicle comes once a second.
fn workload(count: u32) -> (String, Vec<Report>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let degrees = |[x, y]: [i32; 2]| [f64::from(x + 10_000_000) / 1e6, f64::from(y + 50_000_000) / 1e6];
    let mut places: Vec<[i32; 2]> = (0..VEHICLES).map(|_| [rng.i32(0..REGION), rng.i32(0..REGION)]).collect();
    let zone = |id: String, center| format!("{}\n", json!({"op": "query", "id": id, "center": center, "radius": 500}));
    let mut zones = zone("finish".into(), FINISH);
    zones.extend(places[..ZONES].iter().enumerate().map(|(number, &place)| zone(number.to_string(), degrees(place))));
    let mut reports = Vec::new();
    for number in 0..count - 1 {
        let place = &mut places[(number % VEHICLES) as usize];
        *place = place.map(|axis| axis + rng.i32(-MOVE..=MOVE));
        let (id, t) = (format!("van-{}", number % VEHICLES), START + number / VEHICLES);
        reports.push(Report { id, t, at: degrees(*place) });
    }
    reports.push(Report { id: "last".into(), t: START + count / VEHICLES + 1, at: FINISH });
    (zones, reports)
}

/// Writes each report as a message of its own, keyed by its id. Gives the number of partitions.
async fn fill(login: &KafkaLogin, reports: &[Report], form: Form) -> anyhow::Result<usize> {
    // A topic that has just been made has no leaders for a moment.
    let mut backoff = Backoff::default();
    let mut topic = loop {
        match KafkaTopic::connect(login).await {
            Err(_) if backoff.failures < 5 => backoff.wait().await,
            connected => break connected?,
        }
    };
    for reports in reports.chunks(PRODUCED_AT_ONCE) {
        let (mut batches, mut outcomes) = (std::collections::BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for report in reports {
            let message = OutgoingMessage { key: report.id.clone().into(), value: report.json(form, true).into() };
            batches.entry(partition_of(&message.key, topic.partitions())).or_default().push(message);
        }
        topic.produce(batches, &mut outcomes).await?;
        ensure!(outcomes.iter().all(|(_, outcome)| *outcome == Produced::Stored), "the broker finds a batch too large");
    }
    Ok(topic.partitions())
}

/// Starts a server on a new folder, and sends it `text`. Gives the seconds from when it is ready until the last report
/// is on disk, and the number of events.
fn time_server(folder: &Path, config: &str, text: &str) -> anyhow::Result<(f64, u64)> {
    let (data, file) = (tempfile::tempdir_in(folder)?, folder.join("config.toml"));
    fs::write(&file, format!("queries = ['zones.ndjson']\nlinger = 'off'\n{config}"))?;
    let server = Server::start(Some(data.path()), ["--config".as_ref(), file.as_os_str()])?;
    let (started, mut subscriber) = (Instant::now(), server.connect("tcp")?);
    writeln!(subscriber, "{}", json!({"op": "subscribe", "after": 0, "queries": ["finish"]}))?;
    subscriber.set_read_timeout(Some(PATIENCE))?;
    server.connect("tcp")?.write_all(text.as_bytes())?;
    for line in BufReader::new(subscriber).lines() {
        let event: Json = line.context("the last report has not come")?.parse()?;
        if event["event"] == "enter" {
            return Ok((started.elapsed().as_secs_f64(), event["seq"].as_u64().unwrap_or_default()));
        }
    }
    bail!("the server has ended")
}

pub(crate) fn compare(url: &str, count: u32, trials: u32, out: &mut impl Write) -> anyhow::Result<()> {
    let (folder, (zones, reports)) = (tempfile::tempdir()?, workload(count));
    fs::write(folder.path().join("zones.ndjson"), zones)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    writeln!(
        out,
        "| Messages | Partitions | Reports a second over TCP | From Kafka | Share |\n|{}",
        " --- |".repeat(5)
    )?;
    for (name, form) in
        [("Own keys", Form::OwnKeys), ("The id from the key", Form::IdFromKey), ("Other keys", Form::OtherKeys)]
    {
        let topic = format!("rangewatch-bench-{:08x}", fastrand::u32(..));
        let partitions = runtime.block_on(fill(&KafkaLogin::anonymous(url, &topic), &reports, form))?;
        let (url, id_from_key) = (toml::Value::from(url), form == Form::IdFromKey);
        let connector = format!(
            "[connectors.bench]\nkind = 'kafka-in'\nurl = {url}\ntopic = '{topic}'\nid_from_key = {id_from_key}"
        );
        let text: String = reports.iter().map(|report| report.json(form, false) + "\n").collect();

        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..trials {
            let (over_tcp, expected) = time_server(folder.path(), "", &text)?;
            let (from_kafka, events) = time_server(folder.path(), &connector, "")?;
            ensure!(
                events == expected,
                "Kafka gives {events} events and TCP {expected}; does the broker keep all reports?"
            );
            rates[0].push(f64::from(count) / over_tcp);
            rates[1].push(f64::from(count) / from_kafka);
        }
        let [tcp, kafka] = rates.map(median);
        writeln!(out, "| {name} | {partitions} | {tcp:.0} | {kafka:.0} | {:.2} |", kafka / tcp)?;
    }
    Ok(())
}
