//! Charts as SVG.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#2563eb", "#f59e0b", "#059669", "#9333ea"];
const WIDTH: f64 = 720.0;

/// Text that stays text in HTML and SVG.
pub(crate) fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).into_owned()
}

/// A number in three digits, with a suffix for thousands and more.
pub(crate) fn abbreviate(value: f64) -> String {
    let (scaled, suffix) = [(1e9, " G"), (1e6, " M"), (1e3, " k")]
        .iter()
        .find(|(unit, _)| value >= *unit)
        .map_or((value, ""), |(unit, suffix)| (value / unit, suffix));
    let decimals = if scaled >= 100.0 || scaled.fract() == 0.0 { 0 } else { 1 + usize::from(scaled < 10.0) };
    format!("{scaled:.decimals$}{suffix}")
}

/// One bar for each label, stacked from the values of the `series`.
pub(crate) fn bars(title: &str, series: &[&str], rows: &[(&str, Vec<f64>)]) -> String {
    let (left, top, pitch) = (130.0, 56.0, 26.0);
    let longest = rows.iter().map(|(_, values)| values.iter().sum::<f64>()).fold(f64::MIN_POSITIVE, f64::max);
    let height = top + pitch * rows.len() as f64 + 8.0;
    let mut svg = svg_start(title, height);
    let mut draw = |element: std::fmt::Arguments| svg.write_fmt(element).expect("a String takes any text");
    let legend = if series.len() > 1 { series } else { &[] };
    for ((name, colour), place) in legend.iter().zip(COLOURS).zip(0..) {
        let x = left + 140.0 * f64::from(place);
        draw(format_args!(
            "<rect x=\"{x}\" y=\"33\" width=\"12\" height=\"12\" fill=\"{colour}\"/><text x=\"{}\" y=\"44\">{}</text>",
            x + 17.0,
            escape(name)
        ));
    }
    for ((label, values), place) in rows.iter().zip(0..) {
        let (mut x, y) = (left, top + pitch * f64::from(place));
        draw(format_args!(
            "<text x=\"{}\" y=\"{}\" text-anchor=\"end\">{}</text>",
            left - 8.0,
            y + 14.0,
            escape(label)
        ));
        for (value, colour) in values.iter().zip(COLOURS) {
            let width = value / longest * (WIDTH - left - 70.0);
            draw(format_args!("<rect x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"19\" fill=\"{colour}\"/>"));
            x += width;
        }
        draw(format_args!("<text x=\"{:.1}\" y=\"{}\">{}</text>", x + 6.0, y + 14.0, abbreviate(values.iter().sum())));
    }
    svg + "</svg>"
}

/// The values that an axis marks, evenly spaced; and whether they are powers of ten.
///
/// It starts at zero, unless that would press some lines flat.
fn ticks(values: impl Iterator<Item = f64>) -> (Vec<f64>, bool) {
    let (least, greatest) =
        values.fold((f64::MAX, 1e-9f64), |(least, most), value| (least.min(value), most.max(value)));
    if least >= 0.01 && greatest > 40.0 * least {
        let powers = least.log10().floor() as i32..=greatest.log10().ceil() as i32;
        return (powers.map(|power| 10f64.powi(power)).collect(), true);
    }
    let steps = [1.0, 2.0, 5.0, 10.0].map(|digit| digit * 10f64.powf((greatest / 5.0).log10().floor()));
    let step = steps.into_iter().find(|step| step * 5.0 >= greatest).unwrap_or(greatest);
    ((0..=(greatest / step).ceil() as u32).map(|tick| f64::from(tick) * step).collect(), false)
}

/// Where each label stands on its axis, from 0 to 1, and whether that is on a log scale. Words are evenly spaced.
fn places(labels: &[String]) -> (Vec<f64>, bool) {
    let numbers: Option<Vec<f64>> = labels.iter().map(|label| label.parse().ok()).collect();
    let mut values = numbers.unwrap_or_else(|| (0..labels.len()).map(|place| place as f64).collect());
    let range = |values: &[f64]| values.iter().fold([f64::MAX, f64::MIN], |[low, high], &v| [low.min(v), high.max(v)]);
    let [low, high] = range(&values);
    let is_logarithmic = low > 0.0 && high > 40.0 * low;
    if is_logarithmic {
        values = values.into_iter().map(f64::log10).collect();
    }
    let [low, high] = range(&values);
    (
        values.into_iter().map(|value| if high > low { (value - low) / (high - low) } else { 0.5 }).collect(),
        is_logarithmic,
    )
}

/// A line for each series. The title says what the vertical axis shows, and `axis` what the labels are.
pub(crate) fn lines(title: &str, axis: &str, labels: &[String], series: &[(String, Vec<f64>)]) -> String {
    let (left, right, top, bottom) = (70.0, WIDTH - 200.0, 44.0, 262.0);
    let (ticks, is_logarithmic) = ticks(series.iter().flat_map(|(_, values)| values).copied());
    let scaled = |value: f64| if is_logarithmic { value.log10() } else { value };
    let (low, high) = (scaled(ticks[0]), scaled(ticks[ticks.len() - 1]));
    let (places, has_log_x) = places(labels);
    let axis = &format!("{axis}{}", if has_log_x { " (log scale)" } else { "" });
    let x = |place: usize| left + 25.0 + (right - left - 50.0) * places[place];
    let y = |value: f64| bottom - (bottom - top) * (scaled(value) - low) / (high - low);
    // Crowded labels take turns in two rows.
    let is_crowded = places.windows(2).any(|pair| (pair[1] - pair[0]).abs() < 0.125);
    let down = |place: usize| if is_crowded && place % 2 == 1 { 33.0 } else { 18.0 };
    let title = &format!("{title}{}", if is_logarithmic { " (log scale)" } else { "" });
    let mut svg = svg_start(title, bottom + 60.0);
    let mut draw = |element: std::fmt::Arguments| svg.write_fmt(element).expect("a String takes any text");
    for &value in &ticks {
        draw(format_args!("<path d=\"M{left} {:.1}H{right}\" stroke=\"#ddd\"/>", y(value)));
        draw(format_args!(
            "<text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{}</text>",
            left - 6.0,
            y(value) + 4.0,
            abbreviate(value)
        ));
    }
    let mut caption = |middle: f64, down: f64, text: &str| {
        draw(format_args!(
            "<text x=\"{middle:.1}\" y=\"{}\" text-anchor=\"middle\">{}</text>",
            bottom + down,
            escape(text)
        ));
    };
    for (place, label) in labels.iter().enumerate() {
        caption(x(place), down(place), label);
    }
    caption(left.midpoint(right), 52.0, axis);
    for (((name, values), colour), place) in series.iter().zip(COLOURS).zip(0..) {
        let points: Vec<String> =
            values.iter().enumerate().map(|(place, &value)| format!("{:.1},{:.1}", x(place), y(value))).collect();
        // Dashes of different lengths keep lines apart that lie on each other.
        let stroke = format!(
            "fill=\"none\" stroke=\"{colour}\" stroke-width=\"2.5\" stroke-dasharray=\"{} {}\"",
            12 - 3 * place,
            2 * place
        );
        let legend = top + 22.0 * f64::from(place);
        draw(format_args!(
            "<polyline points=\"{}\" {stroke}/><path d=\"M{} {legend}h24\" {stroke}/>",
            points.join(" "),
            right + 12.0
        ));
        draw(format_args!("<text x=\"{}\" y=\"{}\">{}</text>", right + 42.0, legend + 4.0, escape(name)));
        for (place, &value) in values.iter().enumerate() {
            draw(format_args!("<circle cx=\"{:.1}\" cy=\"{:.1}\" r=\"3.5\" fill=\"{colour}\"/>", x(place), y(value)));
        }
    }
    svg + "</svg>"
}

/// Two charts of [`lines`] as one picture.
pub(crate) fn stacked([upper, lower]: [String; 2]) -> String {
    let placed = |chart: String, y: u32| chart.replacen("<svg ", &format!("<svg y=\"{y}\" height=\"322\" "), 1);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} 644\">{}{}</svg>",
        placed(upper, 0),
        placed(lower, 322)
    )
}

fn svg_start(title: &str, height: f64) -> String {
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" font-family=\"sans-serif\" \
         font-size=\"13\"><rect width=\"100%\" height=\"100%\" fill=\"white\"/>\
         <text x=\"8\" y=\"20\" font-size=\"15\" font-weight=\"bold\">{}</text>",
        escape(title)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_spaced_by_their_values() {
        let of = |labels: [&str; 3]| places(&labels.map(String::from));
        assert_eq!(of(["0", "1", "10"]), (vec![0.0, 0.1, 1.0], false));
        assert_eq!(of(["1", "10", "100"]), (vec![0.0, 0.5, 1.0], true));
        assert_eq!(of(["a", "b", "c"]), (vec![0.0, 0.5, 1.0], false));
    }

    #[test]
    fn only_values_far_apart_get_a_log_scale() {
        assert_eq!(ticks([3.0, 17.0].into_iter()), (vec![0.0, 5.0, 10.0, 15.0, 20.0], false));
        assert_eq!(ticks([3.0, 170.0].into_iter()), (vec![1.0, 10.0, 100.0, 1000.0], true));
        assert!(!ticks([0.0, 170.0].into_iter()).1);
    }
}
