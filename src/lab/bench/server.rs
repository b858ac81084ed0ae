//! A server in a process of its own, for the benchmarks that time one from outside.

use anyhow::{Context, ensure};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::{ffi::OsStr, net::TcpStream, path::Path};

/// It is killed when it is dropped.
pub(super) struct ChildProcess(pub Child);

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) struct Server {
    _process: ChildProcess,
    addresses: serde_json::Value,
}

impl Server {
    /// Returns once it is ready.
    pub fn start(data: &Path, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> anyhow::Result<Server> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--tcp", "0", "--http", "0", "--clock", "event", "--log-level", "warn"]).args(flags);
        let mut process = ChildProcess(command.arg("--data").arg(data).stdout(Stdio::piped()).spawn()?);
        let mut ready = String::new();
        BufReader::new(process.0.stdout.take().expect("it is piped")).read_line(&mut ready)?;
        Ok(Server { _process: process, addresses: ready.parse().context("the server has not started")? })
    }

    pub fn connect(&self, name: &str) -> std::io::Result<TcpStream> {
        TcpStream::connect(self.addresses[name].as_str().unwrap_or_default())
    }

    /// Gives the body of the reply.
    pub fn ask(&self, request: &str, body: &str) -> anyhow::Result<String> {
        let (mut stream, mut reply) = (self.connect("http")?, String::new());
        stream.write_all(format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
        stream.read_to_string(&mut reply)?;
        ensure!(reply.starts_with("HTTP/1.0 200"), "{request}: {reply}");
        Ok(reply.split_once("\r\n\r\n").unwrap_or_default().1.into())
    }
}

pub(super) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
