//! How many objects were in the zones as time went on: a chart for all zones, and a strip for each of the busiest.

use super::words::{date, duration};
use crate::lab::chart::escape;
use crate::model::{Id, Time};
use crate::visits::{recorder::Visits, stay::Stay, totals::Totals};
use hashbrown::HashMap;
use jiff::{Timestamp, tz::TimeZone};

const STRIPS: usize = 10;
const MOST_BINS: i64 = 160;
const MOST_TICKS: i64 = 8;
/// The left and the right end of the time axis, and the top and the bottom of the chart.
const LEFT: f64 = 190.0;
const RIGHT: f64 = 900.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 190.0;
const STRIP_HEIGHT: f64 = 22.0;
/// The lengths of time that look round, in seconds.
const ROUND_SECONDS: [i64; 16] =
    [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400];

/// The shortest round length that cuts a period into at most `parts`. Both are in microseconds.
fn round_step(period: i64, parts: i64) -> i64 {
    let least = period / parts / 1_000_000 + 1;
    1_000_000 * ROUND_SECONDS.into_iter().find(|&step| step >= least).unwrap_or((least / 86_400 + 1) * 86_400)
}

/// Equal parts of the period, in microseconds. The last may be cut short.
struct Bins {
    start: i64,
    end: i64,
    width: i64,
}

impl Bins {
    fn x(&self, micros: i64) -> f64 {
        LEFT + (RIGHT - LEFT) * (micros.min(self.end) - self.start) as f64 / (self.end - self.start) as f64
    }

    fn sides(&self, bin: usize) -> [i64; 2] {
        [bin, bin + 1].map(|side| (self.start + side as i64 * self.width).min(self.end))
    }

    /// The mean number of some periods that cover each bin.
    fn mean_cover(&self, periods: impl Iterator<Item = [i64; 2]>) -> Vec<f64> {
        let mut means = vec![0.0; ((self.end - self.start - 1) / self.width + 1) as usize];
        for period in periods {
            let [from, until] = period.map(|micros| micros.clamp(self.start, self.end));
            for (bin, mean) in means.iter_mut().enumerate().skip(((from - self.start) / self.width) as usize) {
                let [left, right] = self.sides(bin);
                if left >= until {
                    break;
                }
                *mean += (until.min(right) - from.max(left)) as f64 / (right - left) as f64;
            }
        }
        means
    }
}

fn period_of(stay: &Stay) -> Option<[i64; 2]> {
    Some([stay.entered.micros(), stay.entered.micros().saturating_add(stay.micros()?)])
}

/// The periods in which each object was in some zone. Zones may overlap, and an object counts only once.
fn periods_inside(stays: &[Stay]) -> Vec<[i64; 2]> {
    let mut periods: Vec<[i64; 2]> = Vec::new();
    let mut last_of: HashMap<&Id, usize> = HashMap::new();
    for stay in stays {
        let Some([from, until]) = period_of(stay) else { continue };
        match last_of.get(&stay.object).map(|&index| &mut periods[index]) {
            Some([_, end]) if *end >= from => *end = until.max(*end),
            _ => {
                last_of.insert(&stay.object, periods.len());
                periods.push([from, until]);
            }
        }
    }
    periods
}

/// It is empty if the reports span no time.
pub(super) fn section(visits: &Visits, by_query: &[Totals], zone: &TimeZone) -> String {
    let [first, last] = visits.objects.period;
    let is_a_date = |t: Time| Timestamp::from_microsecond(t.micros()).is_ok();
    if first >= last || !is_a_date(first) || !is_a_date(last) {
        return String::new();
    }
    let (start, end) = (first.micros(), last.micros());
    let bins = Bins { start, end, width: round_step(end - start, MOST_BINS) };
    let mut svg = chart(&bins, &bins.mean_cover(periods_inside(&visits.stays).into_iter())) + &time_axis(&bins, zone);
    let mut top = BOTTOM + 34.0;
    for totals in by_query.iter().take(STRIPS) {
        let periods = visits.stays.iter().filter(|stay| stay.query == *totals.id).filter_map(period_of);
        svg += &strip(&bins, &bins.mean_cover(periods), totals.id.as_str(), top);
        top += STRIP_HEIGHT;
    }
    format!(
        "<h2>Occupancy over time</h2><p>The mean number of objects in any zone, for every {}. Below it are the busiest \
         zones, each darkest at its own peak.</p><div class=\"wide\"><svg viewBox=\"0 0 980 {top}\" role=\"img\" \
         aria-label=\"Occupancy over time\">{svg}</svg></div>\n",
        duration(Some(bins.width)).replace(" 00 s", "").replace(" 00 min", "")
    )
}

fn chart(bins: &Bins, means: &[f64]) -> String {
    let peak = means.iter().copied().fold(1.0, f64::max);
    let power = 10f64.powf((peak / 4.0).log10().floor()).max(1.0);
    let step =
        [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|step| step * 4.0 >= peak).unwrap_or(10.0 * power);
    let lines = (peak / step).ceil();
    let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / (step * lines);
    let mut svg = format!("<text x=\"0\" y=\"{}\">Objects in any zone</text>", TOP.midpoint(BOTTOM));
    for line in 0..=lines as u32 {
        let value = step * f64::from(line);
        svg += &format!(
            "<path d=\"M{LEFT} {0:.1}H{RIGHT}\" stroke=\"#dde3ea\"/><text x=\"{1}\" y=\"{0:.1}\" dy=\"4\" text-anchor=\"end\">{value}</text>",
            y(value),
            LEFT - 6.0
        );
    }
    let mut outline = format!("M{LEFT} {BOTTOM}");
    for (bin, &mean) in means.iter().enumerate() {
        outline += &format!("V{:.1}H{:.1}", y(mean), bins.x(bins.sides(bin)[1]));
    }
    svg + &format!("<path d=\"{outline}V{BOTTOM}\" fill=\"#1d5fbf\" fill-opacity=\"0.25\" stroke=\"#1d5fbf\"/>")
}

fn time_axis(bins: &Bins, zone: &TimeZone) -> String {
    let step = round_step(bins.end - bins.start, MOST_TICKS);
    let pattern = match (step / 1_000_000, (bins.end - bins.start) / 1_000_000) {
        (..60, _) => "%H:%M:%S",
        (_, ..86_400) => "%H:%M",
        (..86_400, _) => "%a %H:%M",
        (..2_592_000, _) => "%-d %b",
        _ => "%b %Y",
    };
    // The ticks fall on round times of the local clock.
    let offset = Timestamp::from_microsecond(bins.start).map_or(0, |start| zone.to_offset(start).seconds());
    let mut tick = bins.start + (-bins.start - i64::from(offset) * 1_000_000).rem_euclid(step);
    let mut svg = String::new();
    while tick <= bins.end {
        svg += &format!(
            "<path d=\"M{0:.1} {BOTTOM}v5\" stroke=\"#5b6b7b\"/><text x=\"{0:.1}\" y=\"{1}\" text-anchor=\"middle\">{2}</text>",
            bins.x(tick),
            BOTTOM + 19.0,
            date(Time::from_micros(tick), zone, pattern)
        );
        tick += step;
    }
    svg
}

fn strip(bins: &Bins, means: &[f64], name: &str, top: f64) -> String {
    let peak = means.iter().copied().fold(0.0, f64::max);
    let short: String =
        if name.chars().count() > 22 { name.chars().take(21).chain(['…']).collect() } else { name.into() };
    let mut svg = format!(
        "<text x=\"0\" y=\"{0}\"><title>{1}</title>{2}</text><text x=\"{3}\" y=\"{0}\">peak {peak:.1}</text>",
        top + 14.0,
        escape(name),
        escape(&short),
        RIGHT + 8.0
    );
    for (bin, &mean) in means.iter().enumerate().filter(|(_, mean)| **mean > 0.0) {
        let [left, right] = bins.sides(bin).map(|side| bins.x(side));
        svg += &format!(
            "<path d=\"M{left:.1} {top}H{right:.1}v19H{left:.1}\" fill=\"#1d5fbf\" fill-opacity=\"{:.2}\" shape-rendering=\"crispEdges\"/>",
            mean / peak
        );
    }
    svg
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bin_has_the_mean_number_of_periods_over_it() {
        let bins = Bins { start: 100, end: 125, width: 10 };
        assert_eq!(bins.mean_cover([[0, 105], [100, 999], [115, 121], [125, 125]].into_iter()), [1.5, 1.5, 1.2]);
    }
}
