//! `rangewatch cluster`, as processes on loopback around a real NATS server.

#![cfg(feature = "cli")]

use crate::common::binary::{Folder, Run};
use crate::common::brokers::{Broker, free_port, with_nats};
use crate::common::recipe::Recipe;
use crate::common::server::{Process, eventually, fetch, metric_in};
use crate::common::{self, scenario::Scenario, seeds};
use std::collections::BTreeMap;
use std::io::Write;

/// Each query's events, as they were written.
type Story = BTreeMap<String, Vec<String>>;

fn story(run: Run) -> Story {
    let mut story = Story::new();
    for (event, line) in run.lines().iter().zip(run.stdout.lines()) {
        story.entry(event["query"].as_str().unwrap().into()).or_default().push(line.into());
    }
    story
}

struct Cluster {
    folder: Folder,
    /// The config file without its processes.
    head: String,
    processes: Vec<(Process, String)>,
    expected: Story,
}

impl Cluster {
    fn new(broker: &Broker, name: &str, scenario: &Scenario, settings: &str) -> Cluster {
        let flags = scenario.flags();
        let setting = |flag: &String| match flag[2..].split_once('=').unwrap() {
            (name, "false") => format!("{} = false\n", name.replace('-', "_")),
            (name, value) => format!("{name} = '{value}'\n"),
        };
        let of_scenario: String = flags.iter().map(setting).collect();
        let head = format!("name = '{name}'\n{of_scenario}{settings}\nnats.url = 'nats://127.0.0.1:{}'\n", broker.port);
        let folder = Folder::new().with("input.ndjson", scenario.ndjson());
        let expected = story(folder.run(&format!("run input.ndjson {}", flags.join(" "))).exits(0));
        assert!(expected.values().flatten().count() > 100, "{scenario}");
        let mut cluster = Cluster { folder, head, processes: Vec::new(), expected };
        cluster.configure(1);
        cluster
    }

    /// Gives the HTTP addresses.
    fn configure(&mut self, count: usize) -> Vec<String> {
        let addresses: Vec<[String; 2]> =
            (0..count).map(|_| [(); 2].map(|()| format!("127.0.0.1:{}", free_port()))).collect();
        let tables: String = addresses
            .iter()
            .map(|[exchange, http]| format!("[[process]]\nexchange = '{exchange}'\nhttp = '{http}'\n"))
            .collect();
        std::fs::write(self.folder.path("cluster.toml"), self.head.clone() + &tables).unwrap();
        addresses.into_iter().map(|[_, http]| http).collect()
    }

    fn start(&mut self, count: usize) {
        let addresses = self.configure(count);
        let spawn = |index| Process(self.folder.spawn(&format!("cluster --config cluster.toml --index {index}")));
        self.processes = (0..count).map(spawn).zip(addresses).collect();
        for (process, http) in &mut self.processes {
            eventually("it is healthy", || {
                assert!(process.0.try_wait().unwrap().is_none(), "{}", process.wait().1);
                fetch(http, "/healthz").is_some_and(|reply| reply.contains("\"ok\""))
            });
        }
    }

    fn metric(&self, index: usize, name: &str) -> f64 {
        metric_in(&fetch(&self.processes[index].1, "/metrics").expect("the process has ended"), name)
    }

    /// Gives the last message's place in the stream.
    fn feed(&self, input: &str) -> f64 {
        last_message(self.folder.pipe("feed --config cluster.toml - --linger off --max-message 600", input))
    }

    fn await_message(&self, sequence: f64) {
        eventually("the events are published", || self.metric(0, "cluster_sequence") >= sequence);
    }

    #[track_caller]
    fn assert_complete(&self) {
        let found = story(self.folder.run("tail --config cluster.toml").exits(0));
        for query in self.expected.keys().chain(found.keys()) {
            let [found, expected] =
                [&found, &self.expected].map(|story| story.get(query).map_or(&[][..], Vec::as_slice));
            let same = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
            assert_eq!(found.get(same), expected.get(same), "event {same} of {query:?}, with\n{}", self.head);
        }
    }

    /// SIGTERM to any one stops them all.
    fn stop(&mut self) {
        assert_eq!(self.processes.last_mut().unwrap().0.terminate(), Some(0));
        self.processes.drain(..).for_each(|(mut process, _)| assert_eq!(process.wait().0, Some(0)));
    }

    /// The others must say why they stop.
    fn kill(&mut self, index: usize) {
        drop(self.processes.remove(index));
        for (mut process, _) in self.processes.drain(..) {
            let (code, said) = process.wait();
            assert!(
                code == Some(1)
                    && said.contains("another process of the cluster is gone")
                    && !said.contains("panicked"),
                "{said}"
            );
        }
    }
}

fn last_message(feed: Run) -> f64 {
    feed.exits(0).stderr.trim().rsplit(' ').next().unwrap().parse().unwrap()
}

fn scenario(seed: u64) -> Scenario {
    Scenario::generate(&Recipe::everything().size(60, 24, 3000), seed).with_extras()
}

/// The input in pieces that end with steps.
fn pieces(scenario: &Scenario, count: usize) -> Vec<String> {
    let steps = &scenario.outcome.steps;
    let lines = |steps: &[common::oracle::Step]| {
        steps.iter().flat_map(|step| &step.records).map(|&index| format!("{}\n", scenario.records[index])).collect()
    };
    steps.chunks(steps.len().div_ceil(count)).map(lines).collect()
}

#[test]
#[ignore = "needs nats-server"]
fn any_number_of_processes_gives_the_events_of_run() {
    let broker = Broker::nats();
    for seed in seeds(2) {
        let scenario = scenario(seed);
        for (count, settings) in
            [(1, ""), (2, ""), (3, ""), (2, ["workers = 2", "pipeline = 'naive'"][seed as usize % 2])]
        {
            let name = format!("c{seed}-{count}-{}", settings.len());
            let mut cluster =
                Cluster::new(&broker, &name, &scenario, &format!("checkpoint_every = '50ms'\n{settings}"));
            cluster.start(count);
            cluster.await_message(cluster.feed(&scenario.ndjson()));
            cluster.assert_complete();
            for name in ["cluster_decoded_bytes_total", "reports_total"] {
                let each: Vec<f64> = (0..count).map(|index| cluster.metric(index, name)).collect();
                assert!(
                    each.iter().all(|share| *share > 0.3 * each.iter().sum::<f64>() / count as f64),
                    "{name}: {each:?}"
                );
            }
            cluster.stop();
        }
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_killed_process_and_another_number_of_them_lose_and_double_nothing() {
    for seed in seeds(2) {
        let (broker, scenario) = (Broker::nats(), scenario(seed + 10));
        let (mut cluster, pieces) =
            (Cluster::new(&broker, "c", &scenario, "checkpoint_every = '100ms'"), pieces(&scenario, 6));
        for (pieces, (count, victim)) in pieces.chunks(2).zip([(2, 1), (3, 0), (2, 0)]) {
            cluster.start(count);
            cluster.await_message(cluster.feed(&pieces[0]));
            eventually("there is a checkpoint", || cluster.metric(0, "checkpoints_total{outcome=\"written\"}") > 0.0);
            let (before, mut feeder) = (
                cluster.metric(0, "cluster_sequence"),
                cluster.folder.spawn("feed --config cluster.toml - --linger off --max-message 100"),
            );
            feeder.stdin.take().unwrap().write_all(pieces[1].as_bytes()).unwrap();
            cluster.await_message(before + 1.0);
            cluster.kill(victim);
            last_message(Run::wait_for(feeder));
        }
        cluster.start(3);
        cluster.await_message(cluster.feed("{\"op\":\"remove\",\"id\":\"nobody\"}"));
        cluster.assert_complete();
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_replay_of_everything_publishes_nothing_twice_and_a_stop_spares_it() {
    let (broker, scenario) = (Broker::nats(), scenario(20));
    let (mut cluster, pieces) =
        (Cluster::new(&broker, "c", &scenario, "checkpoint_every = '1h'"), pieces(&scenario, 3));
    cluster.start(2);
    cluster.await_message(cluster.feed(&pieces[0]));
    cluster.kill(1);
    cluster.start(3);
    let last = cluster.feed(&pieces[1]);
    cluster.await_message(last);
    cluster.stop();
    cluster.start(2);
    assert_eq!([cluster.metric(0, "cluster_sequence"), cluster.metric(0, "cluster_decoded_bytes_total")], [last, 0.0]);
    cluster.await_message(cluster.feed(&pieces[2]));
    cluster.assert_complete();
    cluster.stop();

    cluster.head = format!("max_ahead = '1h'\n{}", cluster.head);
    cluster.configure(1);
    cluster.folder.run("cluster --config cluster.toml --index 0").exits(1).says(&["began with", "max_ahead 600s"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_restart_of_nats_is_waited_out() {
    let (mut broker, scenario) = (Broker::nats(), scenario(30));
    let mut cluster = Cluster::new(&broker, "c", &scenario, "checkpoint_every = '100ms'");
    cluster.start(2);
    let mut feeder = cluster.folder.spawn("feed --config cluster.toml - --linger off --max-message 100");
    let (mut stdin, pieces) = (feeder.stdin.take().unwrap(), pieces(&scenario, 2));
    stdin.write_all(pieces[0].as_bytes()).unwrap();
    cluster.await_message(1.0);
    broker.stop();
    eventually("the outage shows", || fetch(&cluster.processes[1].1, "/healthz").unwrap().contains("NATS"));
    broker.resume();
    stdin.write_all(pieces[1].as_bytes()).unwrap();
    drop(stdin);
    cluster.await_message(last_message(Run::wait_for(feeder)));
    cluster.assert_complete();
    cluster.stop();
}

#[test]
#[ignore = "needs nats-server"]
fn the_benchmark_runs_and_counts_what_is_exchanged() {
    let broker = Broker::nats();
    let command = format!("bench cluster --nats 127.0.0.1:{} --processes 1,2 --objects 2000 --queries 5", broker.port);
    let table = Folder::new().run(&command).exits(0).stdout;
    let exchanged: Vec<u32> = table.lines().filter_map(|row| row.split('|').nth(4)?.trim().parse().ok()).collect();
    // Half of the reports go to the other process, once each, since the fences are tested where the objects live.
    assert!(matches!(exchanged[..], [0, 10..30]), "{table}");
}

#[test]
fn the_log_is_set_up_by_the_config_and_by_flags() {
    let config = include_str!("../config/cluster.toml").replacen("log_format = \"text\"", "log_format = \"json\"", 1);
    let folder = Folder::new().with("c.toml", config);
    let json = folder.run("cluster --config c.toml --index 2").exits(2).stderr;
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["level"], "error");
    folder.run("cluster --config c.toml --index 2 --log-format text").exits(2).says(&["Z ERROR --index"]);
}

#[test]
#[ignore = "needs nats-server"]
fn the_password_of_nats_is_not_logged_at_any_level() {
    let mut broker = Broker::nats();
    let mut cluster = Cluster::new(&broker, "quiet", &scenario(1), "log_level = 'trace'");
    cluster.head = cluster.head.replace("nats://", "nats://me:hunter2@");
    cluster.start(1);
    broker.restart();
    cluster.await_message(cluster.feed(&scenario(1).ndjson()));
    let (process, _) = &mut cluster.processes[0];
    process.terminate();
    let (_, log) = process.wait();
    assert!(log.contains("INFO the cluster runs") && !log.contains("hunter2"), "{log}");
}

#[test]
fn a_faulty_config_is_refused_by_name() {
    let example = include_str!("../config/cluster.toml");
    let refusal = |from: &str, to: &str, index: u8| {
        Folder::new()
            .with("c.toml", example.replacen(from, to, 1))
            .run(&format!("cluster --config c.toml --index {index}"))
    };
    refusal("", "", 2).exits(2).says(&["--index", "2 processes"]);
    refusal("\"dis\"", "\"spqi\"", 0).exits(1).says(&["c.toml", "spqi cannot run on a cluster"]);
    refusal("workers = 1", "workers = 40", 0).exits(1).says(&["1 to 64"]);
    refusal("url =", "uri =", 0).exits(1).says(&["uri", "\"url\""]);
    refusal("7461", "7460", 0).exits(1).says(&["two processes"]);
    refusal("\"30s\"", "\"soon\"", 0).exits(1).says(&["checkpoint_every", "soon"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_process_that_is_restarted_while_they_meet_knocks_no_other_down() {
    let (broker, scenario) = (Broker::nats(), scenario(0));
    let mut cluster = Cluster::new(&broker, "meeting", &scenario, "");
    let addresses = cluster.configure(3);
    let spawn = |index| Process(cluster.folder.spawn(&format!("cluster --config cluster.toml --index {index}")));
    let (first, doomed) = (spawn(0), spawn(1));
    let config = std::fs::read_to_string(cluster.folder.path("cluster.toml")).unwrap();
    for exchange in config.split("exchange = '").skip(1).take(2).map(|rest| rest.split('\'').next().unwrap()) {
        eventually("a stranger can connect", || std::net::TcpStream::connect(exchange).is_ok());
    }
    std::thread::sleep(std::time::Duration::from_millis(200));
    drop(doomed);
    let processes = [first, spawn(2), spawn(1)];
    cluster.processes = processes.into_iter().zip([0, 2, 1].map(|index| addresses[index].clone())).collect();
    eventually("they run", || {
        addresses.iter().all(|http| fetch(http, "/healthz").is_some_and(|reply| reply.contains("\"ok\"")))
    });
    cluster.await_message(cluster.feed(&scenario.ndjson()));
    cluster.assert_complete();
    cluster.stop();
}

#[test]
#[ignore = "needs nats-server"]
fn a_cluster_that_cannot_publish_says_so_and_goes_on_when_it_can() {
    use async_nats::jetstream::stream::{Config, DiscardPolicy};
    let (broker, scenario) = (Broker::nats(), scenario(0));
    let (name, subjects) = ("full-events".to_owned(), vec!["full.events.>".to_owned()]);
    let config = Config { name, subjects, max_messages: 1, discard: DiscardPolicy::New, ..Default::default() };
    with_nats(&broker, async |nats| drop(nats.create_stream(config.clone()).await.unwrap()));
    let mut cluster = Cluster::new(&broker, "full", &scenario, "");
    cluster.start(1);
    let last = cluster.feed(&scenario.ndjson());
    let health = || fetch(&cluster.processes[0].1, "/healthz").unwrap();
    eventually("it shows", || health().contains("no progress") && cluster.metric(0, "cluster_stalled_seconds") >= 10.0);
    with_nats(&broker, async |nats| drop(nats.update_stream(Config { max_messages: -1, ..config }).await.unwrap()));
    cluster.await_message(last);
    eventually("it is healthy again", || health().contains("\"ok\""));
    cluster.assert_complete();
}

#[test]
#[ignore = "needs nats-server"]
fn feed_waits_for_a_nats_that_is_just_starting() {
    let mut broker = Broker::nats();
    let cluster = Cluster::new(&broker, "late", &scenario(0), "");
    broker.stop();
    let feed = cluster.folder.spawn("feed --config cluster.toml input.ndjson");
    std::thread::sleep(std::time::Duration::from_millis(500));
    broker.resume();
    assert!(last_message(Run::wait_for(feed)) >= 1.0);
}
