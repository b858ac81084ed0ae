//! `rangewatch generate`

use super::errors::UsageError;
use crate::lab::{RecordFormat, Workload, WorkloadOptions};
use crate::model::Block;
use crate::process::say;
use anyhow::{Context, anyhow, bail};
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, path::PathBuf, sync::mpsc, thread};

/// At most this many reports are made and written at a time.
const MAX_BURST: u64 = 8192;
/// Under `--rate`, they are written in about this many bursts a second.
const BURSTS: u64 = 200;
/// How long a server gets to close its side once all is sent.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Args {
    /// How often every object reports; 0 for no end
    #[arg(long, value_name = "N", default_value_t = 10)]
    rounds: u64,
    /// The format of the records [default: by the extension of --to, else ndjson]
    #[arg(long)]
    format: Option<RecordFormat>,
    /// Write to this file instead of stdout
    #[arg(long, value_name = "FILE")]
    to: Option<PathBuf>,
    /// Send to this TCP address instead of stdout
    #[arg(long, value_name = "ADDR", conflicts_with = "to")]
    connect: Option<String>,
    /// Reports a second [default: as fast as they are taken]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// Write the first queries to this file, for `run --queries`, instead of ahead of the reports
    #[arg(long, value_name = "FILE")]
    queries_to: Option<PathBuf>,
    #[command(flatten)]
    workload: WorkloadOptions,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let options = &args.workload;
    let format = args.format();
    if format == RecordFormat::Csv && (options.churn > 0.0 || options.ticks) {
        bail!(UsageError("CSV holds only positions; for --churn and --ticks use --format ndjson or msgpack".into()));
    }
    if format == RecordFormat::Msgpack && args.to.is_none() && args.connect.is_none() && io::stdout().is_terminal() {
        bail!(UsageError("MessagePack is not for a terminal; give --to, or redirect stdout".into()));
    }
    let mut workload = Workload::new(options)?;

    let (mut queries, mut preamble) = (Block::default(), Vec::new());
    workload.push_queries(&mut queries);
    format.header(options, &mut preamble);
    if let Some(path) = &args.queries_to {
        let mut lines = Vec::new();
        RecordFormat::Ndjson.encode(&queries, options.space, &mut lines)?;
        fs::write(path, lines).with_context(|| path.display().to_string())?;
    } else if format == RecordFormat::Csv && !queries.is_empty() {
        say("warning: CSV holds only positions; to get the queries too, give --queries-to");
    } else {
        format.encode(&queries, options.space, &mut preamble)?;
    }

    let mut send = |out: &mut dyn Write| out.write_all(&preamble).and_then(|()| args.write_reports(&mut workload, out));
    match (&args.to, &args.connect) {
        (Some(path), _) => {
            fs::File::create(path).and_then(|mut file| send(&mut file)).with_context(|| path.display().to_string())
        }
        // The error is made text, since a broken pipe would otherwise pass for a reader that has seen enough.
        (_, Some(address)) => send_to_server(address, send).map_err(|error| anyhow!("{address}: {error}")),
        _ => Ok(send(&mut io::stdout().lock())?),
    }
}

impl Args {
    fn format(&self) -> RecordFormat {
        let extension = self.to.as_ref().and_then(|path| path.extension()?.to_str());
        self.format.or_else(|| clap::ValueEnum::from_str(extension?, true).ok()).unwrap_or(RecordFormat::Ndjson)
    }

    fn write_reports(&self, workload: &mut Workload, out: &mut dyn Write) -> io::Result<()> {
        let total = if self.rounds == 0 { u64::MAX } else { self.rounds.saturating_mul(self.workload.objects.into()) };
        let burst = self.rate.map_or(MAX_BURST, |rate| (rate / BURSTS).clamp(1, MAX_BURST));
        let (mut block, mut bytes) = (Block::default(), Vec::new());
        let start = Instant::now();
        for sent in (0..total).step_by(burst as usize) {
            block.truncate(0);
            bytes.clear();
            workload.push_reports(&mut block, burst.min(total - sent) as usize);
            self.format().encode(&block, self.workload.space, &mut bytes)?;
            // The schedule counts from the start, so a stall is made up for.
            if let Some(rate) = self.rate {
                thread::sleep(Duration::from_secs_f64(sent as f64 / rate as f64).saturating_sub(start.elapsed()));
            }
            out.write_all(&bytes)?;
            out.flush()?;
        }
        Ok(())
    }
}

/// Replies are read all along: left unread they would stall the server, and make the close discard data.
fn send_to_server(address: &str, send: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_nodelay(true)?;
    let mut replies = BufReader::new(socket.try_clone()?);
    // Nothing is sent on this channel. It disconnects when the server has closed its side.
    let (reading, closed) = mpsc::channel::<()>();
    thread::spawn(move || {
        let mut first = String::new();
        if replies.read_line(&mut first).is_ok_and(|length| length > 0) {
            say(format_args!("warning: the server replied: {}", first.trim_end()));
        }
        let _ = io::copy(&mut replies, &mut io::sink());
        drop(reading);
    });
    let sent = send(&mut socket).and_then(|()| socket.shutdown(Shutdown::Write));
    let _ = closed.recv_timeout(CLOSE_TIMEOUT);
    sent
}
