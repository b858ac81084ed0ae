//! The method of the DHI paper: offer load at rising rates into a bounded queue, whatever the engine does, and
//! find the highest rate at which the queue does not grow.

use crate::lab::Workload;
use crate::model::Block;
use std::{ops::Range, sync::Arc, thread, time::Duration, time::Instant};

/// Records that may wait. One more fails the trial.
const QUEUE: usize = 100_000;
/// Records arrive in this many bursts a second.
const BURSTS: f64 = 2000.0;
/// The backlog may rise by this share of what is offered, for noise.
const TOLERANCE: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Load {
    /// Position reports
    Reports,
    /// New queries, each of which replaces the oldest
    Queries,
}

/// When some records were through: all up to a row.
pub(crate) type Progress = Vec<(Instant, usize)>;

/// Something that takes records.
pub(crate) trait Target {
    /// Gets ready to be sent a block in pieces whose ends are multiples of `burst`.
    fn prepare(&mut self, block: Arc<Block>, burst: usize) -> anyhow::Result<()>;
    /// Waits while it has no room.
    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()>;
    /// Waits until all is through. Gives when each piece was, and when events were seen with the row of each.
    fn finish(&mut self) -> anyhow::Result<(Progress, Progress)>;
}

#[derive(Clone, Debug, serde::Serialize)]
pub(crate) struct Trial {
    pub rate: f64,
    pub is_sustained: bool,
    pub greatest_queue: usize,
    /// In seconds, from when a record was due to be sent: the median, the 99th percentile, and the greatest.
    pub latency: [f64; 3],
}

pub(crate) struct Harness<'a> {
    pub target: &'a mut dyn Target,
    pub workload: Workload,
    pub load: Load,
    pub duration: Duration,
}

impl Harness<'_> {
    /// Registers the queries, and has every object report once.
    pub fn warm_up(&mut self, objects: usize) -> anyhow::Result<()> {
        let [mut queries, mut reports] = Default::default();
        self.workload.register(&mut queries);
        self.workload.fill(&mut reports, objects);
        [queries, reports].into_iter().try_for_each(|block: Block| {
            let rows = block.len();
            self.target.prepare(Arc::new(block), QUEUE)?;
            (0..rows).step_by(QUEUE).try_for_each(|start| self.target.submit(start..rows.min(start + QUEUE)))?;
            self.target.finish().map(drop)
        })
    }

    /// The load is made beforehand, so that making it takes no processor from the engine.
    pub fn trial(&mut self, rate: f64) -> anyhow::Result<Trial> {
        let (mut block, count) = (Block::default(), (rate * self.duration.as_secs_f64()).max(8.0) as usize);
        match self.load {
            Load::Reports => self.workload.fill(&mut block, count),
            Load::Queries => {
                self.workload.churn(&mut block, count);
                // Undated, each query is searched for by itself.
                block.set_times(crate::model::Time::NONE);
            }
        }
        let (rows, burst) = (block.len(), (rate / BURSTS).ceil() as usize);
        anyhow::ensure!(rows > 0, "there are no queries to replace; give --queries");
        self.target.prepare(Arc::new(block), burst)?;

        let (start, mut sent, mut greatest_queue) = (Instant::now(), 0, 0);
        let due = |row: usize| start + Duration::from_secs_f64(row as f64 / rate);
        while sent < rows && greatest_queue <= QUEUE {
            thread::sleep(due(sent + burst).saturating_duration_since(Instant::now()));
            let arrived = ((start.elapsed().as_secs_f64() * rate) as usize / burst * burst).max(sent + burst).min(rows);
            greatest_queue = greatest_queue.max(arrived - sent);
            self.target.submit(std::mem::replace(&mut sent, arrived)..arrived)?;
        }
        let (through, seen) = self.target.finish()?;

        // What has left the queue may still wait inside the engine, so growth is judged by the time to get through.
        let lag = |row: usize| {
            through
                .get(through.partition_point(|&(_, end)| end <= row))
                .map_or(0.0, |(at, _)| (*at - due(row)).as_secs_f64())
        };
        let lags: Vec<f64> = (0..1000).map(|place| lag(sent * place / 1000)).collect();
        let growth = percentiles(lags[750..].to_vec())[0] - percentiles(lags[250..500].to_vec())[0];
        let is_sustained = greatest_queue <= QUEUE && growth <= TOLERANCE * self.duration.as_secs_f64() / 2.0;
        let of_events = seen.iter().map(|&(at, row)| at.saturating_duration_since(due(row)).as_secs_f64()).collect();
        Ok(Trial {
            rate,
            is_sustained,
            greatest_queue,
            latency: percentiles(if seen.is_empty() { lags } else { of_events }),
        })
    }

    /// Doubles the rate until it is not sustained, and then halves the gap. A failure must be seen twice.
    pub fn search(&mut self, first_rate: f64, mut tell: impl FnMut(&Trial)) -> anyhow::Result<Vec<Trial>> {
        let (mut trials, mut held, mut failed) = (Vec::new(), 0.0, f64::INFINITY);
        while failed > held * 1.1 && failed > 10.0 && held < 1e8 {
            let rate =
                if failed.is_finite() { f64::midpoint(held, failed).round() } else { first_rate.max(2.0 * held) };
            let first = self.trial(rate)?;
            let trial = if first.is_sustained { first } else { self.trial(rate)? };
            *if trial.is_sustained { &mut held } else { &mut failed } = rate;
            tell(&trial);
            trials.push(trial);
        }
        trials.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        Ok(trials)
    }
}

fn percentiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_unstable_by(f64::total_cmp);
    [0.5, 0.99, 1.0].map(|share| values[((values.len() - 1) as f64 * share).ceil() as usize])
}
