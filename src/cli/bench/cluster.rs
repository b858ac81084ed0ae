//! `rangewatch bench cluster`: the same workload on more and more processes of this machine.

use crate::cluster::{Config, Feeder, Streams};
use crate::lab::bench::usage::Usage;
use crate::lab::{Workload, WorkloadOptions};
use crate::model::Block;
use anyhow::{Context, ensure};
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::{fs, path::Path, thread, time::Duration};

#[derive(clap::Args)]
#[command(mut_arg("objects", |arg| arg.default_value("20000000")), mut_arg("queries", |arg| arg.default_value("1000")))]
#[command(mut_arg("size", |arg| arg.default_value("200000")))]
pub(in crate::cli) struct Args {
    /// A NATS server with JetStream. The benchmark makes streams of its own there, and deletes them
    #[arg(long, value_name = "URL")]
    nats: String,
    /// The numbers of processes to try
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "1,2,4")]
    processes: Vec<usize>,
    /// How often every object reports
    #[arg(long, value_name = "N", default_value_t = 1)]
    rounds: usize,
    #[command(flatten)]
    workload: WorkloadOptions,
}

/// Dropping it kills it.
struct Process {
    child: Child,
    http: SocketAddr,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Process {
    /// The sum over all its labels; nothing while the process is starting.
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

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let (runtime, reports) = (crate::process::runtime(1)?, args.rounds * args.workload.objects as usize);
    writeln!(
        io::stdout(),
        "{reports} reports of {} objects. Each figure is that of the process that has most.\n",
        args.workload.objects
    )?;
    writeln!(
        io::stdout(),
        "| processes | peak MB | CPU seconds | bytes exchanged a report, by all |\n| ---: | ---: | ---: | ---: |"
    )?;
    for &count in &args.processes {
        let listeners: Vec<_> = (0..2 * count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
        let addresses: Vec<_> = listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
        let name = format!("bench-{:08x}", fastrand::u32(..));
        let processes = addresses.chunks(2).map(|pair| serde_json::json!({"exchange": pair[0], "http": pair[1]}));
        let table = toml::Table::try_from(serde_json::json!({
            "name": name, "space": args.workload.space, "checkpoint_every": "1d", "max_ahead": "off",
            "nats": {"url": args.nats}, "process": processes.collect::<Vec<_>>(),
        }))?;
        let (config, path) = (Config::new(table.clone(), Path::new(""))?, std::env::temp_dir().join(name + ".toml"));
        let streams = runtime.block_on(Streams::open(&config))?;
        let measured = runtime.block_on(feed(args, &streams)).and_then(|last| {
            fs::File::create_new(&path)?.write_all(table.to_string().as_bytes())?;
            drop(listeners);
            measure(&path, &config, last)
        });
        let _ = fs::remove_file(&path);
        runtime.block_on(streams.delete())?;
        let [peak, cpu, exchanged] = measured?;
        writeln!(io::stdout(), "| {count} | {:.0} | {cpu:.1} | {:.0} |", peak / 1e6, exchanged / reports as f64)?;
    }
    Ok(())
}

/// Gives the last message's sequence.
async fn feed(args: &Args, streams: &Streams) -> anyhow::Result<u64> {
    let (mut workload, mut block) = (Workload::new(&args.workload)?, Block::default());
    let (mut feeder, reports) =
        (Feeder::new(streams, args.workload.space, 512 << 10), args.rounds * args.workload.objects as usize);
    workload.register(&mut block);
    for start in (0..reports).step_by(1 << 16) {
        workload.fill(&mut block, (reports - start).min(1 << 16));
        feeder.push(&std::mem::take(&mut block)).await?;
    }
    feeder.flush().await;
    Ok(feeder.sequence)
}

/// The greatest peak of memory and CPU time, and all bytes exchanged.
fn measure(path: &Path, config: &Config, last: u64) -> anyhow::Result<[f64; 3]> {
    let mut processes = Vec::new();
    for (index, peer) in config.processes.iter().enumerate() {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["cluster", "--index", &index.to_string(), "--config"]).arg(path);
        processes
            .push(Process { child: command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?, http: peer.http });
    }
    while processes[0].metric("rangewatch_cluster_sequence") < last as f64 {
        ensure!(processes[0].child.try_wait()?.is_none(), "the cluster has failed");
        thread::sleep(Duration::from_millis(200));
    }
    processes.iter().try_fold([0f64; 3], |[peak, cpu, exchanged], process| {
        let usage = Usage::of(process.child.id()).context("cannot measure a process")?;
        let sent = process.metric("rangewatch_cluster_exchanged_bytes_total");
        Ok([peak.max(usage.peak_bytes as f64), cpu.max(usage.cpu_seconds), exchanged + sent])
    })
}
