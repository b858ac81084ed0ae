//! `rangewatch bench kafka`

use crate::lab::bench::kafka::{MockBroker, compare};
use std::io;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// A broker that makes topics when asked for them, and keeps them afterwards [default: the mock in kcat]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// How many reports each topic gets. The mock keeps only about 200,000
    #[arg(long, value_name = "N", default_value_t = 160_000, value_parser = clap::value_parser!(u32).range(1..))]
    reports: u32,
    /// How often each way is timed
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<()> {
    let mock;
    let url = match &args.url {
        Some(url) => url,
        None => {
            mock = MockBroker::start()?;
            &mock.url
        }
    };
    compare(url, args.reports, args.trials, &mut io::stdout())
}
