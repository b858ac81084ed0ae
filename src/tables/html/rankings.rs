//! The page's lists. On a phone they leave out the columns of the class `more`.

use super::survey::Ranking;
use super::words::{count, date, distance, duration};
use crate::lab::chart::escape;
use crate::tables::request::Kind;
use crate::tables::result::Table;
use crate::tables::row::{Places, Row};

const LISTED: usize = 15;

pub(super) fn of_groups(table: &Table, ranking: &Ranking) -> String {
    let (kind, space) = (table.request.kind, table.request.rules.space);
    let is_by_object = ranking.keys == kind.keys().map(|key| key.is_some_and(|key| key.name == "object"));
    let (heading, name) = match kind {
        Kind::Visits { .. } if is_by_object => ("The objects with the most time in zones", "Object"),
        Kind::Stops if is_by_object => ("The objects that stood the longest", "Object"),
        Kind::Trips if is_by_object => ("The objects that travelled the longest", "Object"),
        Kind::Encounters { .. } if is_by_object => ("The objects with the most time near others", "Object"),
        Kind::Visits { .. } | Kind::Stops => ("The busiest zones", "Zone"),
        Kind::Trips => ("The busiest connections", "From → to"),
        Kind::Encounters { .. } => ("The pairs with the most time together", "Pair"),
    };
    let partners = match is_by_object {
        true => (kind.key("query").is_some() && table.has_zones).then_some("Zones"),
        false => (!kind.is_encounters()).then_some("Objects"),
    };
    let more = |tag: &str, text: &str| format!("<{tag} class=\"more\">{text}");
    let mut html = format!(
        "<h2>{heading}</h2><table><tr><th><th class=\"name\">{name}<th class=\"rows\">{}{}{}{}{}<th>Total<th class=\"more\">",
        kind.name(),
        partners.map_or(String::new(), |name| more("th", name)),
        more("th", "Median"),
        more("th", "Longest"),
        if kind.has_metres() { more("th", "Distance") } else { String::new() },
    );
    for (total, rank) in ranking.first.iter().take(LISTED).zip(1..) {
        let partner_count = count(if is_by_object { total.zones } else { total.objects }.into());
        html += &format!(
            "\n<tr><td>{rank}<td class=\"name\">{}<td>{}{}{}{}{}<td>{}<td class=\"more bar\"><div style=\"width:{:.1}%\"></div>",
            escape(&ranking.name(total, table)),
            count(total.count),
            partners.map_or(String::new(), |_| more("td", &partner_count)),
            more("td", &duration(total.median)),
            more("td", &duration(total.longest)),
            if kind.has_metres() { more("td", &distance(total.metres, space)) } else { String::new() },
            duration(total.micros),
            100.0 * total.micros.max(0) as f64 / ranking.first[0].micros.max(1) as f64
        );
    }
    html += "</table>\n";
    if ranking.count > LISTED as u64 {
        html += &format!("<p>And {} more.</p>\n", count(ranking.count - LISTED as u64));
    }
    html
}

/// The longest stops, or the closest encounters. Other tables have none.
pub(super) fn of_marks(table: &Table, marks: &[(Row, Places)]) -> String {
    if marks.is_empty() {
        return String::new();
    }
    let (is_pair, space) = (table.request.kind.is_encounters(), table.request.rules.space);
    let (heading, name, figure) = if is_pair {
        ("The closest encounters", "Pair", "Distance")
    } else {
        ("The longest stops", "Object", "Length")
    };
    let mut html = format!(
        "<h2>{heading}</h2><table><tr><th><th class=\"name\">{name}<th>When<th class=\"more\">{}<th>{figure}",
        space.axes().join(", ")
    );
    for ((row, places), rank) in marks.iter().take(LISTED).zip(1..) {
        let (when, figure) = match is_pair {
            true => (places.moment, distance(row.metres, space)),
            false => (row.began, duration(row.micros().unwrap_or(-1))),
        };
        html += &format!(
            "\n<tr><td>{rank}<td class=\"name\">{}<td class=\"when\">{}<td class=\"more\">{:.5}, {:.5}<td>{figure}",
            escape(&objects_of(table, row)),
            date(when, &table.request.timezone, "%-d&nbsp;%b, %H:%M"),
            places.at.x,
            places.at.y
        );
    }
    html + "</table>\n"
}

/// The object of a stop, or both of an encounter.
pub(super) fn objects_of(table: &Table, row: &Row) -> String {
    let name = |key: usize| &table.objects[row.keys[key] as usize];
    if table.request.kind.is_encounters() { format!("{} and {}", name(0), name(1)) } else { name(0).to_string() }
}
