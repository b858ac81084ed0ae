//! Folders that are cut, copied, backed up and repaired, and disks that are full.

use crate::common::binary::Folder;
use crate::common::server::*;
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fs, thread};

fn serve(folder: &Folder, data: &str) -> Server {
    Server::start(folder, &format!("{REPLAY} --data {data}"))
}

fn stream_of(server: &Server) -> Json {
    server.connect().send([json!({"op": "sync"})]).read()["stream"].clone()
}

fn can_resume(server: &Server, stream: &Json, after: u64) -> bool {
    let first = server.connect().send([json!({"op": "subscribe", "stream": stream, "after": after})]).read();
    first["event"] != "gap"
}

/// The files of a folder, without those of the folders in it.
fn files(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
    paths.map(|path| (path.file_name().unwrap().into(), fs::read(path).unwrap())).collect()
}

/// Kills a server that has had ten commits of one event each. Gives its stream, and the log's length after each.
fn ten_commits(folder: &Folder) -> (Json, Vec<usize>) {
    let server = serve(folder, "data");
    let mut client = server.connect();
    client.sync([zone()]);
    let mut lengths = Vec::new();
    for n in 0..10 {
        client.sync([crossing(n)]);
        lengths.push(fs::read(folder.path("data/log-00000001")).unwrap().len());
    }
    (stream_of(&server), lengths)
}

#[test]
fn a_log_that_is_cut_anywhere_is_reported_and_forks_the_stream() {
    for extra in [0, 1, 30] {
        let folder = Folder::new();
        let (stream, lengths) = ten_commits(&folder);
        let log = folder.path("data/log-00000001");
        fs::write(&log, &fs::read(&log).unwrap()[..lengths[5] + extra]).unwrap();

        let server = serve(&folder, "data");
        assert_eq!(server.connect().sync((50..60).map(crossing)), 16);
        assert_eq!(server.metric("log_cut_bytes"), (lengths[9] - lengths[5]) as f64);
        let forked = stream_of(&server);
        assert_ne!(forked, stream);
        let said = server.into_log();
        assert!(said.contains("log-00000001") && said.contains("acknowledged records"), "{said}");

        let server = serve(&folder, "data");
        assert_eq!(stream_of(&server), forked, "an ordinary restart keeps the stream");
        assert_eq!([6, 7].map(|after| can_resume(&server, &stream, after)), [true, false]);
    }
}

#[test]
fn a_copy_forks_the_stream_and_a_move_does_not() {
    let folder = Folder::new();
    let (stream, _) = ten_commits(&folder);
    fs::create_dir(folder.path("copy")).unwrap();
    for (name, bytes) in files(&folder.path("data")) {
        fs::write(folder.path("copy").join(name), bytes).unwrap();
    }
    fs::rename(folder.path("data"), folder.path("moved")).unwrap();
    assert_eq!(stream_of(&serve(&folder, "moved")), stream);

    let copy = serve(&folder, "copy");
    assert_eq!(copy.connect().sync([crossing(50)]), 11);
    assert_eq!([10, 11].map(|after| can_resume(&copy, &stream, after)), [true, false]);
}

#[test]
fn a_backup_of_a_busy_server_has_all_that_was_acknowledged() {
    let folder = Folder::new();
    let server = serve(&folder, "data --checkpoint-after 4KB --retain 100");
    let (acknowledged, is_done) = (AtomicU64::new(server.connect().sync([zone()])), AtomicBool::new(false));
    let mut backups = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = server.connect();
            for first in (0..200_000).step_by(20).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                acknowledged.store(client.sync((first..first + 20).map(crossing)), Ordering::Relaxed);
            }
        });
        eventually("it is busy", || acknowledged.load(Ordering::Relaxed) > 0);
        for n in 0..8 {
            backups.push((acknowledged.load(Ordering::Relaxed), folder.run(&format!("backup data copy{n}"))));
        }
        is_done.store(true, Ordering::Relaxed);
    });
    for (n, (least, run)) in backups.into_iter().enumerate() {
        run.exits(0);
        let copy = serve(&folder, &format!("copy{n}"));
        let kept = copy.connect().sync([]);
        assert!(kept >= least, "{kept} of {least}");
        assert_eq!(copy.connect().sync([crossing(kept)]), kept + 1, "its state fits its events");
        assert_ne!(stream_of(&copy), stream_of(&server));
    }
    folder.run("backup data copy0").exits(1).says(&["copy0", "not empty"]);
    folder.run("backup nothing copy").exits(1).says(&["nothing"]);
}

#[test]
fn repair_says_what_is_lost_and_acts_only_when_told_to() {
    let folder = Folder::new();
    let (stream, lengths) = ten_commits(&folder);
    assert!(folder.run("repair data").exits(0).stdout.contains("sound, up to event 10"));
    let log = folder.path("data/log-00000001");
    let mut damaged = fs::read(&log).unwrap();
    damaged[lengths[5] + 20] ^= 1;
    fs::write(&log, &damaged).unwrap();
    let before = files(&folder.path("data"));

    folder.run(&format!("serve {ANY_PORTS} {REPLAY} --data data")).exits(1).says(&["rangewatch repair data"]);
    let told = folder.run("repair data").exits(1).says(&["--yes"]).stdout;
    assert!(told.contains("after event 6") && told.contains("3 records with 3 events"), "{told}");
    assert_eq!(files(&folder.path("data")), before);

    let told = folder.run("repair data --yes").exits(0).stdout;
    assert_eq!(fs::read(folder.path(told.trim().rsplit(' ').next().unwrap()).join("log-00000001")).unwrap(), damaged);
    let server = serve(&folder, "data");
    assert_eq!(server.connect().sync([crossing(6)]), 7);
    assert_eq!([6, 7].map(|after| can_resume(&server, &stream, after)), [true, false]);
    folder.run("repair data --yes").exits(1).says(&["another server"]);
}

#[test]
fn repair_saves_the_sound_parts_of_a_checkpoint() {
    let folder = Folder::new();
    ten_commits(&folder);
    assert_eq!(serve(&folder, "data").terminate(), Some(0));
    let sound = files(&folder.path("data"));
    let checkpoint = &sound[Path::new("checkpoint")];
    for place in (200..checkpoint.len()).step_by(checkpoint.len() / 7) {
        let folder = Folder::new();
        for (name, bytes) in &sound {
            fs::write(folder.path(".").join(name), bytes).unwrap();
        }
        let mut damaged = checkpoint.clone();
        damaged[place] ^= 1;
        fs::write(folder.path("checkpoint"), damaged).unwrap();
        assert!(folder.run("repair . --yes").exits(0).stdout.contains("checkpoint is damaged"));

        // Whatever has survived, the published answer is the true one.
        let server = serve(&folder, ".");
        server.connect().sync([zone()]);
        let found = server.ok("POST /v1/search", r#"{"rect": [0, 0, 10, 10]}"#);
        assert_eq!(server.ok("GET /v1/queries/zone/result", ""), found, "damage at byte {place}");
    }
}

/// A limit on the size of files stands in for the disk's. A write then fails as it would there.
#[cfg(target_os = "linux")]
mod full_disk {
    use super::*;
    use std::process::{Command, Stdio};

    fn serve_limited(folder: &Folder, blocks: &str) -> Server {
        let script = format!("trap '' XFSZ; ulimit -S -f {blocks}; exec \"$0\" serve {ANY_PORTS} {REPLAY} --data data");
        let mut command = Command::new("sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_rangewatch")]).current_dir(folder.path("."));
        Server::adopt(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn limit(server: &Server, bytes: u64) {
        let pid = server.process.0.id() as i32;
        rlimit::prlimit(pid, rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None).unwrap();
    }

    fn make_room(server: &Server) {
        limit(server, rlimit::INFINITY);
        eventually("it recovers", || server.ask("GET /healthz", "").0 == 200);
    }

    #[test]
    fn a_refusal_is_final_or_says_that_it_is_not_and_reads_go_on() {
        let folder = Folder::new();
        let server = serve_limited(&folder, "unlimited");
        assert_eq!(server.connect().sync([zone(), crossing(0)]), 1);

        limit(&server, 2000);
        let refusal = server.connect().send((1..100).map(crossing)).send([json!({"op": "sync"})]).read();
        let message = refusal["message"].as_str().unwrap();
        assert!(message.contains("log-00000001") && message.contains("not final"), "{message}");
        for (head, body) in
            [("POST /v1/records", report("refused", 500, 5).to_string()), ("DELETE /v1/queries/zone", "".into())]
        {
            let (status, reply) = server.ask(head, &body);
            assert!(status == 507 && reply["error"].as_str().unwrap().contains("not applied"), "{reply}");
        }
        assert_eq!(server.ask("GET /healthz", "").0, 503);
        assert_eq!(server.ok("GET /v1/queries/zone/result", "")["seq"], 1, "nothing unwritten is published");
        assert_eq!(server.ok("GET /v1/objects/0", "")["x"], 5.0);
        assert_eq!(server.ok("POST /v1/search", r#"{"center": [5, 5], "k": 1}"#)["objects"], json!(["0"]));
        assert_eq!(server.connect().subscribe(json!({})).0.len(), 1);

        make_room(&server);
        assert_eq!(server.connect().sync((1..101).map(crossing)), 101);
        assert_eq!(server.ask("GET /v1/objects/refused", "").0, 404);
        drop(server);
        assert_eq!(serve(&folder, "data").events(0, 101).len(), 101);
    }

    #[test]
    fn a_server_starts_read_only_and_takes_records_once_there_is_room() {
        let folder = Folder::new();
        let (stream, _) = ten_commits(&folder);
        assert_eq!(serve_limited(&folder, "0").terminate(), Some(0));

        let server = serve_limited(&folder, "0");
        assert_eq!(server.ok("GET /v1/queries/zone/result", "")["seq"], 10);
        assert_eq!(server.ask("POST /v1/records", &crossing(10).to_string()).0, 507);
        make_room(&server);
        assert_eq!((server.connect().sync([crossing(10)]), stream_of(&server)), (11, stream));
    }
}
