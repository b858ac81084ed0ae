//! The zones and the tracks, as a drawing.

use super::rankings::objects_of;
use super::survey::Survey;
use super::words::{count, distance, duration};
use crate::geometry::{Point, Rect, Space};
use crate::lab::chart::escape;
use crate::model::{CompiledQuery, Query};
use crate::tables::result::{Table, Total};
use crate::tables::sketch::{Line, MOST_TRACKS};
use hashbrown::HashMap;
use std::fmt::Write;

const WIDTH: f64 = 980.0;
const GREATEST_HEIGHT: f64 = 820.0;
/// The zones that are drawn, the busiest first, and those of them that get their rank written on them.
const MOST_ZONES: usize = 5_000;
const RANKED: usize = 10;
/// The share of the positions at each side that the view may leave out. They are mostly bad fixes.
const OUTLIERS: f64 = 0.005;

/// A flat map that is true at the latitude of its middle.
struct View {
    space: Space,
    middle: Point,
    /// Pixels to a unit of x and of y.
    scale: Point,
    height: f64,
}

impl View {
    /// `None` if there is nothing to show.
    fn new(table: &Table, busiest: &[&CompiledQuery]) -> Option<View> {
        let space = table.request.rules.space;
        let mut points: Vec<Point> = table.lines.iter().flat_map(|(_, points)| points).copied().collect();
        points.sort_unstable_by(|a, b| a.x.total_cmp(&b.x));
        let reference = points.get(points.len() / 2)?.x;
        let mut xs: Vec<f64> = points.iter().map(|at| at.x + turn(space, at.x, reference)).collect();
        let mut ys: Vec<f64> = points.iter().map(|at| at.y).collect();
        let cut = (points.len() as f64 * OUTLIERS) as usize;
        let [[left, right], [bottom, top]] = [&mut xs, &mut ys].map(|values| {
            values.sort_unstable_by(f64::total_cmp);
            [values[cut], values[values.len() - 1 - cut]]
        });
        let mut tracked = Rect::new(left, bottom, right, top);

        // If the visited zones take up a good part of that, the view is theirs.
        let size = |rect: &Rect| (rect.max.x - rect.min.x).max(rect.max.y - rect.min.y);
        let visited = busiest.iter().filter_map(|zone| zone.fence());
        let among_zones = visited.fold(Rect::EMPTY, |all, shape| all.union(&shape.bounds())).clipped(&tracked);
        if !among_zones.is_empty() && size(&among_zones) > 0.3 * size(&tracked) {
            tracked = among_zones;
        }

        // A busy zone is shown whole, unless it would make the tracks too small to see.
        let mut shown = tracked;
        for query in busiest.iter().take(RANKED) {
            let wider = shown.union(&query.fence()?.bounds());
            if size(&wider).is_finite() && (size(&wider) <= 3.0 * size(&tracked) || size(&shown) == 0.0) {
                shown = wider;
            }
        }
        let middle = Point::new(shown.min.x.midpoint(shown.max.x), shown.min.y.midpoint(shown.max.y));
        let narrowing = if space == Space::Geo { middle.y.to_radians().cos().max(0.05) } else { 1.0 };
        let least = if size(&shown) == 0.0 { 100.0 / space.unit() } else { 0.0 };
        let width = ((shown.max.x - shown.min.x) * narrowing).max(least) * 1.1;
        let height = (shown.max.y - shown.min.y).max(least) * 1.1;
        let scale = (WIDTH / width).min(GREATEST_HEIGHT / height);
        let height = (height * scale).clamp(320.0, GREATEST_HEIGHT).round();
        (scale > 0.0 && scale.is_finite()).then(|| View {
            space,
            middle,
            scale: Point::new(scale * narrowing, scale),
            height,
        })
    }

    /// What to add to the longitudes of something around `x`, so that it lies near the view.
    fn turn(&self, x: f64) -> f64 {
        turn(self.space, x, self.middle.x)
    }

    fn pixel(&self, [x, y]: [f64; 2], turn: f64) -> [f64; 2] {
        let (across, down) = ((x + turn - self.middle.x) * self.scale.x, (self.middle.y - y) * self.scale.y);
        [WIDTH / 2.0 + across, self.height / 2.0 + down].map(|pixels| pixels.clamp(-1e6, 1e6))
    }

    fn place(&self, at: Point) -> [f64; 2] {
        self.pixel([at.x, at.y], self.turn(at.x))
    }

    fn pixels_of(&self, length: f64) -> f64 {
        (length / self.space.unit() * self.scale.y).min(1e6)
    }

    /// Appends a line to the data of a path. Vertices within a pixel of the last one drawn are left out.
    fn trace(&self, line: &[[f64; 2]], path: &mut String) {
        let Some(first) = line.first() else { return };
        let turn = self.turn(first[0]);
        let mut last = [f64::INFINITY; 2];
        for (index, &vertex) in line.iter().enumerate() {
            let [x, y] = self.pixel(vertex, turn);
            if (x - last[0]).abs().max((y - last[1]).abs()) >= 1.0 || index + 1 == line.len() {
                write!(path, "{}{x:.1} {y:.1}", if index == 0 { "M" } else { " " }).expect("a String takes any text");
                last = [x, y];
            }
        }
    }

    fn shows(&self, [x, y]: [f64; 2]) -> bool {
        (0.0..=WIDTH).contains(&x) && (0.0..=self.height).contains(&y)
    }
}

fn turn(space: Space, x: f64, near: f64) -> f64 {
    if space == Space::Geo { 360.0 * ((near - x) / 360.0).round() } else { 0.0 }
}

pub(super) fn section(table: &Table, survey: &Survey) -> String {
    let (kind, zones) = (table.request.kind, &table.zones);
    // The zones that have totals, each with its rank in the list of them.
    let mut ranked: Vec<(usize, usize, &Total)> = Vec::new();
    if let Some(key) = kind.key("query").filter(|&key| survey.groups.keys[key]) {
        let with_zones =
            survey.groups.first.iter().zip(1..).map(|(total, rank)| (total.keys[key] as usize, rank, total));
        ranked.extend(with_zones.filter(|(zone, ..)| zones.queries.get(*zone).is_some_and(|it| it.fence().is_some())));
    }
    let busiest = Vec::from_iter(ranked.iter().map(|&(zone, ..)| &*zones.queries[zone]));
    let Some(view) = View::new(table, &busiest) else { return String::new() };
    let totals_of: HashMap<usize, &Total> = ranked.iter().map(|&(zone, _, total)| (zone, total)).collect();
    let is_drawable =
        |zone: &usize| zones.last_versions[*zone] as usize == *zone && zones.queries[*zone].fence().is_some();
    let others = (0..zones.ids.len()).filter(|zone| is_drawable(zone) && !totals_of.contains_key(zone));
    let drawn: Vec<usize> = ranked.iter().map(|&(zone, ..)| zone).chain(others).take(MOST_ZONES).collect();
    let most = ranked.first().map_or(1, |(.., total)| total.micros.max(1));

    let mut svg = String::new();
    for &number in drawn.iter().rev() {
        svg += &zone(&view, &zones.queries[number], totals_of.get(&number).copied(), most, kind.name());
    }
    svg += &tracks(&view, &table.lines);
    svg += &marks(&view, table, survey);
    for &(zone, number, _) in ranked.iter().take(RANKED).rev() {
        svg += &rank(&view, &zones.queries[zone], survey.entries[zone].map(|places| places.at), number);
    }
    let mut legend = "The orange lines are the tracks.".to_owned();
    if !ranked.is_empty() {
        legend += " The darker a zone, the more time was spent in it. The numbers are the ranks in the table below.";
    }
    if !survey.marks.is_empty() {
        let which = match (survey.marks.len() as u64) < table.summary.rows {
            true => format!(
                "{} {}",
                count(survey.marks.len() as u64),
                if kind.is_encounters() { "closest " } else { "longest " }
            ),
            false => String::new(),
        };
        legend += &format!(" The dots are the {which}{}; the larger, the longer.", kind.name());
    }
    if table.objects.len() > MOST_TRACKS {
        legend += &format!(" Tracks are drawn for one object in {}.", table.objects.len().div_ceil(MOST_TRACKS));
    }
    if drawn.len() < (0..zones.ids.len()).filter(is_drawable).count() {
        legend += &format!(" Only {} zones are drawn.", count(drawn.len() as u64));
    }
    format!(
        "<h2>{}</h2><p>{legend}</p><svg class=\"map\" viewBox=\"0 0 {WIDTH} {}\" role=\"img\" \
         aria-label=\"A map of the tracks\">{svg}{}</svg>\n",
        if drawn.is_empty() { "Tracks" } else { "Zones and tracks" },
        view.height,
        scale_bar(&view)
    )
}

fn marks(view: &View, table: &Table, survey: &Survey) -> String {
    let longest = survey.marks.iter().filter_map(|(row, _)| row.micros()).max().unwrap_or(0).max(1);
    let mut svg = String::new();
    for (row, places) in &survey.marks {
        let (micros, pixel @ [x, y]) = (row.micros().unwrap_or(0), view.place(places.at));
        if view.shows(pixel) {
            let closest =
                table.request.kind.is_encounters().then(|| format!(", {} apart", distance(row.metres, view.space)));
            svg += &format!(
                "\n<circle class=\"mark\" cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"{:.1}\"><title>{}: {}{}</title></circle>",
                2.5 + 8.0 * (micros as f64 / longest as f64).sqrt(),
                escape(&objects_of(table, row)),
                duration(micros),
                closest.unwrap_or_default()
            );
        }
    }
    svg
}

/// `most` is the total of the busiest zone.
fn zone(view: &View, query: &CompiledQuery, total: Option<&Total>, most: i64, rows: &str) -> String {
    let (shade, facts) = match total {
        Some(total) => (
            0.08 + 0.6 * (total.micros.max(0) as f64 / most as f64).sqrt(),
            format!(": {} {rows}, {}", count(total.count), duration(total.micros)),
        ),
        None => (0.0, String::new()),
    };
    let definition = query.definition();
    let shapes = definition.union.as_deref().unwrap_or(std::slice::from_ref(&definition));
    let parts: String = shapes.iter().map(|shape| draw_shape(view, shape, shade)).collect();
    format!("\n<g fill-opacity=\"{shade:.2}\"><title>{}{facts}</title>{parts}</g>", escape(query.id.as_str()))
}

fn draw_shape(view: &View, shape: &Query, shade: f64) -> String {
    let radius = view.pixels_of(shape.radius.unwrap_or(0.0));
    if let Some(center) = shape.center {
        let [x, y] = view.pixel(center, view.turn(center[0]));
        return format!("<circle class=\"zone\" cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{:.1}\"/>", radius.max(2.5));
    }
    let mut svg = String::new();
    let corners = shape.rect.map(|[west, south, east, north]| {
        let east = if west > east { east + 360.0 } else { east };
        vec![vec![[west, south], [east, south], [east, north], [west, north]]]
    });
    let mut middle_line = String::new();
    for rings in shape.geometry.iter().flatten().chain(&corners) {
        let mut outline = String::new();
        for ring in rings {
            view.trace(ring, &mut outline);
            outline.push('Z');
        }
        svg += &format!("<path class=\"zone\" d=\"{outline}\"/>");
        middle_line += &outline;
    }
    for line in shape.lines.iter().flatten() {
        view.trace(line, &mut middle_line);
    }
    if shape.has_corridor() {
        let (width, opacity) = ((2.0 * radius).max(2.0), shade.max(0.15));
        svg += &format!(
            "<path class=\"corridor\" stroke-width=\"{width:.1}\" stroke-opacity=\"{opacity:.2}\" d=\"{middle_line}\"/>"
        );
    }
    svg
}

/// A line ends where its object was out of view: a straight line there would be made up.
fn tracks(view: &View, lines: &[Line]) -> String {
    let mut svg = String::new();
    for own in lines.chunk_by(|a, b| a.0 == b.0) {
        let mut path = String::new();
        for (_, points) in own {
            let mut last: Option<[f64; 2]> = None;
            for pixel @ [x, y] in points.iter().map(|&at| view.place(at).map(f64::round)) {
                match last {
                    _ if !view.shows(pixel) || last == Some(pixel) => {}
                    Some([left, top]) => path += &format!("l{} {}", x - left, y - top),
                    None => path += &format!("M{x} {y}h0"),
                }
                last = view.shows(pixel).then_some(pixel);
            }
        }
        svg += &format!("\n<path class=\"track\" d=\"{path}\"/>");
    }
    svg
}

/// A zone's rank stands at the middle of its bounds, or if that is outside it, where an object entered it.
fn rank(view: &View, zone: &CompiledQuery, entry: Option<Point>, rank: usize) -> String {
    let Some(shape) = zone.fence() else { return String::new() };
    let Rect { min, max } = shape.bounds();
    let middle = Point::new(min.x.midpoint(max.x), min.y.midpoint(max.y));
    let places = [middle].into_iter().filter(|&middle| shape.holds(middle)).chain(entry);
    let Some([x, y]) = places.map(|at| view.place(at)).find(|&pixel| view.shows(pixel)) else { return String::new() };
    // The number would hide a small zone, so it goes above that.
    let size = (max.y - min.y) * view.scale.y;
    let y = if size < 26.0 { y - 11.0 - size / 2.0 } else { y };
    format!(
        "<g class=\"rank\"><title>{}</title><circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"10\"/>\
         <text x=\"{x:.1}\" y=\"{y:.1}\" dy=\"0.35em\">{rank}</text></g>",
        escape(zone.id.as_str())
    )
}

fn scale_bar(view: &View) -> String {
    let length = 10f64.powf((200.0 / view.scale.y * view.space.unit()).log10().floor());
    let label = match view.space {
        Space::Geo if length >= 1000.0 => format!("{} km", length / 1000.0),
        Space::Geo => format!("{length} m"),
        Space::Plane => length.to_string(),
    };
    format!(
        "<path d=\"M16 {0}v5h{1:.1}v-5\" fill=\"none\" stroke=\"#1c2733\"/><text x=\"16\" y=\"{0}\" dy=\"-4\">{label}</text>",
        view.height - 20.0,
        view.pixels_of(length)
    )
}
