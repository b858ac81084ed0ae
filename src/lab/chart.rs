//! Charts as SVG.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#2563eb", "#f59e0b", "#059669", "#9333ea"];
const WIDTH: f64 = 720.0;

/// Text that stays text in HTML and SVG.
pub(crate) fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).into_owned()
}

/// Three digits, with a suffix for thousands and more.
pub(crate) fn brief(value: f64) -> String {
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
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" font-family=\"sans-serif\" \
         font-size=\"13\"><rect width=\"100%\" height=\"100%\" fill=\"white\"/><text x=\"8\" y=\"20\" font-size=\"15\" font-weight=\"bold\">{}</text>",
        escape(title)
    );
    let mut draw = |element: std::fmt::Arguments| svg.write_fmt(element).expect("a String takes any text");
    for ((name, colour), place) in series.iter().zip(COLOURS).zip(0..).filter(|_| series.len() > 1) {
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
        draw(format_args!("<text x=\"{:.1}\" y=\"{}\">{}</text>", x + 6.0, y + 14.0, brief(values.iter().sum())));
    }
    svg + "</svg>"
}
