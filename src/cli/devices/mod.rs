//! `rangewatch devices`: a fleet of devices that follow a trace, over real connections.

mod connection;
mod fleet;

use super::{options::read_token, say, trace};
use crate::dssp::{Sequencer, Settings, Window};
use crate::formats::{Context, InputOptions};
use crate::model::{Abilities, Span, Time};
use crate::schemes::Capabilities;
use crate::server::parse_address;
use anyhow::Context as _;
use fleet::Fleet;
use std::{collections::BTreeMap, mem, net::SocketAddr, num::NonZeroU16, path::PathBuf, thread, time::Duration};

/// Between two steps of a trace that is replayed in real time, the server is listened to this often.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The true positions, in order of time. Its query records are sent too
    trace: PathBuf,
    /// The server's device socket
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    connect: SocketAddr,
    /// How many connections the devices are spread over
    #[arg(long, value_name = "N", default_value = "1")]
    connections: NonZeroU16,
    /// The bytes of outlines that each device can store. With 0 it holds 50 to 100 whole shapes instead
    #[arg(long, value_name = "BYTES", default_value_t = 65_536)]
    room: u32,
    /// A file that keeps what the devices have stored from one run to the next
    #[arg(long, value_name = "FILE")]
    store: Option<PathBuf>,
    /// A file whose first line is the server's token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Sort records by time first: within a window such as 30s, or all of them
    #[arg(long, value_name = "DURATION|all")]
    reorder: Option<Window>,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let mut fleet = Fleet::connect(args.connect, read_token(args.token_file.as_deref())?, args.connections)?;
    fleet.capabilities = Capabilities::with_room(args.room);
    if let Some(path) = args.store.as_ref().filter(|path| path.exists()) {
        let saved = std::fs::read(path).with_context(|| path.display().to_string())?;
        fleet.saved = rmp_serde::from_slice(&saved)
            .map_err(|_| anyhow::anyhow!("{}: it is not a file that --store wrote", path.display()))?;
    }
    let context = Context { default_attrs: Some(Vec::new()), ..Context::new(Some(fleet.space), Abilities::default()) };
    let blocks = trace::load(&args.trace, &args.input, &context, args.reorder)?;
    let is_wall = fleet.is_wall;

    let first = blocks.iter().flat_map(|block| block.times()).find_map(|t| t.known()).unwrap_or(Time::NONE);
    let begun = Time::now();
    let mut fixes = BTreeMap::new();
    // The sequencer only marks out the steps here, so the server's settings do not matter to it.
    let mut sequencer = Sequencer::new(&Settings::default());
    let mut epochs: Vec<_> = blocks.into_iter().flat_map(|block| sequencer.feed(block).collect::<Vec<_>>()).collect();
    if let Some(last) = sequencer.close() {
        epochs.push(last);
    }
    for epoch in epochs {
        for (number, step) in epoch.steps.iter().enumerate() {
            fleet.read_rows(&epoch.block, epoch.rows_of(number), &mut fixes)?;
            if number < epoch.closed {
                // Against the wall clock the trace is replayed in real time, as if it began now.
                let now =
                    if is_wall { begun.plus(Span::from_seconds(step.clock.seconds_since(first))) } else { step.clock };
                while is_wall && Time::now() < now {
                    thread::sleep(POLL_INTERVAL);
                    fleet.exchange_until_quiet(None)?;
                }
                fleet.step(now, mem::take(&mut fixes));
                fleet.exchange_until_quiet(Some(now))?;
            }
        }
    }
    say(fleet.summary());
    if let Some(path) = &args.store {
        let saved = rmp_serde::to_vec(&fleet.into_saved())?;
        std::fs::write(path, saved).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
