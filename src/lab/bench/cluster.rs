//! Runs the same workload on more and more processes of this machine.

use super::resources::ResourceUsage;
use crate::cluster::{Config, Feeder, Streams};
use crate::lab::{Workload, WorkloadOptions};
use crate::model::Block;
use anyhow::{Context, ensure};
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::{fs, path::Path, thread, time::Duration};

pub(crate) struct ClusterBench<'a> {
    /// The address of a NATS server with JetStream.
    pub nats: &'a str,
    pub workload: &'a WorkloadOptions,
    pub rounds: usize,
}

/// The memory and CPU time of the process that took most of each, and the bytes that all exchanged.
#[derive(Default)]
struct ClusterCost {
    peak_bytes: u64,
    cpu_seconds: f64,
    exchanged_bytes: f64,
}

impl ClusterBench<'_> {
    /// Writes a table as it goes, with a row for each number of processes.
    pub fn run(&self, process_counts: &[usize], out: &mut impl Write) -> anyhow::Result<()> {
        let runtime = crate::process::runtime(1)?;
        let (reports, objects) = (self.reports(), self.workload.objects);
        writeln!(out, "{reports} reports of {objects} objects. Each figure is that of the process that has most.\n")?;
        writeln!(
            out,
            "| processes | peak MB | CPU seconds | bytes exchanged a report, by all |\n| ---: | ---: | ---: | ---: |"
        )?;
        for &count in process_counts {
            let ClusterCost { peak_bytes, cpu_seconds, exchanged_bytes } = self.run_on(count, &runtime)?;
            let (megabytes, per_report) = (peak_bytes as f64 / 1e6, exchanged_bytes / reports as f64);
            writeln!(out, "| {count} | {megabytes:.0} | {cpu_seconds:.1} | {per_report:.0} |")?;
        }
        Ok(())
    }

    fn reports(&self) -> usize {
        self.rounds * self.workload.objects as usize
    }

    /// Makes a cluster of `count` processes with streams of its own, and removes it again.
    fn run_on(&self, count: usize, runtime: &tokio::runtime::Runtime) -> anyhow::Result<ClusterCost> {
        // These hold the processes' ports until they start.
        let listeners: Vec<_> = (0..2 * count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
        let addresses: Vec<_> = listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
        let name = format!("bench-{:08x}", fastrand::u32(..));
        let processes = addresses.chunks(2).map(|pair| serde_json::json!({"exchange": pair[0], "http": pair[1]}));
        let table = toml::Table::try_from(serde_json::json!({
            "name": name, "space": self.workload.space, "checkpoint_every": "1d", "max_ahead": "off",
            "nats": {"url": self.nats}, "process": processes.collect::<Vec<_>>(),
        }))?;
        let config = Config::new(table.clone(), Path::new(""))?;
        let path = std::env::temp_dir().join(name + ".toml");
        let streams = runtime.block_on(Streams::open(&config))?;
        let measured = runtime.block_on(self.feed(&streams)).and_then(|last| {
            fs::File::create_new(&path)?.write_all(table.to_string().as_bytes())?;
            drop(listeners);
            measure(&path, &config, last)
        });
        let _ = fs::remove_file(&path);
        runtime.block_on(streams.delete())?;
        measured
    }

    /// Puts the whole workload into the input stream, and gives the last message's sequence.
    async fn feed(&self, streams: &Streams) -> anyhow::Result<u64> {
        let mut workload = Workload::new(self.workload)?;
        let mut feeder = Feeder::new(streams, self.workload.space, 512 << 10);
        let mut block = Block::default();
        let reports = self.reports();
        workload.push_queries(&mut block);
        for start in (0..reports).step_by(1 << 16) {
            workload.push_reports(&mut block, (reports - start).min(1 << 16));
            feeder.push(&std::mem::take(&mut block)).await?;
        }
        feeder.flush().await;
        Ok(feeder.sequence)
    }
}

/// Starts the processes, and measures them once they have come to the message `last`.
fn measure(path: &Path, config: &Config, last: u64) -> anyhow::Result<ClusterCost> {
    let mut processes = Vec::new();
    for (index, peer) in config.processes.iter().enumerate() {
        let mut command = crate::process::own_command()?;
        command.args(["cluster", "--index", &index.to_string(), "--config"]).arg(path);
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        processes.push(ChildProcess { child, http: peer.http });
    }
    while processes[0].metric("rangewatch_cluster_sequence") < last as f64 {
        ensure!(processes[0].child.try_wait()?.is_none(), "the cluster has failed");
        thread::sleep(Duration::from_millis(200));
    }
    let mut cost = ClusterCost::default();
    for process in &processes {
        let usage = ResourceUsage::of(process.child.id()).context("cannot measure a process")?;
        cost.peak_bytes = cost.peak_bytes.max(usage.peak_bytes);
        cost.cpu_seconds = cost.cpu_seconds.max(usage.cpu_seconds);
        cost.exchanged_bytes += process.metric("rangewatch_cluster_exchanged_bytes_total");
    }
    Ok(cost)
}

/// A process of the cluster. It is killed when this is dropped.
struct ChildProcess {
    child: Child,
    http: SocketAddr,
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl ChildProcess {
    /// A metric's sum over all its labels. It is zero while the process is starting.
    fn metric(&self, name: &str) -> f64 {
        let fetch = |mut stream: TcpStream| {
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| io::read_to_string(stream))
        };
        let text = TcpStream::connect(self.http).and_then(fetch).unwrap_or_default();
        text.lines()
            .filter(|line| line.starts_with(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }
}
