//! `rangewatch compare`

use super::options::EngineOptions;
use super::{say, trace};
use crate::dssp::{Counters, DeviceLink, Role, Settings, Topology};
use crate::formats::InputOptions;
use crate::lab::{chart, compare};
use crate::model::{Block, EventBatch, Time, Uplink, UplinkCause, parse_duration};
use crate::runtime::InlineRuntime;
use crate::schemes::{self, BUILT_IN};
use crate::schemes::{DeviceCounters, Traffic};
use anyhow::{Context, bail};
use std::io::{self, Write};
use std::{path::PathBuf, sync::Arc, time::Duration};

// Each pipeline runs on one thread, so that their times compare.
#[derive(clap::Args)]
#[command(mut_arg("workers", |arg| arg.hide(true)))]
pub(super) struct Args {
    /// The true positions, in order of time
    trace: PathBuf,
    /// Make every message this late, such as 2s
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = parse_duration)]
    delay: Duration,
    /// Lose this share of the messages, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = parse_share)]
    loss: f64,
    /// Print JSON and not a table
    #[arg(long)]
    json: bool,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    engine: EngineOptions,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

fn parse_share(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or_else(|| "expected a number from 0 to 1".into())
}

#[derive(serde::Serialize)]
struct Row {
    pipeline: String,
    uplink: u64,
    downlink: u64,
    uplink_bytes: u64,
    downlink_bytes: u64,
    /// The share of all messages that it spares, against a report for every fix. It may be negative.
    saved: f64,
    server_seconds: f64,
    precision: f64,
    speeding: u64,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let plan = args.engine.plan(&args.input, None)?;
    let trace = trace::load(&args.trace, &args.input, &plan.context, args.engine.reorder)?;
    let blocks: Vec<Arc<Block>> = plan.queries.into_iter().map(Arc::new).chain(trace).collect();
    let queries = || blocks.iter().flat_map(|block| block.queries());
    if queries().next().is_none() {
        bail!("there are no queries to compare on; give some with --queries");
    }
    let max_speed = plan.settings.max_speed.unwrap_or_else(|| {
        let speed = (compare::greatest_speed(&plan.settings, &blocks) * 1.001).max(1e-9);
        say(format_args!("note: taking {speed:.4} a second, the greatest speed in the trace, as --max-speed"));
        speed
    });
    let settings = Settings {
        max_speed: Some(max_speed),
        link: DeviceLink::Simulated { delay: args.delay.into(), loss: args.loss },
        ..plan.settings
    };
    let times = || blocks.iter().flat_map(|block| block.times()).filter_map(|t| t.known());
    let span = [times().min(), times().max()].map(|t| t.unwrap_or(Time::NONE));

    let built_in = BUILT_IN
        .iter()
        .map(|(name, _)| schemes::pipeline(name).map_err(super::faults))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let truth = InlineRuntime::replay(&built_in[0], &settings, &blocks);
    let plain = every_fix(&blocks);
    let row = |name: &str, (events, counters): &(EventBatch, Counters), [up, down]: [Traffic; 2]| Row {
        pipeline: name.into(),
        uplink: up.messages,
        downlink: down.messages,
        uplink_bytes: up.bytes,
        downlink_bytes: down.bytes,
        saved: 1.0 - (up.messages + down.messages) as f64 / plain.messages.max(1) as f64,
        server_seconds: counters.server_time.as_secs_f64(),
        precision: compare::precision(&truth.0, events, span),
        speeding: DeviceCounters::of(counters).speeding,
    };
    let mut rows = vec![row(built_in[0].name(), &truth, [plain, Traffic::default()])];
    let can_answer = |topology: &&Arc<Topology>| {
        let abilities = topology.abilities();
        topology.has(Role::Devices)
            && topology.check(&settings).is_ok()
            && queries().flat_map(|query| query.features()).all(|feature| abilities.check(feature).is_ok())
    };
    let own = Some(&plan.topology).filter(|_| BUILT_IN.iter().all(|(name, _)| *name != args.engine.pipeline));
    for topology in built_in.iter().chain(own).filter(can_answer) {
        let replay = InlineRuntime::replay(topology, &settings, &blocks);
        rows.push(row(
            topology.name(),
            &replay,
            [true, false].map(|is_uplink| DeviceCounters::of(&replay.1).total(is_uplink)),
        ));
    }
    if let Some(speeding) = rows.iter().map(|row| row.speeding).max().filter(|&count| count > 0) {
        say(format_args!(
            "warning: {speeding} fixes broke --max-speed, which costs the schemes that rely on it some precision"
        ));
    }
    if let Some(path) = &args.html {
        std::fs::write(path, page(&args, &rows)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = match args.json {
        true => {
            format!("{}\n", serde_json::json!({"fixes": plain.messages, "max_speed": max_speed, "pipelines": rows}))
        }
        false => cells(&rows)
            .map(|[name, rest @ ..]| format!("{name:<12}{}\n", rest.map(|cell| format!("{cell:>12}")).concat()))
            .collect(),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// What devices send that report every fix, over a perfect link.
fn every_fix(blocks: &[Arc<Block>]) -> Traffic {
    let reports =
        blocks.iter().flat_map(|block| block.rows().iter().zip(block.times())).filter(|(row, _)| !row.id.is_empty());
    reports.fold(Traffic::default(), |sum, (row, &t)| {
        let report = Uplink { device: row.id.clone(), t, at: Some([row.at.x, row.at.y]), cause: UplinkCause::Timer };
        Traffic { messages: sum.messages + 1, bytes: sum.bytes + report.wire_size(), ..sum }
    })
}

fn cells(rows: &[Row]) -> impl Iterator<Item = [String; 8]> {
    let header =
        ["pipeline", "up", "down", "bytes up", "bytes down", "saved", "server ms", "precision"].map(String::from);
    [header].into_iter().chain(rows.iter().map(|row| {
        let [up, down, bytes_up, bytes_down] =
            [row.uplink, row.downlink, row.uplink_bytes, row.downlink_bytes].map(|count| count.to_string());
        let (saved, precision) = (format!("{:.1}%", 100.0 * row.saved), format!("{:.2}%", 100.0 * row.precision));
        [
            row.pipeline.clone(),
            up,
            down,
            bytes_up,
            bytes_down,
            saved,
            format!("{:.0}", 1e3 * row.server_seconds),
            precision,
        ]
    }))
}

fn page(args: &Args, rows: &[Row]) -> String {
    let bars = |title, series: &[&str], values: fn(&Row) -> Vec<f64>| {
        chart::bars(title, series, &rows.iter().map(|row| (row.pipeline.as_str(), values(row))).collect::<Vec<_>>())
    };
    let charts = [
        bars("Messages", &["from devices", "to devices"], |row| vec![row.uplink as f64, row.downlink as f64]),
        bars("Bytes", &["from devices", "to devices"], |row| vec![row.uplink_bytes as f64, row.downlink_bytes as f64]),
        bars("Server time, in milliseconds", &[], |row| vec![1e3 * row.server_seconds]),
        bars("Share of the time that an answer is wrong, in percent", &[], |row| vec![100.0 * (1.0 - row.precision)]),
    ];
    let table: String = cells(rows)
        .map(|cells| format!("<tr>{}</tr>", cells.map(|cell| format!("<td>{}</td>", chart::escape(&cell))).concat()))
        .collect();
    let name = chart::escape(&args.trace.file_name().unwrap_or_default().to_string_lossy());
    format!(
        "<!doctype html><meta charset=\"utf-8\"><title>Schemes on {name}</title><style>body{{font:15px sans-serif;max-width:760px;\
         margin:2em auto}}table{{border-collapse:collapse;width:100%}}td{{padding:4px 8px;text-align:right;border-bottom:1px solid #ddd}}\
         td:first-child{{text-align:left}}tr:first-child{{font-weight:bold}}svg{{margin-top:1.5em}}</style><h1>Schemes on {name}</h1>\
         <p>The first row is a report for every fix, over a perfect link. The others have a delay of {} s and lose {}% of their messages.</p>\
         <table>{table}</table>{}\n",
        args.delay.as_secs_f64(),
        100.0 * args.loss,
        charts.concat()
    )
}
