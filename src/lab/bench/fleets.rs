//! Runs lopsided fleets through `rangewatch run`, and compares what they cost with a friendly fleet.

use super::resources::ResourceUsage;
use crate::lab::{FLEETS, Fleet};
use anyhow::{Context, ensure};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, fs::File};

pub(crate) struct FleetBench<'a> {
    pub pipeline: &'a str,
    pub workers: usize,
    pub scale: f64,
    pub seed: u64,
    /// The folder in which the generated files stay. Without one, each fleet's are removed after its run.
    pub keep: Option<&'a Path>,
}

/// The part of `run --stats` that the table shows.
#[derive(serde::Deserialize)]
struct Counts {
    positions: u64,
    events: u64,
}

struct Cost {
    counts: Counts,
    queries: u64,
    cpu_seconds: f64,
    peak_bytes: u64,
}

impl Cost {
    /// The CPU seconds for each report, and for each report, query or event.
    fn shares(&self) -> [f64; 2] {
        // Linux counts in hundredths of a second, so a tiny run may seem to take none.
        let seconds = self.cpu_seconds.max(0.01);
        let Counts { positions, events } = self.counts;
        [positions, positions + self.queries + events].map(|count| seconds / count as f64)
    }
}

/// It is removed when it is dropped.
struct ScratchFolder(PathBuf);

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

impl FleetBench<'_> {
    /// Writes a table as it goes: the friendly fleet, and then those that are named, or else all.
    pub fn run(&self, names: &[String], out: &mut impl Write) -> anyhow::Result<()> {
        let [friendly, lopsided @ ..] = FLEETS;
        let base = self.measure(friendly)?;
        writeln!(
            out,
            "| Fleet | Reports | Queries | Events | CPU, s | Peak MB | CPU a report, ratio | CPU a report, query or event, ratio |\n\
             | --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |"
        )?;
        writeln!(out, "{}", row(friendly.name, &base, &base))?;
        for fleet in lopsided {
            if names.is_empty() || names.iter().any(|name| name == fleet.name) {
                writeln!(out, "{}", row(fleet.name, &self.measure(fleet)?, &base))?;
            }
        }
        Ok(())
    }

    fn measure(&self, fleet: Fleet) -> anyhow::Result<Cost> {
        let path = std::env::temp_dir().join(format!("rangewatch-fleet-{:016x}", fastrand::u64(..)));
        fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
        let scratch = ScratchFolder(path);
        let (name, folder) = (fleet.name, self.keep.unwrap_or(&scratch.0));
        let [queries, records] = ["queries.ndjson", "ndjson"].map(|end| folder.join(format!("{name}.{end}")));
        let write = || {
            fs::create_dir_all(folder)?;
            let mut queries = BufWriter::new(File::create(&queries)?);
            let mut records = BufWriter::with_capacity(1 << 16, File::create(&records)?);
            let count = fleet.scaled(self.scale).write(self.seed, &mut queries, &mut records)?;
            queries.flush().and(records.flush()).map(|()| count)
        };
        let query_count = write().with_context(|| format!("cannot write the fleet {name} to {}", folder.display()))?;

        let stats = scratch.0.join("stats.json");
        let mut command = crate::process::own_command()?;
        command.args(["bench", "metered-run", "--strict", "--pipeline", self.pipeline]);
        command.args(["--workers", &self.workers.to_string(), "--stats"]).arg(&stats);
        let output = command.arg("--queries").arg(&queries).arg(&records).stdout(Stdio::null()).output()?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let last_line = stderr.lines().last().unwrap_or_default();
        let cause = last_line.trim_start_matches("error: ");
        ensure!(output.status.success(), "the run of the fleet {name} has failed ({}): {cause}", output.status);
        let (cpu_seconds, peak_bytes) = serde_json::from_str(last_line)?;
        let counts = serde_json::from_slice(&fs::read(stats)?)?;
        Ok(Cost { counts, queries: query_count.into(), cpu_seconds, peak_bytes })
    }
}

/// The line with which a child ends its stderr. It must tell this itself, since its peak is forgotten once it has ended.
pub(crate) fn own_usage() -> anyhow::Result<String> {
    let usage = ResourceUsage::of(std::process::id())?;
    Ok(serde_json::to_string(&(usage.cpu_seconds, usage.peak_bytes))?)
}

fn row(name: &str, cost: &Cost, base: &Cost) -> String {
    let Cost { counts: Counts { positions, events }, queries, cpu_seconds, peak_bytes } = cost;
    let [by_report, by_all] = [0, 1].map(|index| cost.shares()[index] / base.shares()[index]);
    let megabytes = *peak_bytes as f64 / 1e6;
    format!(
        "| {name} | {positions} | {queries} | {events} | {cpu_seconds:.2} | {megabytes:.0} | {by_report:.1} | {by_all:.1} |"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_compares_by_reports_and_by_all_the_work() {
        let cost = |positions, queries, events, cpu_seconds| Cost {
            counts: Counts { positions, events },
            queries,
            cpu_seconds,
            peak_bytes: 7_000_000,
        };
        let line = row("some", &cost(500, 1000, 2500, 3.0), &cost(1000, 200, 800, 1.0));
        assert_eq!(line, "| some | 500 | 1000 | 2500 | 3.00 | 7 | 6.0 | 1.5 |");
    }
}
