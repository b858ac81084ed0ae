//! Conditional requests for queries, which keep two editors from overwriting each other.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::json;
use std::io::{Read, Write};

fn tag_of(server: &Server, id: &str) -> String {
    let (mut stream, mut reply) = (server.socket("http"), String::new());
    write!(stream, "GET /v1/queries/{id} HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut reply)).unwrap();
    reply.lines().find_map(|line| line.strip_prefix("etag: ")).expect("a query has a tag").into()
}

fn circle(radius: usize) -> String {
    json!({"center": [0, 0], "radius": radius}).to_string()
}

#[test]
fn a_change_applies_only_to_the_query_that_was_read() {
    let (folder, flags) = (Folder::new(), format!("{REPLAY} --data state"));
    let server = Server::start(&folder, &flags);
    let status = |head: &str, radius| server.ask(head, &circle(radius)).0;
    assert_eq!(status("PUT /v1/queries/zone|If-Match: *", 1), 412);
    assert_eq!([1, 2].map(|radius| status("PUT /v1/queries/zone|If-None-Match: *", radius)), [200, 412]);

    let first = tag_of(&server, "zone");
    assert_eq!(status(&format!("GET /v1/queries/zone|If-None-Match: W/{first}"), 0), 304);
    server.connect().sync([zone()]);
    for method in ["PUT", "DELETE", "GET"] {
        assert_eq!(status(&format!("{method} /v1/queries/zone|If-Match: {first}"), 3), 412, "{method}");
    }
    assert_eq!(server.ok("GET /v1/queries/zone", "")["rect"][2], 10.0);

    let second = tag_of(&server, "zone");
    assert_eq!(server.terminate(), Some(0));
    let server = Server::start(&folder, &flags);
    let delete = |tags: &str| server.ask(&format!("DELETE /v1/queries/zone|If-Match: {tags}"), "").0;
    assert_eq!(
        [format!("W/{second}"), format!("{first}, {second}"), second].map(|tags| delete(&tags)),
        [412, 200, 412]
    );
}

#[test]
fn of_editors_who_read_the_same_query_only_one_changes_it() {
    let server = Server::start(&Folder::new(), &format!("{REPLAY} --data state"));
    server.ok("PUT /v1/queries/zone", &circle(1));
    for round in 1..20 {
        let head = format!("PUT /v1/queries/zone|If-Match: {}", tag_of(&server, "zone"));
        let edit = |radius| (server.ask(&head, &circle(radius)).0 == 200).then_some(radius as f64);
        let winners: Vec<f64> = std::thread::scope(|scope| {
            let editors = [0, 1, 2, 3].map(|editor| scope.spawn(move || edit(10 * round + editor)));
            editors.into_iter().filter_map(|editor| editor.join().unwrap()).collect()
        });
        assert_eq!(json!(winners), json!([server.ok("GET /v1/queries/zone", "")["radius"]]));
    }
}
