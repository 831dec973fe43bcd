//! The ratios of a run as an SVG chart, with a bar from 1× for each.

use std::fmt::Write;

use super::results::{Figure, Target};

const ROW: usize = 22;
const MIDDLE: f64 = 620.0;
/// The width of a factor of two.
const OCTAVE: f64 = 80.0;

/// Better is to the right, so the ratio of a figure that should be low is drawn inverted.
pub(crate) fn svg(figures: &[Figure]) -> String {
    let rows: Vec<(&Figure, f64)> = figures.iter().filter_map(|figure| Some((figure, figure.ratio()?))).collect();
    let height = ROW * (rows.len() + 2);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 900 {height}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"900\" height=\"{height}\" fill=\"white\"/>\n<path d=\"M{MIDDLE},{ROW}V{height}\" stroke=\"#888\"/>\n\
         <text x=\"{MIDDLE}\" y=\"15\" text-anchor=\"middle\">← worse · 1× · better →</text>\n\
         <text x=\"8\" y=\"15\">Green met its target, red missed it, and grey has none.</text>\n"
    );
    for (row, (figure, ratio)) in (2..).zip(rows) {
        let gain = if matches!(figure.target, Target::AtMost(_)) { -ratio.log2() } else { ratio.log2() };
        let (y, end) = (ROW * row, MIDDLE + OCTAVE * gain.clamp(-2.2, 2.8));
        let colour = match (figure.target, figure.is_met()) {
            (Target::None, _) => "#93a0b4",
            (_, true) => "#1a9e5c",
            (_, false) => "#d6404d",
        };
        let _ = writeln!(
            svg,
            "<text x=\"8\" y=\"{y}\">{}</text><path d=\"M{MIDDLE},{}H{end:.0}\" stroke=\"{colour}\" stroke-width=\"14\"/>\
             <text x=\"{:.0}\" y=\"{y}\">{ratio:.2}×</text>",
            figure.name,
            y - 4,
            end.max(MIDDLE) + 6.0,
        );
    }
    svg + "</svg>\n"
}
