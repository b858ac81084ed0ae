//! All integration tests, with a module for each subject. They are one binary, so that `common` is compiled and the
//! library is linked only once. `cargo test --test all modes::` runs one subject.
//!
//! A module that needs a feature says so at its top, so the library's own tests also run without the command.

mod common;

mod bench;
mod cli;
mod cluster;
mod connectors;
mod docs;
mod extras;
mod failover;
mod fences;
mod formats;
mod generate;
mod inputs;
mod map;
mod modes;
mod oracle;
mod properties;
mod reads;
mod schemes;
mod serve;
mod sources;
mod step_joins;
mod tables;
mod time;
mod visits;

/// Cargo does not look for tests here by itself, so a file that is not listed above would never run.
#[test]
fn every_subject_is_listed() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let is_module = path.extension().is_some_and(|extension| extension == "rs") || path.join("mod.rs").exists();
        if is_module && name != "main" {
            assert!(include_str!("main.rs").contains(&format!("mod {name};")), "tests/main.rs lacks `mod {name};`");
        }
    }
}
