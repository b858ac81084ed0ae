//! One page about the stays, for someone who will not read the table. It has no script and loads nothing.

mod map;
mod occupancy;
mod words;

use super::recorder::Visits;
use super::stay::End;
use super::totals::{Grouping, Totals, totals};
use crate::geometry::Space;
use crate::lab::chart::escape;
use jiff::tz::TimeZone;
use words::{count, date, duration};

/// How many zones and objects are listed.
const LISTED: usize = 15;

/// `cautions` are shown above the figures.
pub(crate) fn html_page(visits: &Visits, title: &str, cautions: &[String], space: Space, zone: &TimeZone) -> String {
    let by_query = totals(&visits.stays, Grouping::Query);
    let by_object = totals(&visits.stays, Grouping::Object);
    let title = escape(title);
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>Visits in {title}</title><style>{}</style>\n<h1>Visits in {title}</h1>\n<p>{}</p>\n",
        include_str!("style.css"),
        introduction(visits, zone)
    );
    for caution in cautions {
        page += &format!("<p class=\"caution\">{}</p>\n", escape(caution));
    }
    page += &figures(visits, &by_query, &by_object);
    page += &map::section(visits, &by_query, space);
    if !by_query.is_empty() {
        page += "<h2>The busiest zones</h2><p>By the time that all objects together spent there.</p>";
        page += &ranking(&by_query, "Zone", "Objects");
        page += &occupancy::section(visits, &by_query, zone);
        page += "<h2>The objects with the most time in zones</h2>";
        page += &ranking(&by_object, "Object", "Zones");
    }
    page + "</html>\n"
}

fn introduction(visits: &Visits, zone: &TimeZone) -> String {
    let mut text = String::new();
    let [first, last] = visits.objects.period;
    if first <= last {
        let [from, until] = [first, last].map(|t| date(t, zone, "%-d %b %Y, %H:%M"));
        let zone_name = zone.iana_name().map_or_else(|| date(first, zone, "UTC%:z"), escape);
        text += &format!("From {from} to {until} ({zone_name}). ");
    }
    text += "A visit lasts from the first report inside a zone to the first one outside it.";
    let open = visits.stays.iter().filter(|stay| stay.end == End::Open).count();
    if open > 0 {
        text += &format!(" Visits that had not ended ({}) count up to their object's last report.", count(open));
    }
    if visits.short_stays > 0 {
        text += &format!(" Short visits ({}) are left out.", count(visits.short_stays));
    }
    text
}

fn figures(visits: &Visits, by_query: &[Totals], by_object: &[Totals]) -> String {
    let mut lengths: Vec<i64> = visits.stays.iter().filter_map(|stay| stay.micros()).collect();
    lengths.sort_unstable();
    let unvisited = visits.fences.len() - by_query.iter().filter(|zone| visits.fences.contains_key(zone.id)).count();
    let figures = [
        (count(visits.stays.len()), "visits".to_owned()),
        (count(by_query.len()), format!("of {} zones were visited", count(by_query.len() + unvisited))),
        (count(by_object.len()), format!("of {} objects made a visit", count(visits.objects.len()))),
        (duration(lengths.get(lengths.len() / 2).copied()), "is the median visit".to_owned()),
    ];
    let tiles = figures.map(|(figure, words)| format!("<div><b>{figure}</b>{words}</div>"));
    format!("<div class=\"figures\">{}</div>\n", tiles.concat())
}

fn ranking(all: &[Totals], name: &str, partners: &str) -> String {
    let mut table = format!(
        "<div class=\"wide\"><table><tr><th><th class=\"name\">{name}<th>Visits<th>{partners}<th>Median<th>Longest<th>Total<th>"
    );
    for (index, totals) in all.iter().take(LISTED).enumerate() {
        let [median, longest, total] = [totals.median, totals.longest, Some(totals.total)].map(duration);
        table += &format!(
            "\n<tr><td>{}<td class=\"name\">{}<td>{}<td>{}<td>{median}<td>{longest}<td>{total}\
             <td class=\"bar\"><div style=\"width:{:.1}%\"></div>",
            index + 1,
            escape(totals.id.as_str()),
            count(totals.stays),
            count(totals.partners),
            100.0 * totals.total as f64 / all[0].total.max(1) as f64
        );
    }
    table += "</table></div>\n";
    if all.len() > LISTED {
        table += &format!("<p>And {} more.</p>\n", count(all.len() - LISTED));
    }
    table
}
