//! Runs the `rangewatch` binary in a folder of its own.

use super::event::Event;
use super::shapes::axes;
use rangewatch::Space;
use serde_json::Value as Json;
use std::process::{Child, Command, Stdio};
use std::{fs, io::Write, thread};
use tempfile::TempDir;

pub struct Folder(TempDir);

pub struct Run {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    pub fn with(self, name: &str, text: impl AsRef<[u8]>) -> Folder {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub fn json(&self, name: &str) -> Json {
        serde_json::from_slice(&fs::read(self.0.path().join(name)).unwrap()).unwrap()
    }

    /// The arguments are split at spaces. All three streams are pipes.
    pub fn spawn(&self, arguments: &str) -> Child {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rangewatch"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn run(&self, arguments: &str) -> Run {
        self.pipe(arguments, "")
    }

    pub fn pipe(&self, arguments: &str, input: &str) -> Run {
        let mut child = self.spawn(arguments);
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            // The binary may rightly end before it has read everything.
            scope.spawn(move || drop(stdin.write_all(input.as_bytes())));
            Run::wait_for(child)
        })
    }
}

impl Run {
    pub fn wait_for(child: Child) -> Run {
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Run { code: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Run {
        assert_eq!(self.code, Some(code), "stderr:\n{}", self.stderr);
        self
    }

    /// One line of stderr must hold all the parts.
    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Run {
        let holds_all = |line: &str| parts.iter().all(|part| line.contains(part));
        assert!(self.stderr.lines().any(holds_all), "no line has {parts:?}:\n{}", self.stderr);
        self
    }

    pub fn lines(&self) -> Vec<Json> {
        self.stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}")))
            .collect()
    }

    pub fn events(&self, space: Space) -> Vec<Event> {
        self.lines().iter().map(|line| Event::from_json(line, axes(space))).collect()
    }

    /// Each event as `t event query object`.
    pub fn story(&self) -> Vec<String> {
        let words = |event: &Json| ["t", "event", "query", "object"].map(|key| event[key].to_string()).join(" ");
        self.lines().iter().map(|event| words(event).replace('"', "")).collect()
    }
}
