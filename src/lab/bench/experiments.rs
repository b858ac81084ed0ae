//! Runs pipelines on seeded workloads while one parameter varies, and tabulates what they cost.

use super::saturation::Target;
use super::targets::Local;
use super::usage::Usage;
use crate::dssp::{Counters, Settings, Topology};
use crate::lab::{Workload, WorkloadOptions, chart, compare};
use crate::model::{Block, EventBatch, Span, Time};
use crate::runtime::InlineRuntime;
use crate::schemes::{self, BUILT_IN};
use anyhow::{Context, anyhow};
use clap::Parser;
use std::{process::Command, sync::Arc, time::Instant};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    /// Both ways, for each object in each round.
    Messages,
    Uplink,
    Downlink,
    ServerMillis,
    /// From the first record to the last event, on `workers` threads.
    WallMillis,
    /// To index the objects, with no queries.
    BuildMillis,
    /// To answer the queries on objects that are indexed already.
    FirstSearchMillis,
    Precision,
    Handovers,
    TableBytes,
    /// Against a byte for each of its cells.
    TableShare,
    /// What the process grows by as the objects are indexed.
    IndexBytes,
}

impl Measure {
    fn name(self) -> &'static str {
        match self {
            Measure::Messages => "messages per 100 fixes",
            Measure::Uplink => "messages from devices per 100 fixes",
            Measure::Downlink => "messages to devices per 100 fixes",
            Measure::ServerMillis => "server time, ms",
            Measure::WallMillis => "time, ms",
            Measure::BuildMillis => "time to build the index, ms",
            Measure::FirstSearchMillis => "time of the initial search, ms",
            Measure::Precision => "share of time that an answer is right, %",
            Measure::Handovers => "handovers per 100 fixes",
            Measure::TableBytes => "bytes of a table message",
            Measure::TableShare => "whole message against a byte for each cell, %",
            Measure::IndexBytes => "bytes of memory for each object",
        }
    }
}

/// Settings are words such as `objects=1000`, which set a flag of the workload, or `pe.level=5`, which set a
/// parameter of whichever PE has it. A variant is a pipeline's name and then settings of its own.
pub(crate) struct Experiment {
    pub title: &'static str,
    pub settings: &'static str,
    /// The setting that varies, and its values.
    pub varies: (&'static str, &'static [&'static str]),
    pub variants: &'static [&'static str],
    pub measures: &'static [Measure],
}

#[derive(Parser)]
#[command(no_binary_name = true, args_override_self = true)]
struct Flags {
    #[arg(long, default_value_t = 10)]
    rounds: usize,
    #[arg(long, default_value_t = 1)]
    workers: usize,
    /// The share of the objects that moves in each round after the first.
    #[arg(long, default_value_t = 1.0)]
    mobility: f64,
    /// The queries come after the first round, and must search its objects.
    #[arg(long)]
    objects_first: bool,
    #[command(flatten)]
    workload: WorkloadOptions,
}

/// One pipeline on one workload.
pub(crate) struct Case {
    /// What it was made from.
    recipe: [String; 3],
    flags: Flags,
    topology: Arc<Topology>,
    settings: Settings,
    /// The queries and the first round's reports, in either order, and then the other rounds.
    pub blocks: Vec<Arc<Block>>,
}

impl Case {
    /// `scale` multiplies the number of objects.
    pub fn new(pipeline: &str, words: &str, scale: f64) -> anyhow::Result<Case> {
        let (params, flags): (Vec<&str>, Vec<&str>) =
            words.split_whitespace().partition(|word| word.starts_with("pe."));
        let mut flags = Flags::try_parse_from(flags.iter().map(|word| format!("--{word}")))?;
        flags.workload.objects = (f64::from(flags.workload.objects) * scale).ceil() as u32;
        let (options, mut workload) = (&flags.workload, Workload::new(&flags.workload)?);
        let mut blocks = [Block::default(), Block::default()];
        workload.fill(&mut blocks[0], options.objects as usize);
        workload.register(&mut blocks[1]);
        if flags.objects_first {
            blocks[1].set_times(options.start);
        } else {
            blocks[1].set_times(options.start.minus(Span::from_micros(1)));
            blocks.reverse();
        }
        let round = |_| {
            let (mut all, mut moving) = (Block::default(), Block::default());
            workload.fill(&mut all, options.objects as usize);
            let moves = |row: &usize| {
                all.rows()[*row].id.is_empty() || f64::from(all.keys()[*row] % 1000) < 1000.0 * flags.mobility
            };
            (0..all.len()).filter(moves).for_each(|row| moving.push_copy(&all, row));
            moving
        };
        let blocks = blocks.into_iter().chain((1..flags.rounds).map(round)).map(Arc::new).collect();
        let settings = options.settings();
        let recipe = [pipeline.into(), words.into(), scale.to_string()];
        Ok(Case { recipe, topology: with_params(pipeline, &params)?, settings, blocks, flags })
    }

    pub fn wall_seconds(&self, skipped: usize, timed: usize) -> anyhow::Result<f64> {
        let (mut target, mut started) =
            (Local::start(&self.topology, &self.settings, self.flags.workers)?, Instant::now());
        for (number, block) in self.blocks.iter().enumerate().take(skipped + timed) {
            if number == skipped {
                target.finish()?;
                started = Instant::now();
            }
            target.prepare(block.clone(), 1).and_then(|()| target.submit(0..block.len()))?;
        }
        target.finish().map(|_| started.elapsed().as_secs_f64())
    }

    /// Only in a fresh process, which has no freed memory to use again.
    pub fn footprint(&self) -> anyhow::Result<f64> {
        let resident = || Usage::of(std::process::id()).map(|usage| usage.resident_bytes as f64);
        let (mut target, objects) = (Local::start(&self.topology, &self.settings, 1)?, self.blocks[0].len());
        let before = resident()?;
        target.prepare(self.blocks[0].clone(), 1)?;
        (0..objects).step_by(4096).try_for_each(|start| target.submit(start..objects.min(start + 4096)))?;
        target.finish()?;
        Ok((resident()? - before) / objects as f64)
    }

    fn footprint_apart(&self) -> anyhow::Result<f64> {
        let output = Command::new(std::env::current_exe()?).args(["bench", "footprint"]).args(&self.recipe).output()?;
        let fault = || String::from_utf8_lossy(&output.stderr).into_owned();
        String::from_utf8_lossy(&output.stdout).trim().parse().with_context(fault)
    }

    pub fn replay(&self) -> (EventBatch, Counters) {
        InlineRuntime::replay(&self.topology, &self.settings, &self.blocks)
    }

    fn measure(&self, measures: &[Measure]) -> anyhow::Result<Vec<f64>> {
        let mut replayed = None;
        let measure = |measure: &Measure| {
            let (skipped, timed) = match measure {
                Measure::WallMillis => (2, usize::MAX / 2),
                Measure::BuildMillis => (0, 1),
                Measure::FirstSearchMillis => (1, 1),
                Measure::IndexBytes => return self.footprint_apart(),
                _ => return self.count(*measure, replayed.get_or_insert_with(|| self.replay())),
            };
            Ok(1e3 * median(|| self.wall_seconds(skipped, timed))?)
        };
        measures.iter().map(measure).collect()
    }

    fn count(&self, measure: Measure, replayed @ (events, counters): &(EventBatch, Counters)) -> anyhow::Result<f64> {
        let per_fix =
            |count: u64| 100.0 * count as f64 / (self.flags.rounds as f64 * f64::from(self.flags.workload.objects));
        let devices = schemes::DeviceCounters::of(counters);
        let [up, down] = [true, false].map(|is_uplink| devices.total(is_uplink).messages);
        Ok(match measure {
            Measure::Messages => per_fix(up + down),
            Measure::Uplink => per_fix(up),
            Measure::Downlink => per_fix(down),
            Measure::Handovers => per_fix(devices.regions.get("handovers").copied().unwrap_or(0)),
            Measure::TableBytes => {
                devices.traffic.get("table").map_or(0.0, |tables| tables.bytes as f64 / tables.messages as f64)
            }
            Measure::TableShare => {
                let level = self.recipe[1].rsplit_once("pe.level=").context("no level is set")?.1;
                let side = 2.0 * level.split(' ').next().unwrap_or(level).parse::<f64>()? + 1.0;
                100.0 * self.count(Measure::TableBytes, replayed)? / (side * side)
            }
            Measure::Precision => {
                let truth =
                    InlineRuntime::replay(&with_params(schemes::DEFAULT_PIPELINE, &[])?, &self.settings, &self.blocks)
                        .0;
                let end =
                    self.blocks.iter().flat_map(|block| block.times().last()).max().copied().unwrap_or(Time::NONE);
                100.0 * compare::precision(&truth, events, [self.flags.workload.start, end])
            }
            _ => 1e3 * counters.server_time.as_secs_f64(),
        })
    }
}

/// Of three runs.
pub(crate) fn median(run: impl Fn() -> anyhow::Result<f64>) -> anyhow::Result<f64> {
    let mut seconds = [run()?, run()?, run()?];
    seconds.sort_unstable_by(f64::total_cmp);
    Ok(seconds[1])
}

/// A built-in pipeline with some parameters set, each in the PE that takes it. One that none takes is left out.
fn with_params(name: &str, params: &[&str]) -> anyhow::Result<Arc<Topology>> {
    let (_, text) =
        BUILT_IN.iter().find(|(built_in, _)| *built_in == name).with_context(|| format!("no pipeline {name}"))?;
    let mut file: toml::Table = text.parse()?;
    for param in params {
        let param: toml::Table = param.trim_start_matches("pe.").parse()?;
        let with_param = |pe: usize| {
            let mut file = file.clone();
            let table = file.get_mut("pe")?.get_mut(pe)?.as_table_mut()?;
            table.entry("params").or_insert(toml::Table::new().into()).as_table_mut()?.extend(param.clone());
            schemes::parse(&file.to_string()).is_ok().then_some(file)
        };
        file = (0..8).find_map(with_param).unwrap_or(file);
    }
    schemes::parse(&file.to_string()).map_err(|faults| anyhow!(faults.join("\n")))
}

impl Experiment {
    /// For each measure: a Markdown table, and a chart.
    pub fn run(&self, common: &str, scale: f64) -> anyhow::Result<Vec<(String, String)>> {
        let ((setting, values), mut results) = (self.varies, Vec::new());
        for variant in self.variants {
            let (pipeline, own) = variant.split_once(' ').unwrap_or((variant, ""));
            let case = |value| {
                Case::new(pipeline, &format!("{common} {} {own} {setting}={value}", self.settings), scale)?
                    .measure(self.measures)
            };
            results.push(values.iter().map(case).collect::<anyhow::Result<Vec<_>>>()?);
        }
        let axis = setting.trim_start_matches("pe.");
        let scaled = |value: &&str| {
            value
                .parse::<f64>()
                .ok()
                .filter(|_| axis == "objects")
                .map_or(value.to_string(), |count| (count * scale).ceil().to_string())
        };
        let labels: Vec<String> = values.iter().map(scaled).collect();
        let report = |(place, measure): (usize, &Measure)| {
            let series = self
                .variants
                .iter()
                .zip(&results)
                .map(|(variant, row)| (variant.replace("pe.", ""), row.iter().map(|all| all[place]).collect()));
            let (series, title): (Vec<(String, Vec<f64>)>, _) =
                (series.collect(), format!("{}: {}", self.title, measure.name()));
            let line = |head: &str, cells: Vec<String>| format!("| {head} | {} |\n", cells.join(" | "));
            let rows: String = series
                .iter()
                .map(|(name, values)| line(name, values.iter().map(|&value| chart::brief(value)).collect()))
                .collect();
            let table = format!(
                "{title}\n\n{}{}{rows}",
                line(axis, labels.clone()),
                line("---", vec!["---:".into(); labels.len()])
            );
            (table, chart::lines(&title, axis, &labels, &series))
        };
        Ok(self.measures.iter().enumerate().map(report).collect())
    }
}
