//! The field's own formats. Every file is made here, from the format's specification or by its usual library.

#![cfg(all(feature = "archives", feature = "columnar"))]

mod archives;
mod bounds;
mod columnar;
mod receivers;
mod transit;
mod zones;

use crate::common::binary::{Folder, Run};
use serde_json::Value as Json;

const YARD: &str = r#"{"op":"query","id":"yard","rect":[8.5,47.25,8.75,47.5]}"#;
const STORY: [&str; 2] = ["1711929600 enter yard Zoë", "1713225600.5 exit yard Zoë"];

fn run(name: &str, content: impl AsRef<[u8]>, flags: &str) -> Run {
    Folder::new().with(name, content).with("yard.json", YARD).run(&format!("run {name} --queries yard.json {flags}"))
}

/// Each object's first event in a fence around the world, with these attributes.
fn first_events(content: impl AsRef<[u8]>, attrs: &[&str]) -> Vec<Json> {
    let world = serde_json::json!({"op": "query", "id": "world", "rect": [-180, -90, 180, 90], "attrs": attrs});
    Folder::new().with("in", content).with("world", world.to_string()).run("run in --queries world").exits(0).lines()
}

/// A file that is cut short or has a few wrong bytes gives results or an error, and never a panic.
fn survives_damage(whole: &[u8], command: &str) {
    let mut rng = fastrand::Rng::with_seed(whole.len() as u64);
    for round in 0..40 {
        let mut bytes = whole.to_vec();
        if round % 8 == 0 {
            bytes.truncate(rng.usize(8..whole.len()));
        } else {
            for _ in 0..3 {
                bytes[rng.usize(8..whole.len())] = [0, 0x7f, 0xff, rng.u8(..)][rng.usize(..4)];
            }
        }
        let run = Folder::new().with("in", bytes).run(command);
        let is_clean = !run.stderr.contains("panicked") && !run.stderr.contains("internal error");
        assert!(matches!(run.code, Some(0 | 1)) && is_clean, "round {round}: {}", run.stderr);
    }
}
