//! How many rows were under way as time went on: a chart for all, and a strip for each of the busiest groups.
//!
//! The drawings stretch to any width. Their words are HTML beside them, so that those keep their size on a phone.

use super::survey::Survey;
use super::words::{date, duration};
use crate::lab::chart::escape;
use crate::tables::outcome::Error;
use crate::tables::request::Kind;
use crate::tables::result::Table;
use jiff::{Timestamp, tz::TimeZone};

const STRIPS: usize = 10;
const MOST_BINS: i64 = 160;
const MOST_TICKS: i64 = 4;
/// The lengths of time that look round, in seconds.
const ROUND_SECONDS: [i64; 16] =
    [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400];

/// The shortest round length that cuts a period into at most `parts`. Both are in microseconds.
fn round_step(period: i64, parts: i64) -> i64 {
    let least = period / parts / 1_000_000 + 1;
    1_000_000 * ROUND_SECONDS.into_iter().find(|&step| step >= least).unwrap_or((least / 86_400 + 1) * 86_400)
}

/// The last round time of the local clock up to a time.
fn round_down(t: i64, step: i64, zone: &TimeZone) -> i64 {
    let offset = Timestamp::from_microsecond(t).map_or(0, |instant| zone.to_offset(instant).seconds());
    t - (t + i64::from(offset) * 1_000_000).rem_euclid(step.min(86_400_000_000))
}

/// Equal parts of a period, in microseconds. They lie at round times, so the first and the last may be cut short.
struct Bins {
    period: [i64; 2],
    origin: i64,
    width: i64,
}

impl Bins {
    /// How far through the period a time is.
    fn percent(&self, t: i64) -> f64 {
        100.0 * (t - self.period[0]) as f64 / (self.period[1] - self.period[0]) as f64
    }

    fn sides(&self, bin: usize) -> [i64; 2] {
        [bin, bin + 1].map(|side| (self.origin + side as i64 * self.width).clamp(self.period[0], self.period[1]))
    }

    fn zeros(&self) -> Vec<f64> {
        vec![0.0; ((self.period[1] - self.origin - 1) / self.width + 1) as usize]
    }

    /// Adds to each bin the share of it that a span of time covers.
    fn cover(&self, means: &mut [f64], span: [i64; 2]) {
        let [from, until] = span.map(|t| t.clamp(self.period[0], self.period[1]));
        for (bin, mean) in means.iter_mut().enumerate().skip(((from - self.origin) / self.width) as usize) {
            let [left, right] = self.sides(bin);
            if left >= until {
                break;
            }
            *mean += (until.min(right) - from.max(left)) as f64 / (right - left) as f64;
        }
    }

    /// The height of the peak, and in words when it was. A peak that lasts for several bins has them all.
    fn peak(&self, means: &[f64], zone: &TimeZone) -> (f64, String) {
        let peak = means.iter().copied().fold(0.0, f64::max);
        let is_peak = |mean: &f64| *mean >= peak * (1.0 - 1e-9);
        let Some(first) = means.iter().position(is_peak).filter(|_| peak > 0.0) else { return (0.0, "no peak".into()) };
        let last = first + means[first..].iter().take_while(|mean| is_peak(mean)).count() - 1;
        let [from, until] = [self.sides(first)[0], self.sides(last)[1]];
        let clock = if self.width < 60_000_000 { "%H:%M:%S" } else { "%H:%M" };
        let [day, last_day] = [from, until].map(|t| date(t, zone, "%a %-d %b %Y"));
        let [from, until] = [from, until].map(|t| date(t, zone, clock));
        let when = match day == last_day {
            true => format!("on {day}, from {from} to {until}"),
            false => format!("from {day}, {from} to {last_day}, {until}"),
        };
        (peak, format!("peak of {peak:.*} {when}", if peak < 0.1 { 3 } else { 1 }))
    }
}

/// It is empty if the reports span no time.
pub(super) fn section(table: &Table, survey: &Survey) -> Result<String, Error> {
    let (period @ [first, last], zone, kind) = (table.period, &table.request.timezone, table.request.kind);
    if first >= last || period.iter().any(|&t| Timestamp::from_microsecond(t).is_err()) {
        return Ok(String::new());
    }
    let width = round_step(last - first, MOST_BINS);
    let bins = Bins { period, origin: round_down(first, width, zone), width };
    let (mut all, mut strips) = (bins.zeros(), vec![bins.zeros(); survey.groups.first.len().min(STRIPS)]);
    // Zones may overlap, and an object in several counts once.
    let (object_key, mut counted_until) = (kind.key("object").unwrap_or(0), vec![first; table.objects.len()]);
    table.rows.for_each(|row, _| {
        if row.micros().is_some() {
            let counted = &mut counted_until[row.keys[object_key] as usize];
            let from = if kind.is_visits() { row.began.max(*counted) } else { row.began };
            *counted = row.ended.max(*counted);
            bins.cover(&mut all, [from, row.ended.max(from)]);
            if let Some(place) = survey.groups.place_of(row, table, STRIPS) {
                bins.cover(&mut strips[place], [row.began, row.ended]);
            }
        }
        table.progress.check()
    })?;

    let (heading, subject) = match kind {
        Kind::Visits { .. } => ("Occupancy over time", "objects in any zone"),
        Kind::Stops => ("Stops over time", "objects that stood still"),
        Kind::Trips => ("Trips over time", "objects under way"),
        Kind::Encounters { .. } => ("Encounters over time", "pairs near each other"),
    };
    let (peak, when) = bins.peak(&all, zone);
    let axis = time_axis(&bins, zone);
    let mut html = format!(
        "<h2>{heading}</h2><p>The mean number of {subject}, for every {}. It had {}{when}.</p>{}{axis}\n\
         <p>Each strip below is darkest at its own peak.</p>",
        duration(bins.width),
        if peak > 0.0 { "its " } else { "" },
        chart(&bins, &all, peak)
    );
    for (total, means) in survey.groups.first.iter().zip(&strips) {
        html += &strip(&bins, means, &survey.groups.name(total, table), zone);
    }
    Ok(html + &axis + "\n")
}

fn chart(bins: &Bins, means: &[f64], peak: f64) -> String {
    let peak = peak.max(1.0);
    let power = 10f64.powf((peak / 4.0).log10().floor()).max(1.0);
    let step =
        [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|step| step * 4.0 >= peak).unwrap_or(10.0 * power);
    let lines = (peak / step).ceil();
    let y = |value: f64| 100.0 - 100.0 * value / (step * lines);
    let mut html = "<div class=\"chart\">".to_owned();
    for value in (1..=lines as u32).map(|line| step * f64::from(line)) {
        html += &format!("<span style=\"top:{:.1}%\">{value}</span>", y(value));
    }
    let mut outline = "M0 100".to_owned();
    for (bin, &mean) in means.iter().enumerate() {
        outline += &format!("V{:.1}H{:.2}", y(mean), bins.percent(bins.sides(bin)[1]));
    }
    html + &format!(
        "<svg viewBox=\"0 0 100 100\" preserveAspectRatio=\"none\" role=\"img\" aria-label=\"A chart over time\">\
         <path d=\"{outline}V100\"/></svg></div>"
    )
}

fn time_axis(bins: &Bins, zone: &TimeZone) -> String {
    let [start, end] = bins.period;
    let step = round_step(end - start, MOST_TICKS);
    let pattern = match (step / 1_000_000, (end - start) / 1_000_000) {
        (..60, _) => "%H:%M:%S",
        (_, ..86_400) => "%H:%M",
        (..86_400, _) => "%a %H:%M",
        (..2_592_000, _) => "%-d %b",
        _ => "%b %Y",
    };
    let mut html = "<div class=\"axis\">".to_owned();
    for tick in (round_down(start, step, zone)..=end).step_by(step as usize).filter(|&tick| tick >= start) {
        // A label near the right end goes to the left of its tick, so that it stays on the page.
        let (percent, label) = (bins.percent(tick), date(tick, zone, pattern));
        html += &match percent > 80.0 {
            true => format!("<span class=\"last\" style=\"right:{:.1}%\">{label}</span>", 100.0 - percent),
            false => format!("<span style=\"left:{percent:.1}%\">{label}</span>"),
        };
    }
    html + "</div>"
}

fn strip(bins: &Bins, means: &[f64], name: &str, zone: &TimeZone) -> String {
    let (peak, when) = bins.peak(means, zone);
    let mut html = format!(
        "\n<div class=\"strip\"><b>{}</b> {when}<svg viewBox=\"0 0 100 1\" preserveAspectRatio=\"none\" aria-hidden=\"true\">",
        escape(name)
    );
    for (bin, &mean) in means.iter().enumerate().filter(|(_, mean)| **mean > 0.0) {
        let [left, right] = bins.sides(bin).map(|side| bins.percent(side));
        html += &format!("<path d=\"M{left:.2} 0H{right:.2}v1H{left:.2}\" fill-opacity=\"{:.2}\"/>", mean / peak);
    }
    html + "</svg></div>"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bin_has_the_mean_number_of_periods_over_it() {
        let bins = Bins { period: [100, 125], origin: 100, width: 10 };
        let mut means = bins.zeros();
        for span in [[0, 105], [100, 999], [115, 121], [125, 125]] {
            bins.cover(&mut means, span);
        }
        assert_eq!(means, [1.5, 1.5, 1.2]);
    }
}
