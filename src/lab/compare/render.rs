//! Scores as a report for the terminal, and as a page with charts.

use super::scores::{HEADER_BYTES, Score};
use crate::lab::chart::{self, escape};

/// A scheme must save this share of both messages and bytes to be worth its code on the device.
const WORTHWHILE: f64 = 0.05;
/// Its answers must be right for this share of the time.
const PRECISE: f64 = 0.9999;

fn explanation(pipeline: &str) -> &'static str {
    match pipeline {
        "dis" => "Devices report every fix. The other rows are measured against this one.",
        "spqi" => "A device stores outlines of the fences near it, and reports when it crosses one.",
        "bp-tree" => "An older form of spqi, which sends whole shapes and cuts them into pieces.",
        "plu" => "A device holds a small grid of distances to the fences, and reports when it may be near one.",
        "safe-rect" => "A device gets a rectangle with no boundary in it, and reports when it leaves that.",
        "safe-circle" => "A device gets a circle with no boundary in it, and reports when it leaves that.",
        "dibcsr" => "The server asks a device when, at its top speed, it could have reached a boundary.",
        "periodic" => "A device reports on a timer, so answers are late.",
        "mcq-nmr" => "A device works out who is near it, and reports each change of its course.",
        "mcq-mr" => "A device works out who is near it, and reports once it is well off its course.",
        "rmd" => "The server works out who is near each device and sends that. It asks those in doubt.",
        _ => "Your own pipeline.",
    }
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// Names the scheme that saves the most bytes, of those that are worthwhile and precise.
pub(crate) fn verdict(rows: &[Score]) -> String {
    let best_of = |least_precision: f64| {
        let saves = |row: &&Score| row.saved.min(row.bytes_saved) >= WORTHWHILE && row.precision >= least_precision;
        rows.iter().filter(saves).max_by(|a, b| a.bytes_saved.total_cmp(&b.bytes_saved))
    };
    let savings =
        |row: &Score| format!("{} of the messages and {} of the bytes", percent(row.saved), percent(row.bytes_saved));
    match (best_of(PRECISE), best_of(0.0)) {
        (Some(row), _) => format!("Use {}. It saves {}.", row.pipeline, savings(row)),
        (None, Some(row)) => format!(
            "Report every fix, if answers must be right. {} saves {}, but an answer is wrong for {:.2}% of the time.",
            row.pipeline,
            savings(row),
            100.0 * (1.0 - row.precision)
        ),
        (None, None) => "Report every fix. No scheme saves both messages and bytes here.".into(),
    }
}

fn legend() -> String {
    format!(
        "Messages and bytes are those of both directions, with {HEADER_BYTES} bytes of headers on each message. \
         Precision is the share of the time for which an answer is right."
    )
}

/// The header's cells, and then those of each score.
fn cells(rows: &[Score]) -> Vec<[String; 7]> {
    let mut cells =
        vec![["pipeline", "messages", "saved", "bytes", "saved", "server ms", "precision"].map(String::from)];
    for row in rows {
        cells.push([
            row.pipeline.clone(),
            (row.uplink + row.downlink).to_string(),
            percent(row.saved),
            row.bytes_with_headers.to_string(),
            percent(row.bytes_saved),
            format!("{:.0}", 1e3 * row.server_seconds),
            format!("{:.2}%", 100.0 * row.precision),
        ]);
    }
    cells
}

/// `conditions` are sentences about the link and the speeds.
pub(crate) fn text_report(conditions: &str, rows: &[Score]) -> String {
    let mut text = String::new();
    for [name, rest @ ..] in cells(rows) {
        text += &format!("{name:<12}{}\n", rest.map(|cell| format!("{cell:>11}")).concat());
    }
    text += &format!("\n{}\n{conditions}\n\n", legend());
    for row in rows {
        text += &format!("{:<12} {}\n", row.pipeline, explanation(&row.pipeline));
    }
    text + &format!("\n{}\n", verdict(rows))
}

pub(crate) fn html_page(trace_name: &str, conditions: &str, rows: &[Score]) -> String {
    let bars = |title, series: &[&str], values: fn(&Score) -> Vec<f64>| {
        chart::bars(title, series, &rows.iter().map(|row| (row.pipeline.as_str(), values(row))).collect::<Vec<_>>())
    };
    let directions = ["from devices", "to devices"];
    let charts = [
        bars("Messages", &directions, |row| vec![row.uplink as f64, row.downlink as f64]),
        bars("Bytes, with headers", &directions, |row| {
            let up = row.uplink_bytes + HEADER_BYTES * row.uplink;
            vec![up as f64, (row.bytes_with_headers - up) as f64]
        }),
        bars("Server time, in milliseconds", &[], |row| vec![1e3 * row.server_seconds]),
        bars("Share of the time that an answer is wrong, in percent", &[], |row| vec![100.0 * (1.0 - row.precision)]),
    ];
    let (mut table, mut schemes) = (String::new(), String::new());
    for cells in cells(rows) {
        table += &format!("<tr>{}</tr>", cells.map(|cell| format!("<td>{}</td>", escape(&cell))).concat());
    }
    for row in rows {
        schemes += &format!("<li><b>{}</b>: {}</li>", escape(&row.pipeline), explanation(&row.pipeline));
    }
    let [name, verdict, conditions] = [trace_name, &verdict(rows), conditions].map(escape);
    format!(
        "<!doctype html><meta charset=\"utf-8\"><title>Schemes on {name}</title><style>body{{font:15px sans-serif;max-width:760px;\
         margin:2em auto}}table{{border-collapse:collapse;width:100%}}td{{padding:4px 8px;text-align:right;border-bottom:1px solid #ddd}}\
         td:first-child{{text-align:left}}tr:first-child{{font-weight:bold}}svg{{margin-top:1.5em}}</style><h1>Schemes on {name}</h1>\
         <p><b>{verdict}</b></p><table>{table}</table><p>{} {conditions}</p><ul>{schemes}</ul>{}\n",
        legend(),
        charts.concat()
    )
}
