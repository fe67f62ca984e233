//! The cost of a packet against the number of contexts, as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

pub struct Curve {
    pub label: String,
    /// The number of contexts, and the time per packet as a multiple of the plain router's.
    pub points: Vec<(u32, f64)>,
}

/// Readers who cannot tell red from green can tell these apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(120, 120, 120),
];

/// The curves come in pairs: uplink, and downlink.
pub fn draw(path: &Path, curves: &[Curve]) -> Result<()> {
    let highest =
        curves.iter().flat_map(|curve| &curve.points).map(|&(_, cost)| cost).fold(2., f64::max);
    let most = curves
        .iter()
        .flat_map(|curve| &curve.points)
        .map(|&(count, _)| count)
        .fold(1_000_000, u32::max);
    let root = SVGBackend::new(path, (900, 380)).into_drawing_area();
    root.fill(&WHITE)?;
    for (direction, panel) in root.split_evenly((1, 2)).iter().enumerate() {
        let mut chart = ChartBuilder::on(panel)
            .margin(12)
            .margin_right(36)
            .x_label_area_size(44)
            .y_label_area_size(54)
            .build_cartesian_2d((1000..most).log_scale(), 0.0..highest * 1.1)?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .x_labels(4)
            .label_style(("sans-serif", 15))
            .x_desc("contexts, in shuffled order")
            .y_desc("time a packet, x a plain XDP router")
            .draw()?;
        chart.draw_series(LineSeries::new([(1000, 1.), (most, 1.)], BLACK))?;
        for (curve, colour) in curves.iter().skip(direction).step_by(2).zip(COLOURS) {
            let style = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(curve.points.iter().copied(), style).point_size(3))?
                .label(&curve.label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
    }
    Ok(root.present()?)
}
