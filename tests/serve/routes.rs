//! The HTTP routes, their description, and the config file.

use crate::common::binary::{Folder, Run};
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::process::{Command, Stdio};
use std::{collections::BTreeSet, io::BufRead};

fn stocked(folder: &Folder) -> Server {
    let server = Server::start(folder, REPLAY);
    server.ok("PUT /v1/queries/a%2Fb", r#"{"rect": [0, 0, 10, 10], "where": {"kind": "bus"}}"#);
    let receipt =
        server.ok("POST /v1/records", "id;t;x;y;kind\na;1;1;1;bus\nb;1;2,5;2;van\nc;1;50;50;bus\nd;1;oops;1;bus\n");
    let fields = json!({"id": "id", "t": "t", "x": "x", "y": "y"});
    assert_eq!(
        without(&receipt, "errors"),
        json!({"accepted": 3, "rejected": 1, "stale": 0, "no_position": 0, "seq": 1, "fields": fields, "notes": []})
    );
    assert_eq!(receipt["errors"][0]["line"], 5);
    server
}

#[test]
fn queries_objects_and_searches() {
    let server = stocked(&Folder::new());
    let definition = json!({"rect": [0.0, 0.0, 10.0, 10.0], "where": {"kind": "bus"}});
    assert_eq!(server.ok("GET /v1/queries/a%2Fb", ""), definition);
    assert_eq!(without(&server.ok("GET /v1/queries", "")["queries"][0], "id"), definition);
    assert_eq!(server.ok("GET /v1/queries/a%2Fb/result", ""), json!({"seq": 1, "objects": ["a"]}));
    let object = json!({"seq": 1, "id": "a", "t": 1, "x": 1.0, "y": 1.0, "attrs": {"kind": "bus"}, "queries": ["a/b"]});
    assert_eq!(server.ok("GET /v1/objects/a", ""), object);
    assert_eq!(
        server.ok("POST /v1/search", r#"{"center": [49, 49], "k": 2}"#),
        json!({"seq": 1, "objects": ["c", "b"]})
    );
    assert_eq!(
        server.ok("POST /v1/search", r#"{"each": {}, "radius": 3}"#)["answers"],
        json!({"a": ["b"], "b": ["a"]})
    );

    let (status, problem) = server.ask("PUT /v1/queries/a%2Fb", r#"{"center": [0, 0], "radios": 1}"#);
    assert!(status == 400 && problem["error"].as_str().unwrap().contains("radius"), "{problem}");
    assert_eq!(
        server.ok("DELETE /v1/queries/a%2Fb", "")["seq"],
        2,
        "searches give no events, and the bad query changed nothing"
    );
    assert_eq!(["GET /v1/queries/a%2Fb", "GET /v1/objects/d"].map(|head| server.ask(head, "").0), [404; 2]);
}

#[test]
fn server_sent_events_resume() {
    let server = stocked(&Folder::new());
    server.ok("POST /v1/records", r#"[{"id": "a", "t": 2, "x": 20, "y": 1}]"#);
    let lines = |head: &str, count| {
        server
            .open(head, "")
            .1
            .lines()
            .map(Result::unwrap)
            .filter(|line| !line.is_empty())
            .take(count)
            .collect::<Vec<_>>()
    };
    let stream = lines("GET /v1/events", 1)[0].strip_prefix("id: ").unwrap().strip_suffix(":2").unwrap().to_owned();
    for head in
        [format!("GET /v1/events?after=0|Last-Event-ID: {stream}:1"), "GET /v1/events?query=a%2Fb&after=1".into()]
    {
        let resumed = lines(&head, 4);
        assert!(
            resumed[2] == format!("id: {stream}:2") && resumed[3].starts_with(r#"data: {"t":2,"event":"exit""#),
            "{resumed:?}"
        );
    }
    assert_eq!(lines("GET /v1/events|Last-Event-ID: another:1", 1), [r#"data: {"event":"gap"}"#]);
}

#[test]
fn the_openapi_file_matches_the_routes() {
    let folder = Folder::new().with("token", OPERATOR);
    let server =
        Server::start(&folder, &format!("{REPLAY} --data data --token-file token --allow-webhook 127.0.0.1:1"));
    let spec = server.ask_as(OPERATOR, "GET /v1/openapi.json", "").1;
    let paths = spec["paths"].as_object().unwrap();
    let source = include_str!("../../src/server/http/routes.rs");
    let routed: BTreeSet<&str> = source.split(".route(").skip(1).map(|rest| rest.split('"').nth(1).unwrap()).collect();
    assert_eq!(paths.keys().map(String::as_str).collect::<BTreeSet<_>>(), routed);
    let mut operations = BTreeSet::new();
    for (path, methods) in paths {
        for method in ["put", "patch", "post", "get", "delete"] {
            let body = match path.as_str() {
                "/v1/records" => r#"{"id":"a","x":1,"y":1}"#,
                "/v1/queries" => r#"{"op":"query","id":"a","rect":[0,0,1,1]}"#,
                "/v1/objects/{id}" if method == "put" => r#"{"x":1,"y":1}"#,
                "/v1/objects/{id}" => r#"{"attrs":{}}"#,
                "/v1/tenants/{name}" => "{}",
                "/v1/tenants/{name}/tokens" => r#"{"role":"read"}"#,
                "/v1/webhooks/{id}" => r#"{"url":"http://127.0.0.1:1/","secret":"a secret that both share"}"#,
                _ => r#"{"rect":[0,0,1,1]}"#,
            };
            server.ask_as(OPERATOR, "PUT /v1/queries/a", r#"{"rect":[5,5,6,6]}"#);
            server.ask_as(OPERATOR, "PUT /v1/tenants/a", "{}");
            let route = format!("{} {}", method.to_uppercase(), path.replace("{id}", "a").replace("{name}", "a"));
            let (status, reply) = server.open(&format!("{route}|Authorization: Bearer {OPERATOR}"), body);
            if let Some(operation) = methods.get(method) {
                assert!(operations.insert(operation["operationId"].as_str().unwrap()), "{route}");
            }
            let described = &methods[method]["responses"][status.to_string()];
            assert!(
                if methods[method].is_null() { status == 405 } else { described.is_object() },
                "{method} {path}: {status}"
            );
            if let Some(name) = described["content"]["application/json"]["schema"]["$ref"].as_str() {
                let (schema, reply) =
                    (spec.pointer(&name[1..]).unwrap(), serde_json::from_reader::<_, Json>(reply).unwrap());
                assert!(
                    reply.as_object().unwrap().keys().all(|key| schema["properties"][key].is_object()),
                    "{path}: {reply}"
                );
                assert!(
                    schema["required"]
                        .as_array()
                        .into_iter()
                        .flatten()
                        .all(|key| reply.get(key.as_str().unwrap()).is_some())
                );
            }
        }
    }
}

#[test]
fn a_flag_overrides_the_environment_and_that_the_config_file() {
    let folder =
        Folder::new().with("config.toml", "max_answer = 1\nretain = 1\nmax_members = 1").with("token", OPERATOR);
    let start = |variables: &[(&str, &str)]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rangewatch"));
        command.args(["serve", "--retain", "3"]).current_dir(folder.path("."));
        command.envs(
            [("TCP", "0"), ("HTTP", "0")]
                .iter()
                .chain(variables)
                .map(|(name, value)| (format!("RANGEWATCH_{name}"), value)),
        );
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let server = Server::adopt(start(&[
        ("CONFIG", "config.toml"),
        ("TOKEN_FILE", "token"),
        ("RETAIN", "2"),
        ("MAX_MEMBERS", "2"),
        ("DATA", ""),
        ("DEMO", "false"),
        ("ALLOW_HOST", "a.test,b.test"),
    ]));
    let limits = server.ask_as(OPERATOR, "GET /v1/tenants/default|Host: b.test", "").1["limits"].clone();
    assert_eq!((&limits["retain"], &limits["max_members"]), (&json!(3), &json!(2)));
    assert_eq!(server.ok("GET /readyz", ""), json!({"status": "ok"}));
    Run::wait_for(start(&[("MAX_IDLE", "soon")])).exits(2).says(&["soon", "--max-idle"]);
}

#[test]
fn the_example_config_has_every_setting() {
    let example = include_str!("../../config/rangewatch.toml");
    let help = Folder::new().run("serve -h").stdout;
    let flags = help
        .lines()
        .filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next())
        .filter(|flag| *flag != "config");
    let missing: Vec<&str> =
        flags.filter(|flag| !example.contains(&format!("{} = ", flag.replace('-', "_")))).collect();
    assert!(help.contains("--max-idle") && missing.is_empty(), "{missing:?}");
    assert_eq!(
        Server::start(&Folder::new().with("example.toml", example), "--config example.toml").ok("GET /healthz", ""),
        json!({"status": "ok"})
    );
}

#[test]
fn flags_override_the_config_and_every_fault_in_it_is_listed() {
    let config = "\u{feff}space = \"plane\"\r\ntcp = \"127.0.0.1:1\"\r\nqueries = [\"zone.ndjson\"]\r\n";
    let folder = Folder::new()
        .with("zone.ndjson", zone().to_string())
        .with("good.toml", config)
        .with("bad.toml", "ttl = \"soon\"\nworker = 2\nstdin = 1\n");
    let server = Server::start(&folder, "--config good.toml");
    assert_eq!(server.connect().sync([report("a", 1, 5), report("b", 1, 5000)]), 1);
    folder
        .run("serve --config bad.toml")
        .exits(1)
        .says(&["bad.toml", "ttl", "soon"])
        .says(&["worker", "workers"])
        .says(&["stdin", "true or false"]);
}
