//! `rangewatch bench rounds`

use super::Engine;
use crate::lab::bench::saturation::Target;
use crate::lab::{Workload, WorkloadOptions};
use crate::model::Block;
use std::io::{self, Write};
use std::{sync::Arc, time::Instant};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// How often every object reports
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(2..))]
    rounds: u32,
    #[command(flatten)]
    engine: Engine,
    #[command(flatten)]
    workload: WorkloadOptions,
}

/// A round is timed from its first record to its last encoded event. Its records are made beforehand.
pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let (mut workload, objects) = (Workload::new(&args.workload)?, args.workload.objects as usize);
    let (mut target, mut queries) = (args.engine.start(&args.workload, &workload)?, Block::default());
    let mut time = |block: Block| {
        let rows = 0..block.len();
        target.prepare(Arc::new(block), 1)?;
        let started = Instant::now();
        target.submit(rows).and_then(|()| target.finish()).map(|_| started.elapsed().as_secs_f64())
    };
    workload.register(&mut queries);
    time(queries)?;
    let round = |_| {
        let mut reports = Block::default();
        workload.fill(&mut reports, objects);
        time(reports)
    };
    let mut seconds = (0..args.rounds).map(round).collect::<anyhow::Result<Vec<f64>>>()?;
    let (mean, first) = (seconds.iter().sum::<f64>() / seconds.len() as f64, seconds.remove(0));
    seconds.sort_unstable_by(f64::total_cmp);
    let line = |name: &str, seconds: f64| {
        format!("| {name} | {:.1} | {:.0} |\n", 1e3 * seconds, 1e9 * seconds / objects as f64)
    };
    let lines = [
        line("the first, in which all is new", first),
        line("the median of the others", seconds[seconds.len() / 2]),
        line("the slowest of those", seconds[seconds.len() - 1]),
        line("the mean of all", mean),
    ];
    let (rounds, lines) = (args.rounds, lines.concat());
    Ok(write!(
        io::stdout(),
        "{rounds} rounds of {objects} reports\n\n| round | ms | ns a report |\n| --- | ---: | ---: |\n{lines}"
    )?)
}
