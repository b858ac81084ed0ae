//! What history costs a server: in its rate, on disk, and in the time of a read.

use super::server::{DAY, START, Server, VEHICLES, median};
use crate::storage::{HISTORY, files_below};
use std::io::Write;
use std::path::Path;
use std::time::Instant;

const FULL_ROUNDS: f64 = 10_000.0;

/// Gives the request and the body of the n-th try of a read.
type RequestMaker<'a> = dyn Fn(usize) -> (String, String) + 'a;

fn start_server(data: &Path, history: &str) -> anyhow::Result<Server> {
    Server::start(Some(data), ["--history", history])
}

/// At a scale of 1 there are 100 million reports, which take about 2 GB in the system's temporary folder.
pub(crate) fn run(scale: f64, out: &mut impl Write) -> anyhow::Result<()> {
    let rounds = (FULL_ROUNDS * scale).ceil() as u64;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        for (history, rates) in ["off", "7d"].into_iter().zip(&mut rates) {
            let data = tempfile::tempdir()?;
            rates.push(start_server(data.path(), history)?.fill(rounds.div_ceil(10))?);
        }
    }
    let [without, with] = rates.map(median);
    writeln!(out, "| Figure | Value |\n| --- | --- |")?;
    writeln!(
        out,
        "| Reports a second without history | {without:.0} |\n| With history, as a share of that | {:.2} |",
        with / without
    )?;

    let data = tempfile::tempdir()?;
    let server = start_server(data.path(), "7d")?;
    server.fill(rounds)?;
    let reports = rounds * VEHICLES as u64;
    let bytes: u64 =
        files_below(&data.path().join(HISTORY))?.iter().flat_map(|path| path.metadata()).map(|file| file.len()).sum();
    writeln!(out, "| Reports | {reports} |\n| Bytes on disk for each | {:.1} |", bytes as f64 / reports as f64)?;

    let (from, until) = (START + 3 * DAY, START + 4 * DAY);
    let span = format!("from={from}&until={until}");
    let reads: [(&str, &RequestMaker); 3] = [
        ("An object's day", &|number| {
            (format!("GET /v1/objects/van-{number}/track?limit=10000&{span}"), String::new())
        }),
        ("The visits of a zone's day", &|number| (format!("GET /v1/visits?query={number}&{span}"), String::new())),
        ("Who was within a kilometre", &|number| {
            (
                "POST /v1/search".into(),
                format!(r#"{{"center":[{},51],"radius":1000,"at":{until}}}"#, 10.2 + number as f64 / 10.0),
            )
        }),
    ];
    for (name, request) in reads {
        let mut times = Vec::new();
        for (request, body) in (0..9).map(request) {
            let started = Instant::now();
            server.ask(&request, &body)?;
            times.push(1000.0 * started.elapsed().as_secs_f64());
        }
        writeln!(out, "| {name}, in ms | {:.1} |", median(times))?;
    }
    Ok(())
}
