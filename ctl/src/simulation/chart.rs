//! Hit ratio against capacity, as SVG. No text in it comes from a trace.

use std::io::{self, Write};

use super::{Contender, Outcome};

const PLOT: (f64, f64) = (560.0, 400.0);
const MARGIN: f64 = 60.0;
const LEGEND_WIDTH: f64 = 240.0;
const LEGEND_STEP: f64 = 18.0;
/// Okabe and Ito's, which most people can tell apart. Further lines repeat them with dashes.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const DASHES: [&str; 4] = ["none", "8 4", "2 3", "10 3 2 3"];

/// Each curve is one policy's outcomes, at the same rising capacities.
pub(crate) fn write_chart(curves: &[&[Outcome]], out: &mut dyn Write) -> io::Result<()> {
    let capacities = curves.first().copied().unwrap_or_default().iter().map(|outcome| outcome.capacity);
    let logs: Vec<f64> = capacities.clone().map(|capacity| (capacity.number() as f64).ln()).collect();
    let x = |at: usize| match logs[logs.len() - 1] - logs[0] {
        0.0 => MARGIN + PLOT.0 / 2.0,
        span => MARGIN + PLOT.0 * (logs[at] - logs[0]) / span,
    };
    let tenths = curves.iter().copied().flatten().map(|outcome| outcome.hit_ratio * 10.0);
    let low = tenths.clone().fold(9.0, f64::min).floor();
    let high = tenths.fold(low + 1.0, f64::max).ceil();
    let y = |ratio: f64| MARGIN + PLOT.1 * (high - ratio * 10.0) / (high - low);

    let (right, bottom) = (MARGIN + PLOT.0, MARGIN + PLOT.1);
    let (width, height) = (right + LEGEND_WIDTH, bottom.max(MARGIN + LEGEND_STEP * curves.len() as f64) + MARGIN);
    writeln!(out, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" role="img""#)?;
    writeln!(out, r#"  viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#)?;
    writeln!(out, r#"<title>Hit ratio by capacity</title><rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(out, r#"<text x="{MARGIN}" y="35" font-size="16">Hit ratio by capacity</text>"#)?;
    for tenth in low as u32..=high as u32 {
        let y = y(f64::from(tenth) / 10.0);
        writeln!(out, r##"<path d="M{MARGIN} {y:.1}H{right}" stroke="#ddd"/>"##)?;
        writeln!(out, r#"<text x="{}" y="{:.1}" text-anchor="end">{}%</text>"#, MARGIN - 8.0, y + 4.0, tenth * 10)?;
    }
    let mut labelled = f64::MIN;
    for (at, capacity) in capacities.enumerate() {
        if x(at) - labelled >= MARGIN {
            labelled = x(at);
            writeln!(out, r#"<text x="{labelled:.1}" y="{}" text-anchor="middle">{capacity}</text>"#, bottom + 20.0)?;
        }
    }
    let mut ranked: Vec<(usize, &[Outcome])> = curves.iter().copied().enumerate().collect();
    let total = |curve: &[Outcome]| curve.iter().map(|outcome| outcome.hit_ratio).sum::<f64>();
    ranked.sort_by(|a, b| total(b.1).total_cmp(&total(a.1)));
    for (rank, (index, curve)) in ranked.into_iter().enumerate() {
        let (colour, dashes) = match curve[0].policy {
            Contender::Belady => ("#555", DASHES[2]),
            Contender::Online(_) => (COLOURS[index % COLOURS.len()], DASHES[index / COLOURS.len() % DASHES.len()]),
        };
        let (policy, row) = (curve[0].policy, MARGIN + LEGEND_STEP * rank as f64);
        let points: Vec<String> =
            (0..curve.len()).map(|at| format!("{:.1} {:.1}", x(at), y(curve[at].hit_ratio))).collect();
        let (points, legend) = (points.join("L"), right + 30.0);
        write!(out, r#"<path d="M{points}M{legend} {row}h30" fill="none" stroke="{colour}" stroke-width="2""#)?;
        writeln!(
            out,
            r#" stroke-dasharray="{dashes}"/><text x="{}" y="{}">{policy}</text>"#,
            legend + 38.0,
            row + 4.0
        )?;
        for (at, Outcome { capacity, hit_ratio, .. }) in curve.iter().enumerate() {
            write!(out, r#"<circle cx="{:.1}" cy="{:.1}" r="3" fill="{colour}">"#, x(at), y(*hit_ratio))?;
            writeln!(out, "<title>{policy} at {capacity}: {:.2}%</title></circle>", hit_ratio * 100.0)?;
        }
    }
    writeln!(out, "</svg>")
}
