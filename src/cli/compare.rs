//! `rangewatch compare`

use super::errors::faults;
use super::options::EngineOptions;
use super::trace;
use crate::dssp::{DeviceLink, Settings};
use crate::formats::InputOptions;
use crate::geometry::Space;
use crate::lab::{chart::abbreviate, compare};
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
    let unit = if setup.settings.space == Space::Geo { "m/s" } else { "units a second" };
    let mut conditions = format!(
        "The link of the schemes has a delay of {} s, and loses {}% of the messages.",
        args.delay.as_secs_f64(),
        100.0 * args.loss
    );
    let (max_speed, top_speeds) = match setup.settings.max_speed {
        Some(speed) => {
            conditions += &format!(" The top speed is {speed} {unit}.");
            (speed, setup.settings.top_speeds.clone())
        }
        None => {
            let found = compare::top_speeds(&setup.settings, &blocks);
            let speed = abbreviate(found.of_all);
            conditions +=
                &format!(" The top speed is {speed} {unit}, and dibcsr knows each object's own, from the trace.");
            if found.glitches > 0 {
                conditions += &format!(" {} faster moves are taken for bad fixes.", found.glitches);
            }
            say(format_args!("note: taking {speed} {unit} as the top speed; --max-speed changes that"));
            let has_given = !setup.settings.top_speeds.is_empty();
            (found.of_all, if has_given { setup.settings.top_speeds.clone() } else { Arc::new(found.by_object) })
        }
    };
    let settings = Settings {
        max_speed: Some(max_speed),
        top_speeds,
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
            "warning: {speeding} fixes broke the top speed, which costs the schemes that rely on it some precision"
        ));
    }
    if let Some(path) = &args.html {
        let name = args.trace.file_name().unwrap_or_default().to_string_lossy();
        let page = compare::html_page(&name, &conditions, &scores);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = if args.json {
        // The reference pipeline gets one message for each fix.
        format!(
            "{}\n",
            serde_json::json!({"fixes": scores[0].uplink, "max_speed": max_speed, "verdict": compare::verdict(&scores), "pipelines": scores})
        )
    } else {
        compare::text_report(&conditions, &scores)
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
