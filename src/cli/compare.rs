//! `rangewatch compare`

use super::errors::faults;
use super::options::EngineOptions;
use super::trace;
use crate::dssp::{DeviceLink, Settings};
use crate::formats::InputOptions;
use crate::lab::compare;
use crate::model::{Block, parse_duration};
use crate::process::say;
use crate::schemes::{self, BUILT_IN};
use anyhow::{Context, bail};
use std::io::{self, Write};
use std::{path::PathBuf, sync::Arc, time::Duration};

// Each pipeline runs on one thread, so that their times compare.
#[derive(clap::Args)]
#[command(mut_arg("workers", |arg| arg.hide(true)))]
pub(super) struct Args {
    /// The true positions, in order of time
    trace: PathBuf,
    /// Make every message this late, such as 2s
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = parse_duration)]
    delay: Duration,
    /// Lose this share of the messages, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = parse_share)]
    loss: f64,
    /// Print JSON and not a table
    #[arg(long)]
    json: bool,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    engine: EngineOptions,
    #[command(flatten, next_help_heading = "Input")]
    input: InputOptions,
}

fn parse_share(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or_else(|| "expected a number from 0 to 1".into())
}

pub(super) fn execute(args: Args) -> anyhow::Result<()> {
    let setup = args.engine.load(&args.input, None)?;
    let trace = trace::load(&args.trace, &args.input, &setup.context, args.engine.reorder)?;
    let blocks: Vec<Arc<Block>> = setup.queries.into_iter().map(Arc::new).chain(trace).collect();
    if blocks.iter().flat_map(|block| block.queries()).next().is_none() {
        bail!("there are no queries to compare on; give some with --queries");
    }
    let max_speed = setup.settings.max_speed.unwrap_or_else(|| {
        let speed = (compare::greatest_speed(&setup.settings, &blocks) * 1.001).max(1e-9);
        say(format_args!("note: taking {speed:.4} a second, the greatest speed in the trace, as --max-speed"));
        speed
    });
    let settings = Settings {
        max_speed: Some(max_speed),
        link: DeviceLink::Simulated { delay: args.delay.into(), loss: args.loss },
        ..setup.settings
    };

    let mut pipelines = Vec::new();
    for (name, _) in BUILT_IN.iter() {
        pipelines.push(schemes::pipeline(name).map_err(faults)?);
    }
    if BUILT_IN.iter().all(|(name, _)| *name != args.engine.pipeline) {
        pipelines.push(setup.topology);
    }
    let scores = compare::score_pipelines(&pipelines[0], &pipelines, &settings, &blocks);

    let speeding = scores.iter().map(|score| score.speeding).max().unwrap_or(0);
    if speeding > 0 {
        say(format_args!(
            "warning: {speeding} fixes broke --max-speed, which costs the schemes that rely on it some precision"
        ));
    }
    if let Some(path) = &args.html {
        let name = args.trace.file_name().unwrap_or_default().to_string_lossy();
        let page = compare::html_page(&name, args.delay, args.loss, &scores);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = if args.json {
        // The reference pipeline gets one message for each fix.
        format!("{}\n", serde_json::json!({"fixes": scores[0].uplink, "max_speed": max_speed, "pipelines": scores}))
    } else {
        compare::text_table(&scores)
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
