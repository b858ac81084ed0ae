//! One page about a table, for someone who will not read that. It has no script and loads nothing.

mod map;
mod occupancy;
mod rankings;
mod survey;
mod words;

use super::outcome::Error;
use super::request::Kind;
use super::result::Table;
use crate::geometry::Space;
use crate::lab::chart::escape;
use survey::Survey;
use words::{count, date, distance, duration};

impl Table {
    /// The request must have been for a page. `title` names the input.
    pub fn html_page(&self, title: &str) -> Result<String, Error> {
        let survey = Survey::new(self)?;
        let name = self.request.kind.name();
        let title = format!("{}{} in {}", name[..1].to_uppercase(), &name[1..], escape(title));
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\
             <title>{title}</title><style>{}</style>\n<h1>{title}</h1>\n<p>{}</p>\n",
            include_str!("style.css"),
            introduction(self)
        );
        for finding in &self.findings {
            page += &format!("<p class=\"caution\">Note: {}.</p>\n", escape(&finding.to_string()));
        }
        page += &figures(self, &survey);
        page += &map::section(self, &survey);
        if self.summary.rows > 0 {
            page += &rankings::of_groups(self, &survey.groups);
            page += &occupancy::section(self, &survey)?;
            page += &rankings::of_marks(self, &survey.marks);
            page += &survey.objects.as_ref().map_or(String::new(), |objects| rankings::of_groups(self, objects));
        }
        Ok(page + "</html>\n")
    }
}

fn introduction(table: &Table) -> String {
    let (request, summary) = (&table.request, &table.summary);
    let (zone, space, mut text) = (&request.timezone, request.rules.space, String::new());
    let [first, last] = table.period;
    if first <= last {
        let [from, until] = [first, last].map(|t| date(t, zone, "%-d %b %Y, %H:%M"));
        let zone_name = zone.iana_name().map_or_else(|| date(first, zone, "UTC%:z"), escape);
        text += &format!("From {from} to {until} ({zone_name}). ");
    }
    let stop = format!(
        "A stop is at least {} within {} of where it began.",
        duration(request.min_stop().micros()),
        distance(request.rules.stop_radius, space)
    );
    text += &match request.kind {
        Kind::Visits { interpolates: false } => {
            "A visit lasts from the first report inside a zone to the first one outside it.".into()
        }
        Kind::Visits { interpolates: true } => {
            "A visit lasts while the straight lines between an object's reports are inside a zone.".into()
        }
        Kind::Stops => stop,
        Kind::Trips => format!("A trip is the way from one stop to the next. {stop}"),
        Kind::Encounters { within } => format!(
            "An encounter lasts while two objects are within {}, on the straight lines between their reports.",
            distance(within, space)
        ),
    };
    if request.kind.is_visits() && summary.open + summary.lost > 0 {
        let unended = count(summary.open + summary.lost);
        text += &format!(" Visits that were not seen to end ({unended}) count up to their object's last report.");
    }
    text += " Medians are of those that were seen to begin and to end.";
    if summary.short_rows > 0 {
        text += &format!(" Short ones ({}) are left out.", count(summary.short_rows));
    }
    text
}

fn figures(table: &Table, survey: &Survey) -> String {
    let (kind, space) = (table.request.kind, table.request.rules.space);
    let mut figures = vec![(count(table.summary.rows), kind.name().to_owned())];
    if kind.key("query").is_some() && table.has_zones {
        let zones = table.zones.ids.chunk_by(|a, b| a == b).count() as u64;
        let verb = if kind.is_visits() { "were visited" } else { "had a stop" };
        figures
            .push((count(survey.all.map_or(0, |all| all.zones.into())), format!("of {} zones {verb}", count(zones))));
    }
    let with_rows = survey.objects.as_ref().unwrap_or(&survey.groups).count;
    figures.push((count(with_rows), format!("of {} objects had any", count(table.summary.objects))));
    if let Some(all) = &survey.all {
        figures.push((duration(all.median), "is the median length".into()));
        if kind.has_metres() {
            let unit = if space == Space::Geo { "" } else { "units " };
            figures.push((distance(all.metres, space), format!("{unit}were covered")));
        }
    }
    let tiles = figures.iter().map(|(figure, words)| format!("<div><b>{figure}</b>{words}</div>"));
    format!("<div class=\"figures\">{}</div>\n", String::from_iter(tiles))
}
