//! The examples in the README, the walk-through, the recipes and the page on tables.
//!
//! A block marked `file=NAME` is saved under that name. In a `console` block each line after `$` is run, and must
//! print the lines below it, on stdout or stderr, in their order. `…` stands for any text within a line. Every
//! `rangewatch` must exit with 0, also in the middle of a pipe, and every request must succeed.

#![cfg(feature = "cli")]
#![cfg(unix)]

use crate::common::binary::Folder;
use crate::common::server::{Server, eventually};
use std::fs;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn is_like(pattern: &str, line: &str) -> bool {
    match pattern.split_once('…') {
        None => pattern == line,
        Some((head, rest)) => line.strip_prefix(head).is_some_and(|tail| {
            (0..=tail.len()).filter(|&at| tail.is_char_boundary(at)).any(|at| is_like(rest, &tail[at..]))
        }),
    }
}

/// `curl` is played by the test, so that it needs nothing but Rust.
fn request(server: &Server, folder: &Folder, command: &str) -> String {
    let path = command.split_once(":7451").unwrap().1.split([' ', '"']).next().unwrap();
    let body = match (command.split_once("--data-binary @"), command.split('\'').nth(1)) {
        (Some((_, file)), _) => fs::read_to_string(folder.path(file)).unwrap(),
        (_, text) => text.unwrap_or_default().into(),
    };
    let method = if command.contains("-X PUT") {
        "PUT"
    } else if body.is_empty() {
        "GET"
    } else {
        "POST"
    };
    let (status, reply) = server.open(&format!("{method} {path}"), &body);
    let reply = std::io::read_to_string(reply).unwrap();
    assert!((200..300).contains(&status), "{command}\nhas status {status}\n{reply}");
    reply
}

/// Gives what a command prints on stdout and stderr. It is an error if the command or any `rangewatch` in it fails.
fn run_in_shell(folder: &Folder, command: &str) -> Result<String, String> {
    // A pipe has only the exit code of its last command, and not every `sh` has `pipefail`.
    let wrapper = r#"rangewatch() { "$BINARY" "$@" || echo "rangewatch exited with $?" >> "$FAILURES"; }"#;
    let failures = tempfile::NamedTempFile::new().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{wrapper}; exec 2>&1; {command}")]).current_dir(folder.path("."));
    let output =
        shell.env("BINARY", env!("CARGO_BIN_EXE_rangewatch")).env("FAILURES", failures.path()).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    let failures = fs::read_to_string(failures.path()).unwrap();
    if output.status.success() && failures.is_empty() {
        Ok(printed)
    } else {
        Err(format!("{failures}the shell ended with {}\n{printed}", output.status))
    }
}

/// Runs the examples of a page, and gives the number of commands.
fn follow(page: &str) -> usize {
    let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let folder = Folder::new();
    let mut server = None;
    let mut count = 0;
    for (info, body) in text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        if let Some((_, name)) = info.split_once("file=") {
            fs::write(folder.path(name), body).unwrap();
        }
        if info != "console" {
            continue;
        }
        for example in format!("\n{body}").split("\n$ ").skip(1) {
            let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
            count += 1;
            let printed = if let Some(flags) = command.strip_prefix("rangewatch serve ") {
                let started = server.insert(Server::start(&folder, flags));
                eventually("it is healthy", || started.ask("GET /healthz", "").0 == 200);
                continue;
            } else if command.starts_with("curl ") {
                request(server.as_ref().unwrap(), &folder, command)
            } else {
                run_in_shell(&folder, command).unwrap_or_else(|failure| panic!("{page}: {command}\n{failure}"))
            };
            let mut lines = printed.lines();
            for pattern in shown.lines() {
                assert!(lines.any(|line| is_like(pattern, line)), "{page}: {command}\nlacks {pattern}\n{printed}");
            }
        }
    }
    if let Some(server) = server {
        assert_eq!(server.terminate(), Some(0), "{page}: the server's exit code");
    }
    count
}

#[test]
fn a_failure_anywhere_in_an_example_is_noticed() {
    for command in ["rangewatch run missing.csv", "rangewatch run missing.csv | cat", "cat missing.csv"] {
        assert!(run_in_shell(&Folder::new(), command).is_err(), "{command}");
    }
}

#[test]
fn the_readme_is_right() {
    assert!(follow("README.md") >= 2);
}

#[test]
fn the_walk_through_is_right() {
    assert!(follow("docs/walk-through.md") >= 8);
}

#[test]
fn the_recipes_are_right() {
    assert!(follow("docs/recipes.md") >= 10);
}

#[test]
fn the_page_on_time_is_right() {
    assert_eq!(follow("docs/time.md"), 1);
}

#[test]
fn the_examples_of_tables_are_right() {
    assert!(follow("docs/tables.md") >= 6);
}

#[test]
fn every_metric_is_in_the_manual() {
    let (source, manual) = (include_str!("../src/telemetry.rs"), include_str!("../docs/operating.md"));
    let declared = source
        .lines()
        .filter(|line| [": Counter \"", ": Gauge \"", ": Histogram \""].iter().any(|kind| line.contains(kind)));
    let (found, missing): (Vec<&str>, Vec<&str>) =
        declared.filter_map(|line| line.split('"').nth(1)).partition(|name| manual.contains(&format!("`{name}")));
    assert!(found.len() > 40 && missing.is_empty(), "{missing:?}");
}
