//! Device pipelines over real connections.

use crate::common::binary::{Folder, Run};
use crate::common::recipe::{CHURN, FENCES, Feature, Feature::*, Pace, Recipe};
use crate::common::server::*;
use crate::common::{oracle::AnswerKey, scenario::Scenario, seeds};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

fn scenario(forms: &[Feature], seed: u64) -> Scenario {
    let plain = Scenario::generate(&Recipe::of(forms).with(CHURN).pace(Pace::Frames).speed_limit(), seed);
    let mut records = plain.records.clone();
    // Where clients keep their own answers, the server hears of them only if the query asks.
    records.iter_mut().filter(|record| record["op"] == "query").for_each(|query| query["report"] = true.into());
    Scenario { records, ..plain }
}

fn flags(pipeline: &str, scenario: &Scenario) -> String {
    format!("--pipeline {pipeline} --max-ahead off {}", scenario.flags().join(" "))
}

/// Events in an order of their own within each time, without their positions.
fn facts(events: Vec<Json>) -> Vec<String> {
    let fact =
        |event: Json| ["t", "event", "query", "focal", "object", "objects"].map(|key| event[key].to_string()).join(" ");
    let mut facts: Vec<String> = events.into_iter().map(fact).collect();
    facts.sort();
    facts
}

/// The answer to a replaced `follow` query needs word from its clients. That comes in a later step of the same time,
/// so the server may tell of an exit and an enter that cancel.
fn netted(facts: Vec<String>) -> Vec<String> {
    let mut sums = BTreeMap::<String, i32>::new();
    for fact in facts {
        *sums.entry(fact.replace("\"exit\"", "\"enter\"")).or_default() +=
            if fact.contains("\"exit\"") { -1 } else { 1 };
    }
    sums.into_iter().filter(|(_, sum)| *sum != 0).map(|(fact, sum)| format!("{sum} {fact}")).collect()
}

fn assert_same_as_in_process(pipeline: &str, forms: &[Feature]) {
    let mut count = 0;
    for seed in seeds(3) {
        let scenario = scenario(forms, seed);
        let (folder, flags) = (Folder::new().with("trace.ndjson", scenario.ndjson()), flags(pipeline, &scenario));
        let server = Server::start(&folder, &format!("--clock event {flags}"));
        folder.run(&format!("devices --connect {} trace.ndjson", server.address("devices"))).exits(0);
        let in_process = folder.run(&format!("run trace.ndjson {flags}")).exits(0).lines();
        count += in_process.len();
        let both = [server.events(0, server.connect().sync([])), in_process].map(facts);
        let [remote, local] = if forms.contains(&Follow) { both.map(netted) } else { both };
        assert_eq!(remote, local, "{scenario}");
        assert!(server.metric("uplink_messages_total{kind=\"hello\"}") > 10.0);
    }
    assert!(count > 30, "only {count} events");
}

#[test]
fn spqi_gives_the_same_events_over_sockets() {
    assert_same_as_in_process("spqi", FENCES);
}

#[test]
fn plu_gives_the_same_events_over_sockets() {
    assert_same_as_in_process("plu", FENCES);
}

#[test]
fn dibcsr_gives_the_same_events_over_sockets() {
    assert_same_as_in_process("dibcsr", &[Rect, Circle, Polygon, Nearest]);
}

#[test]
fn mcq_gives_the_same_events_over_sockets() {
    ["mcq-nmr", "mcq-mr", "rmd"].iter().for_each(|pipeline| assert_same_as_in_process(pipeline, &[Follow, Each]));
}

#[test]
fn clients_report_only_the_answers_that_ask_for_it() {
    let fixes = (1..4).flat_map(|t| [report("a", t, 0), report("b", t, t)]);
    let queries = [("told", true), ("private", false)]
        .map(|(id, report)| json!({"op": "query", "id": id, "follow": "a", "radius": 2, "report": report}));
    let folder = Folder::new()
        .with("trace.ndjson", queries.into_iter().chain(fixes).map(|record| format!("{record}\n")).collect::<String>());
    let server = Server::start(&folder, "--clock event --space plane --pipeline mcq-nmr");
    folder.run(&format!("devices --connect {} trace.ndjson", server.address("devices"))).exits(0);
    let events = server.events(0, server.connect().sync([]));
    assert!(events.len() == 2 && events.iter().all(|event| event["query"] == "told"), "{events:?}");
    assert_eq!(server.metric("uplink_messages_total{kind=\"answer\"}"), 2.0);
}

fn answers(server: &Server) -> BTreeMap<AnswerKey, Vec<String>> {
    let mut answers = BTreeMap::<AnswerKey, Vec<String>>::new();
    for event in server.connect().subscribe(json!({})).0 {
        let key = (event["query"].as_str().unwrap().into(), event["focal"].as_str().map(Into::into));
        let objects = event["objects"].as_array().cloned().unwrap_or(vec![event["object"].clone()]);
        answers.entry(key).or_default().extend(objects.iter().map(|object| object.as_str().unwrap().to_owned()));
    }
    answers
}

#[test]
fn devices_on_many_connections_resynchronise_after_the_server_is_killed() {
    for (pipeline, forms) in [("spqi", FENCES), ("plu", FENCES), ("dibcsr", FENCES), ("mcq-mr", &[Follow, Each])] {
        let plain = scenario(forms, 1);
        // Hundreds of empty steps keep the fleet busy until the server has been killed.
        let (before, after) = plain.records.split_at(plain.records.len() / 2);
        let pause = std::iter::repeat_n(
            json!({"op": "tick", "t": before.iter().rev().find_map(|record| record.get("t"))}),
            400,
        );
        let trace: String = before
            .iter()
            .cloned()
            .chain(pause)
            .chain(after.iter().cloned())
            .map(|record| format!("{record}\n"))
            .collect();
        let (folder, flags) = (
            Folder::new().with("trace.ndjson", trace),
            format!("--clock event --data data {}", flags(pipeline, &plain)),
        );
        let server = Server::start(&folder, &flags);
        let address = server.address("devices").to_owned();
        let fleet = folder.spawn(&format!("devices --connect {address} --connections 3 trace.ndjson"));
        eventually("there are events", || server.connect().sync([]) > 0);
        drop(server);
        let server = Server::start(&folder, &format!("{flags} --devices {address}"));
        Run::wait_for(fleet).exits(0).says(&["connecting again"]);
        let [mut found, mut wanted] = [answers(&server), plain.outcome.answers.clone()];
        [&mut found, &mut wanted].into_iter().flat_map(BTreeMap::values_mut).for_each(|members| members.sort());
        wanted.retain(|_, members| !members.is_empty());
        assert_eq!(found, wanted, "{pipeline}");
    }
}

#[test]
fn a_device_that_does_not_answer_stalls_nobody() {
    let folder = Folder::new()
        .with("early.ndjson", report("mute", 1, 3).to_string())
        .with("late.ndjson", (2..9).map(|t| format!("{}\n", report("live", t, 2))).collect::<String>());
    let server = Server::start(&folder, "--clock event --space plane --pipeline dibcsr --max-speed 5");
    server.ok("PUT /v1/queries/near", r#"{"center": [0, 5], "k": 2}"#);
    for trace in ["early", "late"] {
        folder.run(&format!("devices --connect {} {trace}.ndjson", server.address("devices"))).exits(0);
    }
    assert_eq!(server.ok("GET /v1/queries/near/result", "")["objects"], json!(["live", "mute"]));
}

#[path = "../../examples/gpx_device.rs"]
#[allow(dead_code)]
mod gpx_device;

const DIAMOND: &str = r#"{"op":"query","id":"yard","geometry":{"type":"Polygon","coordinates":[[[8.1,47],[8.2,47.1],[8.3,47],[8.2,46.9],[8.1,47]]]}}"#;

#[test]
fn the_example_device_reports_over_tls_with_its_own_token_and_keeps_its_outlines() {
    let point = |minute: u32| {
        let lon = 8.005 + f64::from(minute) / 100.0;
        format!(r#"<trkpt lat="47.05" lon="{lon:.3}"><time>2024-04-01T00:{minute:02}:00Z</time></trkpt>"#)
    };
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let folder = Folder::new()
        .with("cert", made.cert.pem())
        .with("key", made.signing_key.serialize_pem())
        .with("secret", "a secret that is long enough to be one")
        .with("token", "the token of the operator")
        .with("yard", DIAMOND)
        .with("track", format!("<gpx><trk><trkseg>{}</trkseg></trk></gpx>", String::from_iter((0..40).map(point))));
    let token = folder.run("token van --object-secret-file secret").exits(0).stdout;
    let folder = folder.with("van", token);
    let path = |name| folder.path(name).display().to_string();
    // The hello, the enter and the exit, and on the first day the request for the outline.
    for expected in [4, 3] {
        let flags = "--tls-cert cert --tls-key key --token-file token --object-secret-file secret";
        let server = Server::start(&folder, &format!("--pipeline spqi --clock event --queries yard {flags}"));
        let address = server.address("devices").replace("127.0.0.1", "localhost");
        let mut arguments = [address, path("cert"), "van".into(), path("van"), path("track"), path("store")];
        assert_eq!(gpx_device::report(&arguments).unwrap(), (40, expected));
        arguments[2] = "another van".into();
        assert!(gpx_device::report(&arguments).is_err());
    }
}

#[test]
fn devices_that_hold_whole_shapes_share_a_server_with_those_that_store_outlines() {
    let trace = |id: &str| format!("id,t,lon,lat\n{id},1,8.2,47\n{id},2,8.11,47.09\n");
    let folder = Folder::new().with("old", trace("old")).with("new", trace("new")).with("yard", DIAMOND);
    let server = Server::start(&folder, "--pipeline spqi --clock event --queries yard");
    for flags in ["new --store kept", "old --room 0", "new --store kept"] {
        folder.run(&format!("devices --connect {} {flags}", server.address("devices"))).exits(0);
    }
    assert_eq!(server.connect().sync([]), 6);
    assert_eq!(server.metric("downlink_messages_total{kind=\"outlines\"}"), 1.0);
}
