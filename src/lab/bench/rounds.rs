//! Times the rounds of a workload, in each of which every object reports.

use super::saturation::Target;
use crate::lab::Workload;
use crate::model::Block;
use std::{fmt, sync::Arc, time::Instant};

/// It is displayed as a Markdown table, which needs at least two rounds.
pub(crate) struct RoundTimes {
    objects: usize,
    seconds: Vec<f64>,
}

/// A round is timed from its first record to its last encoded event. Its records are made beforehand.
pub(crate) fn time_rounds(
    target: &mut dyn Target,
    mut workload: Workload,
    queries: Block,
    rounds: u32,
) -> anyhow::Result<RoundTimes> {
    time_block(target, queries)?;
    let objects = workload.objects();
    let mut seconds = Vec::new();
    for _ in 0..rounds {
        let mut reports = Block::default();
        workload.push_reports(&mut reports, objects);
        seconds.push(time_block(target, reports)?);
    }
    Ok(RoundTimes { objects, seconds })
}

fn time_block(target: &mut dyn Target, block: Block) -> anyhow::Result<f64> {
    let rows = 0..block.len();
    target.prepare(Arc::new(block), 1)?;
    let started = Instant::now();
    target.submit(rows)?;
    target.finish()?;
    Ok(started.elapsed().as_secs_f64())
}

impl fmt::Display for RoundTimes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (rounds, objects) = (self.seconds.len(), self.objects);
        let mut later = self.seconds[1..].to_vec();
        later.sort_unstable_by(f64::total_cmp);
        writeln!(f, "{rounds} rounds of {objects} reports\n\n| round | ms | ns a report |\n| --- | ---: | ---: |")?;
        for (name, seconds) in [
            ("the first, in which all is new", self.seconds[0]),
            ("the median of the others", later[later.len() / 2]),
            ("the slowest of those", later[later.len() - 1]),
            ("the mean of all", self.seconds.iter().sum::<f64>() / rounds as f64),
        ] {
            writeln!(f, "| {name} | {:.1} | {:.0} |", 1e3 * seconds, 1e9 * seconds / objects as f64)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_round_counts_only_in_its_own_row_and_the_mean() {
        let table = RoundTimes { objects: 1000, seconds: vec![0.014, 0.003, 0.001, 0.002] }.to_string();
        let rows = [
            "| the first, in which all is new | 14.0 | 14000 |",
            "| the median of the others | 2.0 | 2000 |",
            "| the slowest of those | 3.0 | 3000 |",
            "| the mean of all | 5.0 | 5000 |",
        ];
        assert_eq!(table.lines().skip(4).collect::<Vec<_>>(), rows);
    }
}
