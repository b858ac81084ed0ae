//! The method of the DHI paper: offer load at rising rates into a bounded queue, whatever the engine does, and
//! find the highest rate at which the queue does not grow.

use crate::lab::{Workload, chart};
use crate::model::{Block, Time};
use std::{ops::Range, sync::Arc, thread, time::Duration, time::Instant};

/// This many records may wait. One more fails the trial.
const QUEUE_LIMIT: usize = 100_000;
/// Records arrive in this many bursts a second.
const BURSTS: f64 = 2000.0;
/// The backlog may rise by this share of what is offered, for noise.
const TOLERANCE: f64 = 0.02;
/// Towards the end of a trial, the engine may be behind by this share of its duration.
const MOST_BEHIND: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Load {
    /// Position reports
    Reports,
    /// New queries, each of which replaces the oldest
    Queries,
}

impl Load {
    /// What its rate counts.
    pub fn unit(self) -> &'static str {
        match self {
            Load::Reports => "objects",
            Load::Queries => "queries",
        }
    }

    /// The rate at which a search begins.
    fn first_rate(self) -> f64 {
        match self {
            Load::Reports => 125_000.0,
            Load::Queries => 5_000.0,
        }
    }
}

/// Instants, each with a row of the block that a target had reached by then.
pub(crate) type Progress = Vec<(Instant, usize)>;

/// What a benchmark sends its records to.
pub(crate) trait Target {
    /// Gets ready to be sent a block in pieces whose ends are multiples of `burst`.
    fn prepare(&mut self, block: Arc<Block>, burst: usize) -> anyhow::Result<()>;
    /// Sends some rows of the block, and waits while there is no room for them.
    fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()>;
    /// Waits until all is through. Gives when each piece was, and when events were seen with the row of each.
    fn finish(&mut self) -> anyhow::Result<(Progress, Progress)>;
}

/// The result of offering one rate.
#[derive(Clone, Debug, serde::Serialize)]
pub(crate) struct Trial {
    pub rate: f64,
    pub is_sustained: bool,
    pub greatest_queue: usize,
    /// The latency in seconds, from when a record was due to be sent: the median, the 99th percentile, and the greatest.
    pub latency: [f64; 3],
}

impl Trial {
    pub fn describe(&self, load: Load) -> String {
        let Trial { rate, is_sustained, greatest_queue, latency: [median, p99, _] } = self;
        let unit = load.unit();
        let verdict = if *is_sustained { "held" } else { "not held" };
        format!(
            "{rate} {unit}/s {verdict}: queue up to {greatest_queue}, latency {:.1} ms median, {:.1} ms at the 99th percentile",
            1e3 * median,
            1e3 * p99
        )
    }
}

/// An SVG of the queue's depth and the latency against the rate.
pub(crate) fn chart_of(trials: &[Trial], load: Load) -> String {
    let labels: Vec<String> = trials.iter().map(|trial| chart::abbreviate(trial.rate)).collect();
    let axis = format!("{} offered a second", load.unit());
    let series = |name: &str, value: fn(&Trial) -> f64| (name.to_owned(), trials.iter().map(value).collect());
    let latencies =
        [series("median", |trial| 1e3 * trial.latency[0]), series("99th percentile", |trial| 1e3 * trial.latency[1])];
    let depths = [series("greatest depth", |trial| trial.greatest_queue as f64)];
    chart::stacked([
        chart::lines("Records in the queue", &axis, &labels, &depths),
        chart::lines("Latency, ms", &axis, &labels, &latencies),
    ])
}

pub(crate) struct Harness<'a> {
    pub target: &'a mut dyn Target,
    pub workload: Workload,
    pub load: Load,
    pub duration: Duration,
}

impl Harness<'_> {
    /// Registers the workload's queries, and has every object report once.
    pub fn warm_up(&mut self, queries: Block) -> anyhow::Result<()> {
        let mut reports = Block::default();
        let objects = self.workload.objects();
        self.workload.push_reports(&mut reports, objects);
        for block in [queries, reports] {
            let rows = block.len();
            self.target.prepare(Arc::new(block), QUEUE_LIMIT)?;
            for start in (0..rows).step_by(QUEUE_LIMIT) {
                self.target.submit(start..rows.min(start + QUEUE_LIMIT))?;
            }
            self.target.finish()?;
        }
        Ok(())
    }

    /// Offers one rate. The load is made beforehand, so that making it takes no processor from the engine.
    pub fn trial(&mut self, rate: f64) -> anyhow::Result<Trial> {
        let block = self.make_load(rate);
        let rows = block.len();
        let burst = (rate / BURSTS).ceil() as usize;
        anyhow::ensure!(rows > 0, "there are no queries to replace; give --queries");
        self.target.prepare(Arc::new(block), burst)?;

        let start = Instant::now();
        let (mut sent, mut greatest_queue) = (0, 0);
        let due = |row: usize| start + Duration::from_secs_f64(row as f64 / rate);
        while sent < rows && greatest_queue <= QUEUE_LIMIT {
            thread::sleep(due(sent + burst).saturating_duration_since(Instant::now()));
            let arrived = ((start.elapsed().as_secs_f64() * rate) as usize / burst * burst).max(sent + burst).min(rows);
            greatest_queue = greatest_queue.max(arrived - sent);
            self.target.submit(sent..arrived)?;
            sent = arrived;
        }
        let (through, seen) = self.target.finish()?;
        if sent < rows {
            // The workload has moved on. Without the rest, every object would begin the next trial with a costly leap.
            self.target.submit(sent..rows)?;
            self.target.finish()?;
        }

        // What has left the queue may still wait inside the engine, so growth is judged by the time to get through.
        let lag = |row: usize| {
            through
                .get(through.partition_point(|&(_, end)| end <= row))
                .map_or(0.0, |(at, _)| (*at - due(row)).as_secs_f64())
        };
        let lags: Vec<f64> = (0..1000).map(|place| lag(sent * place / 1000)).collect();
        let is_sustained = greatest_queue <= QUEUE_LIMIT && keeps_up(&lags, self.duration);
        let of_events = seen.iter().map(|&(at, row)| at.saturating_duration_since(due(row)).as_secs_f64()).collect();
        Ok(Trial {
            rate,
            is_sustained,
            greatest_queue,
            latency: percentiles(if seen.is_empty() { lags } else { of_events }),
        })
    }

    fn make_load(&mut self, rate: f64) -> Block {
        let count = (rate * self.duration.as_secs_f64()).max(8.0) as usize;
        let mut block = Block::default();
        match self.load {
            Load::Reports => self.workload.push_reports(&mut block, count),
            Load::Queries => {
                self.workload.push_replacements(&mut block, count);
                // A record without a time is a step of its own, so each query is searched for by itself.
                block.set_times(Time::NONE);
            }
        }
        block
    }

    /// Doubles the rate until it is not sustained, and then halves the gap. A failure must be seen twice.
    pub fn search(&mut self, mut on_trial: impl FnMut(&Trial)) -> anyhow::Result<Vec<Trial>> {
        let first_rate = self.load.first_rate();
        let mut trials = Vec::new();
        let (mut held, mut failed) = (0.0, f64::INFINITY);
        while failed > held * 1.1 && failed > 10.0 && held < 1e8 {
            let rate =
                if failed.is_finite() { f64::midpoint(held, failed).round() } else { first_rate.max(2.0 * held) };
            let first = self.trial(rate)?;
            let trial = if first.is_sustained { first } else { self.trial(rate)? };
            if trial.is_sustained {
                held = rate;
            } else {
                failed = rate;
            }
            on_trial(&trial);
            trials.push(trial);
        }
        trials.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        Ok(trials)
    }
}

/// Judges a trial by the seconds that records took to get through, sampled evenly from its start to its end.
fn keeps_up(lags: &[f64], duration: Duration) -> bool {
    let (seconds, quarter) = (duration.as_secs_f64(), lags.len() / 4);
    let [early, ..] = percentiles(lags[quarter..2 * quarter].to_vec());
    let [late, ..] = percentiles(lags[3 * quarter..].to_vec());
    let is_growing = late - early > TOLERANCE * seconds / 2.0;

    // An engine that is overrun takes its backlog in a few large batches. The later records of a batch wait less than
    // the earlier ones, which can hide the growth. The least lag stands for what the link and the disk always add.
    let least = lags.iter().copied().fold(f64::INFINITY, f64::min);
    let is_behind = late - least > MOST_BEHIND * seconds;
    !is_growing && !is_behind
}

/// The median, the 99th percentile and the greatest.
fn percentiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_unstable_by(f64::total_cmp);
    [0.5, 0.99, 1.0].map(|share| values[((values.len() - 1) as f64 * share).ceil() as usize])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::WorkloadOptions;
    use clap::Parser;

    /// Judges a trial of one second, in which a record that is due at some time is through at `through` of that time.
    fn is_held(through: impl Fn(f64) -> f64) -> bool {
        let lags: Vec<f64> = (0..1000).map(|place| f64::from(place) / 1000.0).map(|due| through(due) - due).collect();
        keeps_up(&lags, Duration::from_secs(1))
    }

    #[test]
    fn a_steady_delay_is_held_however_long_it_is() {
        assert!(is_held(|due| due + 0.001));
        assert!(is_held(|due| due + 0.4));
        assert!(is_held(|due| (due * 40.0).ceil() / 40.0 + 0.01), "batches of 25 ms");
    }

    #[test]
    fn a_pause_that_is_made_up_for_is_held() {
        assert!(is_held(|due| if (0.5..0.7).contains(&due) { 0.7 } else { due + 0.001 }));
    }

    #[test]
    fn an_engine_that_is_a_little_too_slow_does_not_hold() {
        assert!(!is_held(|due| 1.05 * due));
    }

    #[test]
    fn a_backlog_that_is_taken_in_large_batches_is_not_held() {
        assert!(!is_held(|due| if due < 0.2 { 1.5 * due } else { 1.5 }), "one batch for most of the trial");
        assert!(!is_held(|due| if due < 0.01 { due } else { 1.1 }), "an engine that is only a tenth too slow");
        assert!(!is_held(|due| if due < 0.1 { due } else { due + 0.5 }), "a pause that is never made up for");
    }

    /// Counts the rows that it is sent, which must come in order.
    struct RowCounter(usize);

    impl Target for RowCounter {
        fn prepare(&mut self, _: Arc<Block>, _: usize) -> anyhow::Result<()> {
            Ok(())
        }

        fn submit(&mut self, rows: Range<usize>) -> anyhow::Result<()> {
            assert_eq!(rows.start, self.0);
            self.0 = rows.end;
            Ok(())
        }

        fn finish(&mut self) -> anyhow::Result<(Progress, Progress)> {
            Ok(Default::default())
        }
    }

    #[test]
    fn a_trial_that_overflows_the_queue_still_delivers_all_of_its_load() {
        #[derive(Parser)]
        struct Flags {
            #[command(flatten)]
            workload: WorkloadOptions,
        }
        let workload = Workload::new(&Flags::parse_from(["bench"]).workload).unwrap();
        let mut target = RowCounter(0);
        let duration = Duration::from_secs(1) / 256;
        let mut harness = Harness { target: &mut target, workload, load: Load::Reports, duration };
        // At this rate the first burst alone is more than the queue holds.
        assert!(!harness.trial(256e6).unwrap().is_sustained);
        assert_eq!(target.0, 1_000_000);
    }
}
