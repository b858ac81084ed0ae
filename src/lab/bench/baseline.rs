//! Races `rangewatch run` against the R-tree loop: whole processes in turn, from the same file to discarded output.

use anyhow::{Context, ensure};
use serde::Deserialize;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::{fs, path::PathBuf, time::Instant};

/// Each program is timed this often. One more run of each, whose events are compared, warms the caches.
const PAIRS: usize = 3;

struct Race {
    name: &'static str,
    /// The loop for fixed fences works on the globe, and the other one on the plane.
    has_fixed_fences: bool,
    objects: u32,
    queries: u32,
    rounds: u32,
    /// The other flags of `generate`.
    flags: &'static str,
}

const RACES: [Race; 5] = [
    Race {
        name: "rectangles and circles",
        has_fixed_fences: true,
        objects: 500_000,
        queries: 10_000,
        rounds: 12,
        flags: "--size 50000 --radius 100 --placement gaussian --speed 15",
    },
    Race {
        name: "polygons of 200 corners",
        has_fixed_fences: true,
        objects: 100_000,
        queries: 1000,
        rounds: 50,
        flags: "--size 50000 --kinds polygon --corners 200 --radius 800 --speed 15",
    },
    Race {
        name: "circles that move in each step",
        has_fixed_fences: false,
        objects: 1_000_000,
        queries: 10_000,
        rounds: 5,
        flags: "--size 50000 --kinds circle --radius 200 --churn 1 --query-step 15 --speed 15",
    },
    Race {
        name: "query for all pairs within 20 m",
        has_fixed_fences: false,
        objects: 300_000,
        queries: 1,
        rounds: 10,
        flags: "--size 25000 --kinds each --radius 20 --speed 10",
    },
    Race {
        name: "lists of the ten nearest",
        has_fixed_fences: false,
        objects: 200_000,
        queries: 10_000,
        rounds: 20,
        flags: "--size 25000 --kinds nearest --k 10 --speed 15",
    },
];

/// It is removed when it is dropped.
struct ScratchFile(PathBuf);

impl Drop for ScratchFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The two programs write an event's position differently, and the events of a step in different orders.
#[derive(Deserialize, Hash)]
struct Fact<'a> {
    t: u64,
    event: &'a str,
    query: &'a str,
    focal: Option<&'a str>,
    object: Option<&'a str>,
    objects: Option<Vec<&'a str>>,
}

/// The number of a command's events, and a sum of their hashes.
fn digest(command: &mut Command) -> anyhow::Result<(u64, u64)> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let (mut count, mut sum) = (0, 0u64);
    for line in BufReader::new(child.stdout.take().context("no output")?).lines() {
        let mut hasher = DefaultHasher::new();
        serde_json::from_str::<Fact>(&line?)?.hash(&mut hasher);
        (count, sum) = (count + 1, sum.wrapping_add(hasher.finish()));
    }
    ensure!(child.wait()?.success(), "{command:?} has failed");
    Ok((count, sum))
}

fn seconds_of(command: &mut Command) -> anyhow::Result<f64> {
    let started = Instant::now();
    ensure!(command.stdout(Stdio::null()).status()?.success(), "{command:?} has failed");
    Ok(started.elapsed().as_secs_f64())
}

fn median_and_range(mut values: Vec<f64>, decimals: usize) -> String {
    values.sort_unstable_by(f64::total_cmp);
    let [low, median, high] = [0, values.len() / 2, values.len() - 1].map(|index| values[index]);
    format!("{median:.decimals$} ({low:.decimals$} to {high:.decimals$})")
}

/// Writes a table as it goes. `scale` multiplies the numbers of objects and of queries.
pub(crate) fn race(scale: f64, out: &mut impl Write) -> anyhow::Result<()> {
    let file = ScratchFile(std::env::temp_dir().join(format!("rangewatch-race-{:016x}.ndjson", fastrand::u64(..))));
    let own = |words: &str| -> anyhow::Result<Command> {
        let mut command = crate::process::own_command()?;
        command.args(words.split(' ')).arg(&file.0).stderr(Stdio::null());
        Ok(command)
    };
    writeln!(out, "| Workload | Reports | Events | R-tree loop, s | rangewatch, s | Times as fast |")?;
    writeln!(out, "| --- | ---: | ---: | ---: | ---: | ---: |")?;
    for Race { name, has_fixed_fences, objects, queries, rounds, flags } in RACES {
        let [objects, queries] = [objects, queries].map(|count| (f64::from(count) * scale).ceil() as u64);
        let space = if has_fixed_fences { "geo" } else { "plane" };
        let sizes = format!("--space {space} --objects {objects} --queries {queries} --rounds {rounds}");
        seconds_of(&mut own(&format!("generate {sizes} {flags} --to"))?)?;
        let mut engine = own(&format!("run --space {space}"))?;
        let mut plain = own(if has_fixed_fences { "bench loop --fixed" } else { "bench loop" })?;
        let (events, sum) = digest(&mut engine)?;
        ensure!(digest(&mut plain)? == (events, sum), "the loop and the engine disagree on the {name}");
        let (mut slow, mut fast) = (Vec::new(), Vec::new());
        for _ in 0..PAIRS {
            slow.push(seconds_of(&mut plain)?);
            fast.push(seconds_of(&mut engine)?);
        }
        let ratios = median_and_range(slow.iter().zip(&fast).map(|(slow, fast)| slow / fast).collect(), 1);
        let ([slow, fast], reports) =
            ([slow, fast].map(|times| median_and_range(times, 2)), objects * u64::from(rounds));
        writeln!(out, "| {objects} objects; {queries} {name} | {reports} | {events} | {slow} | {fast} | {ratios} |")?;
    }
    Ok(())
}
