//! Runs pipelines on seeded workloads while one parameter varies, and tabulates what they cost.

use super::case::{Case, Measure};
use crate::lab::chart;

pub(super) struct Experiment {
    pub title: &'static str,
    /// Settings for all its cases, as [`Case::new`] takes them.
    pub settings: &'static str,
    /// The setting that varies, and its values.
    pub varies: (&'static str, &'static [&'static str]),
    /// Each is a pipeline's name, and then settings of its own.
    pub variants: &'static [&'static str],
    pub measures: &'static [Measure],
}

/// One measure of an experiment, in two forms.
pub(crate) struct Figure {
    pub markdown_table: String,
    pub svg_chart: String,
}

impl Experiment {
    /// Gives a figure for each measure. `common` are the settings of the whole paper.
    pub fn run(&self, common: &str, scale: f64) -> anyhow::Result<Vec<Figure>> {
        let (setting, values) = self.varies;
        // For each measure, a series for each variant.
        let mut series = vec![Vec::new(); self.measures.len()];
        for variant in self.variants {
            let (pipeline, own) = variant.split_once(' ').unwrap_or((variant, ""));
            let mut results = Vec::new();
            for value in values {
                let words = format!("{common} {} {own} {setting}={value}", self.settings);
                results.push(Case::new(pipeline, &words, scale)?.measure(self.measures)?);
            }
            for (index, of_measure) in series.iter_mut().enumerate() {
                of_measure.push((variant.replace("pe.", ""), results.iter().map(|result| result[index]).collect()));
            }
        }
        let axis = setting.trim_start_matches("pe.");
        let label = |value: &&str| match value.parse::<f64>() {
            Ok(count) if axis == "objects" => (count * scale).ceil().to_string(),
            _ => value.to_string(),
        };
        let labels: Vec<String> = values.iter().map(label).collect();
        let mut figures = Vec::new();
        for (measure, series) in self.measures.iter().zip(series) {
            let title = format!("{}: {}", self.title, measure.name());
            figures.push(Figure {
                markdown_table: markdown_table(&title, axis, &labels, &series),
                svg_chart: chart::lines(&title, axis_caption(axis), &labels, &series),
            });
        }
        Ok(figures)
    }
}

/// What a setting means, for a reader who has only the chart.
fn axis_caption(setting: &str) -> &str {
    match setting {
        "objects" => "number of objects",
        "queries" => "number of queries",
        "radius" => "mean radius of a query, in plane units",
        "speed" => "top speed, in plane units a second",
        "churn" => "share of the queries replaced in each step",
        "mobility" => "share of the objects that move",
        "placement" => "how the objects are spread",
        "workers" => "worker threads",
        "k" => "neighbours that each query asks for",
        "leaf_level" => "levels of the VR-tree above its leaves",
        "least_capability" => "queries that the weakest device can hold",
        "table_side" => "cells along a side of the server's table",
        "level" => "cells from a device to the edge of its table",
        "lambda" => "radius of a mobile region, in plane units",
        "sigma" => "clients for each cell of a server's grid",
        "servers" => "region servers",
        other => other,
    }
}

fn markdown_table(title: &str, axis: &str, labels: &[String], series: &[(String, Vec<f64>)]) -> String {
    let line = |head: &str, cells: Vec<String>| format!("| {head} | {} |\n", cells.join(" | "));
    let mut table = format!("{title}\n\n");
    table += &line(axis, labels.to_vec());
    table += &line("---", vec!["---:".into(); labels.len()]);
    for (name, values) in series {
        table += &line(name, values.iter().map(|&value| chart::abbreviate(value)).collect());
    }
    table
}
