//! The loop that people write themselves: one thread, an R-tree of the fences, and each object's last answer.
//!
//! It gets the engine's own ids, shapes and exact tests, so the comparison is of the design alone.

use super::case::{Case, median_of_three};
use crate::geometry::{Rect, Shape, envelope};
use crate::lab::chart;
use crate::model::{Block, Id};
use anyhow::ensure;
use hashbrown::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use std::{io::Write, sync::Arc, time::Instant};

const WORKLOAD: &str = "size=50000 objects=500000 queries=10000 radius=100 placement=gaussian speed=15 rounds=12";

/// Times the loop, and then the engine in several setups, and writes a table as it goes. `scale` multiplies the
/// number of objects. Each figure is the median of three runs, on reports that are in memory already.
pub(crate) fn race(scale: f64, cores: usize, out: &mut impl Write) -> anyhow::Result<()> {
    let case = Case::new("dis", WORKLOAD, scale)?;
    let events = case.replay().0.rows().len() as u64;
    let reports: usize = case.blocks.iter().map(|block| block.len() - block.controls().len()).sum();
    let loop_seconds = median_of_three(|| {
        let started = Instant::now();
        ensure!(count_events(&case.blocks) == events, "the baseline and the engine disagree");
        Ok(started.elapsed().as_secs_f64())
    })?;
    writeln!(out, "{reports} reports and {events} events\n\n| | reports/s | times the loop |\n| --- | ---: | ---: |")?;
    let mut line = |name: &str, seconds: f64| {
        writeln!(out, "| {name} | {} | {:.1} |", chart::abbreviate(reports as f64 / seconds), loop_seconds / seconds)
    };
    line("R-tree loop, one thread", loop_seconds)?;
    let all = format!("workers={cores}");
    let listed = format!("{all} pe.lazy_lists=false");
    for (name, settings) in [
        ("one worker", ""),
        ("all cores", &all),
        ("all cores, object lists", &listed),
        ("all cores, object lists, portable code", &format!("{listed} pe.vector_kernels=false")),
        ("all cores, object lists, VR-tree", &format!("{listed} pe.index='vr-tree'")),
    ] {
        let case = Case::new("dis", &format!("{WORKLOAD} {settings}"), scale)?;
        line(name, median_of_three(|| case.wall_seconds(0..case.blocks.len()))?)?;
    }
    Ok(())
}

/// Runs the loop, and gives the number of events. The fences must come before the reports, and stay.
fn count_events(blocks: &[Arc<Block>]) -> u64 {
    let queries = blocks.iter().flat_map(|block| block.queries());
    let shapes: Vec<&Shape> = queries.filter_map(|query| query.fence()).collect();
    let entry =
        |(shape, number): (&&Shape, u32)| GeomWithData::new(Rectangle::from_aabb(envelope(&shape.bounds())), number);
    let tree = RTree::bulk_load(shapes.iter().zip(0..).map(entry).collect());
    let mut answers = HashMap::<&Id, Vec<u32>>::new();
    let mut inside = Vec::new();
    let mut events = 0;
    for row in blocks.iter().flat_map(|block| block.rows()).filter(|row| row.at.is_somewhere()) {
        inside.clear();
        let near = tree.locate_in_envelope_intersecting(envelope(&Rect::at(row.at)));
        inside.extend(near.map(|entry| entry.data).filter(|&number| shapes[number as usize].holds(row.at)));
        let before = answers.entry(&row.id).or_default();
        if *before != inside {
            events += inside.len() + before.len() - 2 * inside.iter().filter(|number| before.contains(number)).count();
            before.clone_from(&inside);
        }
    }
    events as u64
}
