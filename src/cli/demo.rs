//! `rangewatch demo`

use super::errors::faults;
use crate::dssp::{Sequencer, Settings};
use crate::formats::{Encoder, OutputOptions};
use crate::lab::Town;
use crate::model::{Block, Record, RecordRules, Time, parse_duration};
use crate::process::say;
use crate::runtime::{InlineRuntime, Sink};
use crate::schemes::{self, DEFAULT_PIPELINE};
use crate::server::Simulation;
use std::{io, sync::Arc, time::Duration};

#[derive(clap::Args)]
pub(super) struct Args {
    /// How much time to simulate
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = parse_duration)]
    duration: Duration,
    /// Picks the vehicles and their routes
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: OutputOptions,
}

/// 2025-01-01 08:00 UTC, so that every run prints the same.
const START: Time = Time::from_micros(1_735_718_400_000_000);

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let topology = schemes::pipeline(DEFAULT_PIPELINE).map_err(faults)?;
    let settings = Settings::default();
    let rules = RecordRules::new(settings.space, Arc::default());
    let mut sequencer = Sequencer::new(&settings);
    let mut runtime = InlineRuntime::new(&topology, &settings, 1, 0);
    let mut sink = Sink::new(Encoder::new(&args.output, settings.space), io::stdout().lock());

    let mut town = Town::new(args.seed, START);
    let queries = town.queries();
    let query_count = queries.len();
    let seconds = args.duration.as_secs_f64().ceil() as u64;
    let mut reports = 0;
    for records in [queries].into_iter().chain((0..seconds).map(|_| town.advance(Duration::from_secs(1)))) {
        let block = block_of(records, &rules)?;
        let mut epochs: Vec<_> = sequencer.feed(Arc::new(block)).collect();
        if let Some(epoch) = sequencer.close() {
            epochs.push(epoch);
        }
        for output in runtime.run(epochs) {
            reports += output.counters.positions;
            sink.write(&output)?;
        }
    }
    let events = sink.finish()?;
    say(format_args!(
        "{seconds} simulated seconds of a town: {reports} reports against {query_count} queries gave {events} events.\n\
         To watch it on a map: rangewatch serve --demo\n\
         For your own data: rangewatch run FILE --queries ZONES"
    ));
    Ok(())
}

fn block_of(records: Vec<Record>, rules: &RecordRules) -> anyhow::Result<Block> {
    let mut block = Block::default();
    for record in records {
        record.append_to(&mut block, rules).map_err(anyhow::Error::msg)?;
    }
    Ok(block)
}

/// The town's queries, and its traffic from now on, for a server.
pub(super) fn live(rules: RecordRules) -> anyhow::Result<(Block, Simulation)> {
    let mut town = Town::new(1, Time::now());
    let interval = Duration::from_millis(250);
    let rules = RecordRules { horizon: Time::NEVER, ..rules };
    let queries = block_of(town.queries(), &rules)?;
    let streets = town.streets();
    let advance = move || block_of(town.advance(interval), &rules).expect("the town's reports are valid");
    Ok((queries, Simulation { streets, interval, advance: Box::new(advance) }))
}
