//! One pipeline on one seeded workload, and what can be measured of it.

use super::resources::ResourceUsage;
use super::saturation::Target;
use super::targets::Local;
use crate::dssp::{Counters, Settings, Topology};
use crate::lab::{Workload, WorkloadOptions, compare};
use crate::model::{Block, EventBatch, EventKind, Span, Time};
use crate::runtime::InlineRuntime;
use crate::schemes::{self, BUILT_IN};
use anyhow::{Context, anyhow, ensure};
use clap::Parser;
use std::{ops::Range, sync::Arc, time::Instant};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Measure {
    /// Messages in both directions, for each hundred fixes.
    Messages,
    Uplink,
    Downlink,
    ServerMillis,
    /// The time of all rounds after the first, on `workers` threads.
    WallMillis,
    /// The time to index the objects, with no queries.
    BuildMillis,
    /// The time to answer the queries on objects that are indexed already.
    FirstSearchMillis,
    Precision,
    Handovers,
    /// The size of an object's own answer at the end.
    Neighbours,
    TableBytes,
    /// The size of a table message, against a byte for each of its cells.
    TableShare,
    /// What the process grows by as the objects are indexed.
    IndexBytes,
}

impl Measure {
    pub fn name(self) -> &'static str {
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
            Measure::Neighbours => "neighbours of a client",
            Measure::TableBytes => "bytes of a table message",
            Measure::TableShare => "whole message against a byte for each cell, %",
            Measure::IndexBytes => "bytes of memory for each object",
        }
    }
}

// The settings of a case that are not parameters of a PE.
#[derive(Parser)]
#[command(no_binary_name = true, args_override_self = true)]
struct CaseFlags {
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

pub(crate) struct Case {
    /// The arguments of [`Case::new`], with which another process can make the same case.
    pipeline: String,
    words: String,
    scale: f64,
    flags: CaseFlags,
    topology: Arc<Topology>,
    settings: Settings,
    /// The queries and the first round's reports, in either order, and then the other rounds.
    pub blocks: Vec<Arc<Block>>,
}

impl Case {
    /// `words` are settings such as `objects=1000`, which sets a flag of the workload, or `pe.level=5`, which sets a
    /// parameter of whichever PE has it. `scale` multiplies the number of objects.
    pub fn new(pipeline: &str, words: &str, scale: f64) -> anyhow::Result<Case> {
        let (params, flags): (Vec<&str>, Vec<&str>) =
            words.split_whitespace().partition(|word| word.starts_with("pe."));
        let mut flags = CaseFlags::try_parse_from(flags.iter().map(|word| format!("--{word}")))?;
        flags.workload.objects = (f64::from(flags.workload.objects) * scale).ceil() as u32;
        let topology = with_params(pipeline, &params)?;
        let blocks: Vec<Arc<Block>> = generate_blocks(&flags)?.into_iter().map(Arc::new).collect();
        let mut settings = flags.workload.settings();
        if pipeline == "dibcsr" {
            // In its paper the server knows the top speed of each object.
            settings.top_speeds = Arc::new(compare::top_speeds(&settings, &blocks).by_object);
        }
        Ok(Case { pipeline: pipeline.into(), words: words.into(), scale, blocks, topology, settings, flags })
    }

    /// The time that some of the blocks take on worker threads, after those before them have gone through.
    pub fn wall_seconds(&self, timed: Range<usize>) -> anyhow::Result<f64> {
        let mut target = Local::start(&self.topology, &self.settings, self.flags.workers)?;
        let mut started = Instant::now();
        for (number, block) in self.blocks.iter().enumerate().take(timed.end) {
            if number == timed.start {
                target.finish()?;
                started = Instant::now();
            }
            target.prepare(block.clone(), 1)?;
            target.submit(0..block.len())?;
        }
        target.finish()?;
        Ok(started.elapsed().as_secs_f64())
    }

    /// The bytes by which the process grows for each object that is indexed. It is right only in a fresh process,
    /// which has no freed memory to use again.
    pub fn footprint(&self) -> anyhow::Result<f64> {
        let resident = || ResourceUsage::of(std::process::id()).map(|usage| usage.resident_bytes as f64);
        let mut target = Local::start(&self.topology, &self.settings, 1)?;
        let objects = self.blocks[0].len();
        let before = resident()?;
        target.prepare(self.blocks[0].clone(), 1)?;
        for start in (0..objects).step_by(4096) {
            target.submit(start..objects.min(start + 4096))?;
        }
        target.finish()?;
        Ok((resident()? - before) / objects as f64)
    }

    fn footprint_in_fresh_process(&self) -> anyhow::Result<f64> {
        let arguments = ["bench", "footprint", &self.pipeline, &self.words, &self.scale.to_string()];
        let output = crate::process::own_command()?.args(arguments).output()?;
        let fault = || String::from_utf8_lossy(&output.stderr).into_owned();
        String::from_utf8_lossy(&output.stdout).trim().parse().with_context(fault)
    }

    pub fn replay(&self) -> (EventBatch, Counters) {
        InlineRuntime::replay(&self.topology, &self.settings, &self.blocks)
    }

    pub(super) fn measure(&self, measures: &[Measure]) -> anyhow::Result<Vec<f64>> {
        let millis = |timed: Range<usize>| median_of_three(|| self.wall_seconds(timed.clone())).map(|time| 1e3 * time);
        // One replay serves all the measures that are counted.
        let mut replayed = None;
        let mut values = Vec::new();
        for &measure in measures {
            values.push(match measure {
                Measure::WallMillis => millis(2..self.blocks.len())?,
                Measure::BuildMillis => millis(0..1)?,
                Measure::FirstSearchMillis => millis(1..2)?,
                Measure::IndexBytes => self.footprint_in_fresh_process()?,
                _ => self.count(measure, replayed.get_or_insert_with(|| self.replay()))?,
            });
        }
        Ok(values)
    }

    fn count(&self, measure: Measure, replayed @ (events, counters): &(EventBatch, Counters)) -> anyhow::Result<f64> {
        let fixes: usize = self.blocks.iter().map(|block| block.len() - block.controls().len()).sum();
        let per_fix = |count: u64| 100.0 * count as f64 / fixes as f64;
        let devices = schemes::DeviceCounters::of(counters);
        let [up, down] = [true, false].map(|is_uplink| devices.total(is_uplink).messages);
        Ok(match measure {
            Measure::Messages => per_fix(up + down),
            Measure::Uplink => per_fix(up),
            Measure::Downlink => per_fix(down),
            Measure::Handovers => per_fix(devices.regions.get("handovers").copied().unwrap_or(0)),
            Measure::Neighbours => {
                let count = |kind| events.rows().iter().filter(|row| row.kind == kind).count() as f64;
                (count(EventKind::Enter) - count(EventKind::Exit)) / f64::from(self.flags.workload.objects)
            }
            Measure::TableBytes => {
                devices.traffic.get("table").map_or(0.0, |tables| tables.bytes as f64 / tables.messages as f64)
            }
            Measure::TableShare => {
                let level = self.words.rsplit_once("pe.level=").context("no level is set")?.1;
                let side = 2.0 * level.split(' ').next().unwrap_or(level).parse::<f64>()? + 1.0;
                100.0 * self.count(Measure::TableBytes, replayed)? / (side * side)
            }
            Measure::Precision => {
                let reference = with_params(schemes::DEFAULT_PIPELINE, &[])?;
                let (truth, _) = InlineRuntime::replay(&reference, &self.settings, &self.blocks);
                let end =
                    self.blocks.iter().flat_map(|block| block.times().last()).max().copied().unwrap_or(Time::NONE);
                100.0 * compare::precision(&truth, events, [self.flags.workload.start, end])
            }
            _ => 1e3 * counters.server_time.as_secs_f64(),
        })
    }
}

fn generate_blocks(flags: &CaseFlags) -> anyhow::Result<Vec<Block>> {
    let options = &flags.workload;
    let mut workload = Workload::new(options)?;
    let (mut reports, mut queries) = (Block::default(), Block::default());
    workload.push_reports(&mut reports, options.objects as usize);
    workload.push_queries(&mut queries);
    let mut blocks = if flags.objects_first {
        queries.set_times(options.start);
        vec![reports, queries]
    } else {
        queries.set_times(options.start.minus(Span::from_micros(1)));
        vec![queries, reports]
    };
    for _ in 1..flags.rounds {
        let (mut all, mut moving) = (Block::default(), Block::default());
        workload.push_reports(&mut all, options.objects as usize);
        for row in 0..all.len() {
            // The hash of an object's id decides whether it moves, so that the same ones do in every round.
            let is_report = !all.rows()[row].id.is_empty();
            if !is_report || f64::from(all.keys()[row] % 1000) < 1000.0 * flags.mobility {
                moving.push_copy(&all, row);
            }
        }
        blocks.push(moving);
    }
    Ok(blocks)
}

fn median_of_three(run: impl Fn() -> anyhow::Result<f64>) -> anyhow::Result<f64> {
    let mut seconds = [run()?, run()?, run()?];
    seconds.sort_unstable_by(f64::total_cmp);
    Ok(seconds[1])
}

/// A pipeline file with a parameter set in the first PE that takes it.
fn with_param(file: &toml::Table, param: &toml::Table) -> Option<toml::Table> {
    (0..file.get("pe")?.as_array()?.len()).find_map(|pe| {
        let mut file = file.clone();
        let table = file.get_mut("pe")?.get_mut(pe)?.as_table_mut()?;
        table.entry("params").or_insert(toml::Table::new().into()).as_table_mut()?.extend(param.clone());
        schemes::parse(&file.to_string()).is_ok().then_some(file)
    })
}

/// A built-in pipeline with some parameters set. The pipelines of an experiment share their settings, so one that is
/// meant for another pipeline is left out. One that none takes is an error.
fn with_params(name: &str, params: &[&str]) -> anyhow::Result<Arc<Topology>> {
    let (_, text) =
        BUILT_IN.iter().find(|(built_in, _)| *built_in == name).with_context(|| format!("no pipeline {name}"))?;
    let mut file: toml::Table = text.parse()?;
    for word in params {
        let param: toml::Table = word.trim_start_matches("pe.").parse()?;
        let is_taken_by = |text: &str| text.parse().is_ok_and(|other| with_param(&other, &param).is_some());
        match with_param(&file, &param) {
            Some(changed) => file = changed,
            None => ensure!(BUILT_IN.iter().any(|(_, text)| is_taken_by(text)), "no pipeline takes {word}"),
        }
    }
    schemes::parse(&file.to_string()).map_err(|faults| anyhow!(faults.join("\n")))
}
