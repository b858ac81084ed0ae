//! What a group costs in the rate of reports, and how long it takes no writes when its leader goes.

use super::server::{Server, median};
use crate::brokers::BrokerLogin;
use anyhow::ensure;
use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::TempDir;

const FULL_ROUNDS: f64 = 1000.0;
const TRIALS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(120);

/// Its streams are deleted when it is dropped.
struct Group<'a> {
    nats: &'a str,
    name: String,
    folder: TempDir,
}

impl Group<'_> {
    fn new(nats: &str) -> std::io::Result<Group<'_>> {
        Ok(Group { nats, name: format!("bench-{:08x}", fastrand::u32(..)), folder: tempfile::tempdir()? })
    }

    fn start(&self, data: &str) -> anyhow::Result<Server> {
        Server::start(Some(&self.folder.path().join(data)), ["--replicate", self.nats, "--group", &self.name])
    }

    async fn delete_streams(&self) -> anyhow::Result<()> {
        let nats = login(self.nats).connect_nats().await?;
        for kind in ["log", "files"] {
            nats.jetstream.delete_stream(format!("rangewatch-group-{}-{kind}", self.name)).await?;
        }
        Ok(())
    }
}

impl Drop for Group<'_> {
    fn drop(&mut self) {
        let _ = crate::process::runtime(1).map(|runtime| runtime.block_on(self.delete_streams()));
    }
}

fn login(nats: &str) -> BrokerLogin {
    BrokerLogin { url: nats.into(), ..BrokerLogin::default() }
}

/// The seconds from a signal to the leader until the standby has taken a write.
fn time_takeover(leader: &Server, signal: &str, standby: &Server) -> anyhow::Result<f64> {
    let started = Instant::now();
    Command::new("sh").arg("-c").arg(format!("kill -{signal} {}", leader.process.0.id())).status()?;
    while standby.ask("DELETE /v1/objects/nobody", "").is_err() {
        ensure!(started.elapsed() < PATIENCE, "the standby has not taken over");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(started.elapsed().as_secs_f64())
}

/// At a scale of 1, each trial has 10 million reports.
pub(crate) fn run(nats: &str, scale: f64, out: &mut impl Write) -> anyhow::Result<()> {
    // A server would wait for ever for a NATS that is not there.
    crate::process::runtime(1)?
        .block_on(async { anyhow::Ok(login(nats).connect_nats().await?.jetstream.query_account().await?) })?;
    let rounds = (FULL_ROUNDS * scale).ceil() as u64;
    let mut figures: [Vec<f64>; 5] = Default::default();
    for _ in 0..TRIALS {
        let data = tempfile::tempdir()?;
        figures[0].push(Server::start(Some(data.path()), [""; 0])?.fill(rounds)?);
        figures[1].push(Group::new(nats)?.start("leader")?.fill(rounds)?);

        let group = Group::new(nats)?;
        let (first, second) = (group.start("first")?, group.start("second")?);
        figures[2].push(first.fill(rounds)?);
        figures[3].push(time_takeover(&first, "TERM", &second)?);
        figures[4].push(time_takeover(&second, "KILL", &group.start("third")?)?);
    }
    let [alone, leader, with_standby, handover, crash] = figures.map(median);
    writeln!(out, "| Figure | Value |\n| --- | --- |\n| Reports a second on one durable server | {alone:.0} |")?;
    writeln!(out, "| On a group's leader, as a share of that | {:.2} |", leader / alone)?;
    writeln!(out, "| With a standby on the same machine | {:.2} |", with_standby / alone)?;
    writeln!(out, "| Seconds without writes after SIGTERM | {handover:.2} |\n| After SIGKILL | {crash:.2} |")?;
    Ok(())
}
