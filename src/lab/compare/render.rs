//! Scores as a table for the terminal, and as a page with charts.

use super::scores::Score;
use crate::lab::chart;
use std::time::Duration;

pub(crate) fn text_table(rows: &[Score]) -> String {
    cells(rows)
        .map(|[name, rest @ ..]| format!("{name:<12}{}\n", rest.map(|cell| format!("{cell:>12}")).concat()))
        .collect()
}

/// The header's cells, and then those of each score.
fn cells(rows: &[Score]) -> impl Iterator<Item = [String; 8]> {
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

/// `delay` and `loss` are those of the simulated link.
pub(crate) fn html_page(trace_name: &str, delay: Duration, loss: f64, rows: &[Score]) -> String {
    let bars = |title, series: &[&str], values: fn(&Score) -> Vec<f64>| {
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
    let name = chart::escape(trace_name);
    format!(
        "<!doctype html><meta charset=\"utf-8\"><title>Schemes on {name}</title><style>body{{font:15px sans-serif;max-width:760px;\
         margin:2em auto}}table{{border-collapse:collapse;width:100%}}td{{padding:4px 8px;text-align:right;border-bottom:1px solid #ddd}}\
         td:first-child{{text-align:left}}tr:first-child{{font-weight:bold}}svg{{margin-top:1.5em}}</style><h1>Schemes on {name}</h1>\
         <p>The first row is a report for every fix, over a perfect link. The others have a delay of {} s and lose {}% of their messages.</p>\
         <table>{table}</table>{}\n",
        delay.as_secs_f64(),
        100.0 * loss,
        charts.concat()
    )
}
