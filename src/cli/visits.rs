//! `rangewatch visits`

use super::run::{self, Consumer, EpochRows};
use crate::dssp::{Output, Window};
use crate::formats::{OutputFormat, Table, write_table};
use crate::geometry::Space;
use crate::model::parse_duration;
use crate::process::say;
use crate::visits::{Grouping, StayTable, TotalsTable, VisitsRecorder, html_page};
use anyhow::Context;
use jiff::tz::TimeZone;
use std::io::{self, Write};
use std::{fs::File, path::PathBuf, time::Duration};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Leave out the stays that are shorter than this, such as 2m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    min_stay: Option<Duration>,
    /// Write a row of totals for each query or each object, and not one for each stay
    #[arg(long, value_name = "WHAT")]
    by: Option<Grouping>,
    /// Also write a page with a map, the busiest zones and their occupancy
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    run: run::Args,
}

struct VisitsWriter<'a> {
    args: &'a Args,
    space: Space,
    recorder: VisitsRecorder,
    page: Option<File>,
}

pub(super) fn execute(mut args: Args) -> anyhow::Result<()> {
    args.run.engine.reorder.get_or_insert(Window::All);
    args.run.parts_repeats = true;
    run::run_into(&args.run, |setup, _| {
        let mut page = None;
        if let Some(path) = &args.html {
            args.run.check_is_no_input(path)?;
            page = Some(run::create(path)?);
        }
        Ok(VisitsWriter {
            args: &args,
            space: setup.settings.space,
            recorder: VisitsRecorder::new(page.is_some()),
            page,
        })
    })
}

impl Args {
    /// The names of the input files, without their folders.
    fn title(&self) -> String {
        let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        match &self.run.files[..] {
            [one] if one.as_os_str() != "-" => name(one),
            [] | [_] => "the input".into(),
            [first, others @ ..] => format!("{} and {} more", name(first), others.len()),
        }
    }
}

impl Consumer for VisitsWriter<'_> {
    fn take(&mut self, EpochRows { block, rows }: EpochRows, output: &mut Output) -> anyhow::Result<()> {
        self.recorder.add_epoch(&block, rows, output);
        Ok(())
    }

    fn is_holding(&self) -> bool {
        true
    }

    fn finish(self, is_whole: bool) -> anyhow::Result<()> {
        // The stays of a part of the input would look like a result, and be too few and too short.
        if !is_whole {
            return Ok(());
        }
        let Args { min_stay, by, run, .. } = self.args;
        let visits = self.recorder.finish(min_stay.map(Into::into));
        let notes = visits.notes(run.engine.ttl.is_some());
        let zone = run.input.timezone.clone().unwrap_or(TimeZone::UTC);
        if let Some(mut file) = self.page {
            let page = html_page(&visits, &self.args.title(), &notes, self.space, &zone);
            file.write_all(page.as_bytes()).context("cannot write the file of --html")?;
        }
        let table: Box<dyn Table> = match by {
            Some(grouping) => Box::new(TotalsTable::new(&visits, *grouping)),
            None => Box::new(StayTable::new(&visits)),
        };
        let format = run.output.output.unwrap_or(OutputFormat::Csv);
        write_table(&*table, format, &zone, io::stdout()).context("cannot write the visits")?;
        for note in notes {
            say(format_args!("note: {note}"));
        }
        say(visits.summary());
        Ok(())
    }
}
