//! The manual's Kafka recipe, against the mock broker that is part of `kcat`'s library, librdkafka.

use crate::common::binary::Folder;
use crate::common::server::Process;
use serde_json::{Value as Json, json};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// A shell in a process group of its own, so that dropping it ends every command of its pipe.
struct Pipe(Child);

impl Drop for Pipe {
    fn drop(&mut self) {
        let _ = Command::new("sh").args(["-c", &format!("kill -KILL -{}", self.0.id())]).status();
        let _ = self.0.wait();
    }
}

struct MockKafka {
    address: String,
    _process: Process,
}

impl MockKafka {
    fn start() -> MockKafka {
        // The broker listens on loopback, in place of the one that `-b` names, while this producer waits for input.
        let mut command = Command::new("kcat");
        command.args(["-b", "127.0.0.1:1", "-X", "test.mock.num.brokers=1", "-P", "-t", "unused"]);
        let mut process = Process(command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("kcat starts"));
        let mut notice = String::new();
        BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut notice).unwrap();
        let address = notice.split_whitespace().last().unwrap_or_default().to_owned();
        assert!(address.starts_with("127.0.0.1:"), "{notice}");
        MockKafka { address, _process: process }
    }

    /// Runs `kcat` to its end, and gives what it printed.
    fn kcat(&self, flags: &str, input: &str) -> String {
        let mut command = Command::new("kcat");
        command.args(["-b", &self.address]).args(flags.split(' '));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "kcat {flags}");
        String::from_utf8(output.stdout).unwrap()
    }
}

#[test]
#[ignore = "needs kcat"]
fn the_recipe_passes_on_each_event_without_waiting_for_more() {
    let section = include_str!("../../docs/recipes.md").split_once("## Kafka").unwrap().1;
    let recipe = section.split("```").nth(1).unwrap().strip_prefix("sh\n").unwrap();
    let kafka = MockKafka::start();
    // The mock makes a topic when it is asked about one.
    for topic in ["positions", "events"] {
        kafka.kcat(&format!("-L -t {topic}"), "");
    }
    let folder = Folder::new().with("sites.csv", "name,lat,lon,radius\ndepot,52.52,13.4,100\n");
    let script = format!("rangewatch() {{ \"$BINARY\" \"$@\"; }}\n{}", recipe.replace("broker:9092", &kafka.address));
    let mut shell = Command::new("sh");
    shell.args(["-c", &script]).env("BINARY", env!("CARGO_BIN_EXE_rangewatch")).current_dir(folder.path("."));
    let _pipe = Pipe(shell.process_group(0).spawn().unwrap());

    // The backslash has to come through the shell as it is.
    let id = "van\\1";
    let mut events: Vec<Json> = Vec::new();
    for (count, lon) in [(1, 13.4), (2, 13.5)] {
        // A new group reads only what comes after it has joined, so the report is repeated.
        let deadline = Instant::now() + Duration::from_secs(60);
        while events.len() < count {
            assert!(Instant::now() < deadline, "event {count} never reached its topic");
            kafka.kcat("-P -t positions -p 0", &format!("{}\n", json!({"id": id, "lon": lon, "lat": 52.52})));
            let lines = kafka.kcat("-C -t events -e -q", "");
            events = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        }
    }
    let event = |kind, lon| json!({"event": kind, "query": "depot", "object": id, "lon": lon, "lat": 52.52});
    assert_eq!(events, [event("enter", 13.4), event("exit", 13.5)]);
}
