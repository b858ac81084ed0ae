//! Three servers and three NATS servers, of which seeded faults kill, freeze and cut off one after another.
//!
//! One client tells a scenario step by step, and its events are held to the oracle. Another for each server writes to that
//! all the time, as a tenant of its own, so that two leaders would both be heard. A subscriber on each notes what it sees.

use super::link::Link;
use super::{LOG, is_leading};
use crate::common::binary::Folder;
use crate::common::brokers::{Broker, free_port, with_nats};
use crate::common::check::Positions;
use crate::common::recipe::Recipe;
use crate::common::rules::{is_usable, op, time};
use crate::common::scenario::Scenario;
use crate::common::seeds;
use crate::common::server::{Client, OPERATOR, Server, assert_events, eventually};
use serde_json::{Value as Json, json};
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{fs, thread, time::Duration, time::Instant};

/// For each seed.
const TAKEOVERS: usize = 25;
const PATIENCE: Duration = Duration::from_secs(60);

fn pause(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}

#[derive(Clone, Copy)]
struct Ports {
    tcp: u16,
    http: u16,
}

impl Ports {
    /// It waits for replies without a limit, since a frozen server may yet apply what it was sent.
    fn login(self, token: &str) -> Option<Client> {
        let mut client = Client(BufReader::new(TcpStream::connect(("127.0.0.1", self.tcp)).ok()?));
        client.0.get_ref().set_nodelay(true).ok()?;
        client.try_send([json!({"op": "auth", "token": token})]).ok().map(|()| client)
    }

    /// The number of the scenario's steps that are applied. It rides in a query that matches nothing.
    fn steps_done(self) -> Option<usize> {
        let (mut stream, mut reply) = (TcpStream::connect(("127.0.0.1", self.http)).ok()?, String::new());
        write!(stream, "GET /v1/queries/~ HTTP/1.0\r\nAuthorization: Bearer {OPERATOR}\r\n\r\n").ok()?;
        stream.read_to_string(&mut reply).ok()?;
        let query: Json = serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()?;
        Some(query["meta"]["done"].as_u64()? as usize)
    }
}

fn mark(done: usize, t: &Json) -> Json {
    json!({"op": "query", "id": "~", "t": t, "everywhere": true, "where": {"~": true}, "meta": {"done": done}})
}

/// The `seq` after some records, if they were acknowledged.
fn try_sync(client: &mut Client, records: impl IntoIterator<Item = Json>) -> Option<u64> {
    client.try_send(records.into_iter().chain([json!({"op": "sync"})])).ok()?;
    client.try_read().filter(|reply| reply["event"] == "synced")?["seq"].as_u64()
}

struct Rig {
    folder: Folder,
    brokers: Vec<Broker>,
    /// To each NATS server from the others, and from each server to each NATS server.
    routes: Vec<Link>,
    links: Vec<Vec<Link>>,
    ports: [Ports; 3],
    flags: String,
    servers: [Option<Server>; 3],
}

impl Rig {
    fn new(scenario: &Scenario) -> Rig {
        let route_ports = [(); 3].map(|()| free_port());
        let routes: Vec<Link> = route_ports.map(Link::to).into();
        let mut brokers = Vec::new();
        for (index, port) in route_ports.into_iter().enumerate() {
            let others =
                (0..3).filter(|&other| other != index).map(|other| format!("nats://127.0.0.1:{}", routes[other].port));
            brokers.push(Broker::nats_with(&format!(
                "--name n{index} --cluster_name c --cluster nats://127.0.0.1:{port} --cluster_advertise 127.0.0.1:{} \
                --no_advertise --routes {}",
                routes[index].port,
                others.collect::<Vec<_>>().join(",")
            )));
        }
        Rig {
            folder: Folder::new().with("tokens", OPERATOR),
            links: (0..3).map(|_| brokers.iter().map(|broker| Link::to(broker.port)).collect()).collect(),
            brokers,
            routes,
            ports: [(); 3].map(|()| Ports { tcp: free_port(), http: free_port() }),
            flags: scenario.flags().join(" "),
            servers: Default::default(),
        }
    }

    fn start(&mut self, index: usize) {
        let urls: Vec<String> =
            self.links[index].iter().map(|link| format!("nats://127.0.0.1:{}", link.port)).collect();
        let Ports { tcp, http } = self.ports[index];
        self.servers[index] = Some(Server::adopt(self.folder.spawn(&format!(
            "serve --tcp {tcp} --http {http} --data {index} --replicate {} --lease 700ms --clock event --linger off \
            --token-file tokens --checkpoint-after 4KB --workers {} {}",
            urls.join(","),
            index + 1,
            self.flags
        ))));
    }

    fn server(&self, index: usize) -> &Server {
        self.servers[index].as_ref().unwrap()
    }

    fn await_leader(&self, among: impl Fn(usize) -> bool) -> usize {
        let (started, candidates) = (Instant::now(), Vec::from_iter((0..3).filter(|&index| among(index))));
        while started.elapsed() < PATIENCE {
            if let Some(&leader) = candidates.iter().find(|&&index| is_leading(self.server(index).address("http"))) {
                return leader;
            }
            pause(50);
        }
        let refusal = |&index: &usize| self.server(index).ask_as(OPERATOR, "DELETE /v1/objects/nobody", "").1;
        panic!("no server leads: {}", Json::from_iter(candidates.iter().map(refusal)))
    }

    /// Strikes a server until another has taken over.
    fn strike_leader(&mut self, leader: usize, random: &mut fastrand::Rng) {
        let fault = random.u8(..6);
        println!("server {leader}: fault {fault}");
        match fault {
            0 | 1 => self.servers[leader] = None,
            2 => drop(self.servers[leader].take().unwrap().terminate()),
            3 | 4 => self.server(leader).process.signal("STOP"),
            _ => self.links[leader].iter().for_each(|link| link.set_cut(true)),
        }
        self.await_leader(|index| index != leader);
        pause(random.u64(..100));
        if fault == 0 {
            fs::remove_dir_all(self.folder.path(&leader.to_string())).unwrap();
        }
        match fault {
            0..=2 => self.start(leader),
            3 | 4 => self.server(leader).process.signal("CONT"),
            _ => self.links[leader].iter().for_each(|link| link.set_cut(false)),
        }
    }

    /// Three NATS servers outlast one fault, so the next must not come before all have caught up.
    fn await_whole_broker(&self) {
        eventually("all copies of the log are current", || {
            let cluster = with_nats(&self.brokers[0], async |nats| {
                nats.get_stream(LOG).await.ok()?.cached_info().cluster.clone()
            });
            cluster.is_some_and(|cluster| cluster.replicas.iter().filter(|peer| peer.current).count() == 2)
        });
    }

    fn strike_broker(&mut self, index: usize, fault: u8, is_over: bool) {
        println!("NATS {index}: fault {fault}, over: {is_over}");
        match fault {
            0 if is_over => self.brokers[index].resume(),
            0 => self.brokers[index].kill(),
            1 => self.brokers[index].signal(if is_over { "CONT" } else { "STOP" }),
            _ => {
                self.routes[index].set_cut(!is_over);
                self.links.iter().for_each(|links| links[index].set_cut(!is_over));
            }
        }
    }
}

/// Sends each step until it is known to be applied, but no step past `allowed`.
fn tell(steps: &[&[Json]], ports: [Ports; 3], allowed: &AtomicUsize, is_over: &AtomicBool) {
    let mut acknowledged = 0;
    for server in ports.into_iter().cycle() {
        if acknowledged == steps.len() || is_over.load(Ordering::SeqCst) {
            return;
        }
        pause(10);
        let Some(mut client) = server.login(OPERATOR) else { continue };
        // Once this is acknowledged, the fate of all that was sent before is settled.
        let barrier = try_sync(&mut client, [json!({"op": "cancel", "id": "~nothing"})]);
        let Some(mut done) = barrier.and_then(|_| server.steps_done()) else { continue };
        assert!(done >= acknowledged, "{acknowledged} steps were acknowledged, and {done} are left");
        acknowledged = done;
        while done < steps.len() && !is_over.load(Ordering::SeqCst) {
            if done >= allowed.load(Ordering::SeqCst) {
                pause(2);
                continue;
            }
            let step = steps[done].iter().cloned().chain([mark(done + 1, &steps[done][0]["t"])]);
            if try_sync(&mut client, step).is_none() {
                break;
            }
            done += 1;
            acknowledged = done;
        }
    }
}

/// Each object enters a query once, so each report that is acknowledged has an event. Gives them with their `seq`.
fn probe(server: Ports, token: &str, is_over: &AtomicBool) -> Vec<(String, u64)> {
    let (mut acknowledged, mut client) = (Vec::new(), None);
    for id in (0..).map(|n| format!("{}-{n}", server.tcp)).take_while(|_| !is_over.load(Ordering::SeqCst)) {
        pause(25);
        client = client.or_else(|| server.login(token));
        match client.as_mut().and_then(|client| try_sync(client, [json!({"id": id, "x": 1, "y": 1})])) {
            Some(seq) => acknowledged.push((id, seq)),
            None => client = None,
        }
    }
    acknowledged
}

fn watch(server: Ports, token: &str, is_over: &AtomicBool) -> Vec<Json> {
    let mut seen: Vec<Json> = Vec::new();
    while !is_over.load(Ordering::SeqCst) {
        pause(25);
        let Some(mut client) = server.login(token) else { continue };
        let after = seen.last().map_or(json!(0), |event| event["seq"].clone());
        let _ = client.try_send([json!({"op": "subscribe", "after": after})]);
        let _ = client.0.get_ref().set_read_timeout(Some(Duration::from_secs(1)));
        let messages = std::iter::from_fn(|| client.try_read()).take_while(|message| message["event"] != "gap");
        seen.extend(messages.filter(|message| message["event"] == "enter"));
    }
    seen
}

/// Ends the clients also when the test fails.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let scenario = Scenario::generate(&Recipe::everything().size(30, 10, 2000), seed);
    // A step must have a time, for its mark to join it.
    let has_room_for_mark =
        |record: &&Json| time(&record["t"]).is_some() && op(record) != "tick" && is_usable(scenario.space, record);
    let scenario =
        scenario.with_records(scenario.records.iter().filter(has_room_for_mark).cloned().collect()).without_doubts();
    let steps: Vec<&[Json]> = scenario.records.chunk_by(|a, b| time(&a["t"]) == time(&b["t"])).collect();
    assert!(steps.len() > TAKEOVERS && scenario.outcome.facts().count() > TAKEOVERS, "seed {seed} tells too little");

    let mut rig = Rig::new(&scenario);
    (0..3).for_each(|index| rig.start(index));
    let leader = rig.server(rig.await_leader(|_| true));
    let token = leader.add_tenant("probes", json!({}));
    leader.login(OPERATOR).sync([mark(0, &Json::Null)]);
    leader.login(&token).sync([json!({"op": "query", "id": "all", "everywhere": true})]);

    let (ports, allowed, is_over) = (rig.ports, AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let (mut rig, _end) = (rig, EndOnDrop(&is_over));
        let teller = scope.spawn(|| tell(&steps, ports, &allowed, &is_over));
        let (token, is_over) = (&token, &is_over);
        let probes = ports.map(|server| scope.spawn(move || probe(server, token, is_over)));
        let watchers = ports.map(|server| scope.spawn(move || watch(server, token, is_over)));
        for takeover in 1..=TAKEOVERS {
            let broker_fault = (random.u8(..5) == 0).then(|| (random.usize(..3), random.u8(..3)));
            if broker_fault.is_some() {
                rig.await_whole_broker();
            }
            let leader = rig.await_leader(|_| true);
            pause(random.u64(..200));
            allowed.store(steps.len() * takeover / TAKEOVERS, Ordering::SeqCst);
            pause(random.u64(..30));
            broker_fault.inspect(|&(index, fault)| rig.strike_broker(index, fault, false));
            rig.strike_leader(leader, &mut random);
            broker_fault.inspect(|&(index, fault)| rig.strike_broker(index, fault, true));
        }
        teller.join().unwrap();
        is_over.store(true, Ordering::SeqCst);
        let acknowledged: Vec<(String, u64)> = probes.into_iter().flat_map(|probe| probe.join().unwrap()).collect();
        let seen: Vec<Json> = watchers.into_iter().flat_map(|watcher| watcher.join().unwrap()).collect();

        let [told, probed] = [OPERATOR, token].map(|token| same_events_of_all(&rig, token));
        assert_events(&scenario, &told, Positions::Checked);
        assert!(acknowledged.len() > TAKEOVERS && seen.len() > TAKEOVERS, "seed {seed}: hardly anything got through");
        for (id, seq) in &acknowledged {
            assert!(
                probed[..*seq as usize].iter().rev().any(|event| event["object"] == **id),
                "seed {seed}: {id} is lost"
            );
        }
        for event in seen {
            assert_eq!(event, probed[event["seq"].as_u64().unwrap() as usize - 1], "seed {seed}");
        }
        println!("seed {seed}: {} steps with {} events, and {} probes", steps.len(), told.len(), acknowledged.len());
    });
}

fn same_events_of_all(rig: &Rig, token: &str) -> Vec<Json> {
    let mut last = None;
    eventually("a server takes writes", || {
        let barrier = |server: &Ports| try_sync(&mut server.login(token)?, [json!({"op": "cancel", "id": "~nothing"})]);
        last = rig.ports.iter().find_map(barrier);
        last.is_some()
    });
    let [first, second, third] = rig.ports.map(|server| {
        let mut events = Vec::new();
        eventually("the server has all events", || {
            let Some(mut client) = server.login(token) else { return false };
            if try_sync(&mut client, []) == last && client.try_send([json!({"op": "subscribe", "after": 0})]).is_ok() {
                events = std::iter::from_fn(|| client.try_read()).take(1 + last.unwrap() as usize).skip(1).collect();
            }
            Some(events.len() as u64) == last
        });
        events
    });
    assert!(first == second && second == third, "the servers tell different stories");
    first
}

#[test]
#[ignore = "needs nats-server, and takes minutes"]
fn no_fault_loses_or_doubles_what_was_acknowledged() {
    seeds(1).for_each(run);
}
