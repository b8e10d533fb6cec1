//! One figure of each kind against memory, as SVG.

use anyhow::Result;
use bytesize::ByteSize;
use plotters::prelude::*;

use super::Score;
use crate::text::rounded;

const LEGEND_LINE: u32 = 24;
/// Okabe and Ito's colours, which stay apart for the colour-blind, with a grey for their yellow.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(0, 0, 0),
    RGBColor(130, 130, 130),
];

#[derive(Clone, Copy)]
pub enum Layout {
    /// The legend is beside the plot.
    Wide,
    /// For a phone. The legend is below the plot, and the title is left to the page.
    Narrow,
}

/// One kind's scores, in rising order of memory.
pub type Curve = Vec<Score>;

/// On a logarithmic scale, where an error of 0 is drawn on the lowest line.
pub fn errors(
    layout: Layout,
    title: &str,
    curves: &[Curve],
    error: impl Fn(&Score) -> f64,
) -> Result<String> {
    let powers = || curves.iter().flatten().map(&error).filter(|&error| error > 0.0).map(f64::log10);
    let has_zero = curves.iter().flatten().any(|score| error(score) == 0.0);
    let lowest = powers().reduce(f64::min).unwrap_or(0.0).floor() - f64::from(has_zero);
    let highest = powers().fold(lowest + 1.0, f64::max).ceil();
    let label =
        |&power: &f64| if has_zero && power == lowest { "0".into() } else { rounded(10f64.powf(power)) };
    let ticks = (lowest as i32..=highest as i32).map(f64::from).collect();
    draw(layout, title, curves, Scale::new(ticks), &label, |score| error(score).log10().max(lowest))
}

pub fn shares(
    layout: Layout,
    title: &str,
    curves: &[Curve],
    share: impl Fn(&Score) -> f64,
) -> Result<String> {
    let ticks = (0..=5).map(|fifth| f64::from(fifth) / 5.0).collect();
    draw(layout, title, curves, Scale::new(ticks), &|share| format!("{:.0}%", 100.0 * share), share)
}

/// A linear axis from its first tick to its last.
struct Scale(Vec<f64>, plotters::coord::types::RangedCoordf64);

impl Scale {
    fn new(ticks: Vec<f64>) -> Self {
        let range = ticks[0]..ticks[ticks.len() - 1].max(ticks[0] + 1.0);
        Self(ticks, range.into())
    }
}

impl Ranged for Scale {
    type ValueType = f64;
    type FormatOption = plotters::coord::ranged1d::DefaultFormatting;

    fn map(&self, value: &f64, limit: (i32, i32)) -> i32 {
        self.1.map(value, limit)
    }

    fn key_points<H: plotters::coord::ranged1d::KeyPointHint>(&self, _hint: H) -> Vec<f64> {
        self.0.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.1.range()
    }
}

fn draw(
    layout: Layout,
    title: &str,
    curves: &[Curve],
    scale: Scale,
    label: &dyn Fn(&f64) -> String,
    figure: impl Fn(&Score) -> f64,
) -> Result<String> {
    let place = |score: &Score| (score.memory as f64).log2();
    let mut sizes: Vec<_> = curves.iter().flatten().map(place).collect();
    sizes.sort_by(f64::total_cmp);
    sizes.dedup();
    anyhow::ensure!(!sizes.is_empty(), "there is nothing to plot");

    // A narrow plot has room for every other label.
    let unlabelled: Vec<_> = match layout {
        Layout::Wide => Vec::new(),
        Layout::Narrow => sizes.iter().copied().skip(1).step_by(2).collect(),
    };
    let size_label = |power: &f64| match unlabelled.contains(power) {
        true => String::new(),
        false => ByteSize(power.exp2().round() as u64).to_string().replace(".0 ", " "),
    };

    let mut svg = String::new();
    let legend_height = LEGEND_LINE * (curves.len() as u32).div_ceil(2);
    let (size, text_size) = match layout {
        Layout::Wide => ((760, 420), 15),
        Layout::Narrow => ((380, 300 + legend_height), 13),
    };
    let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    page.fill(&WHITE)?;
    let (plot, legend) = match layout {
        Layout::Wide => page.split_horizontally(620),
        Layout::Narrow => page.split_vertically(300),
    };
    let mut builder = ChartBuilder::on(&plot);
    if let Layout::Wide = layout {
        builder.caption(title, ("sans-serif", 20));
    }
    let mut chart = builder
        .margin(14)
        .margin_right(30)
        .x_label_area_size(44)
        .y_label_area_size(4 * text_size + 4)
        .build_cartesian_2d(Scale::new(sizes), scale)?;
    chart
        .configure_mesh()
        .bold_line_style(BLACK.mix(0.1))
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", text_size))
        .x_desc("Memory")
        .x_label_formatter(&size_label)
        .y_label_formatter(label)
        .draw()?;
    // The first is the one to prefer, so it is drawn on top.
    for (row, (curve, colour)) in
        curves.iter().zip(COLOURS).enumerate().rev().filter(|(_, (curve, _))| !curve.is_empty())
    {
        let points = curve.iter().map(|score| (place(score), figure(score)));
        chart.draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?;
        let (row, line) = (row as i32, LEGEND_LINE as i32);
        let (x, y) = match layout {
            Layout::Wide => (0, 60 + line * row),
            Layout::Narrow => (40 + 170 * (row % 2), line / 2 + line * (row / 2)),
        };
        legend.draw(&PathElement::new([(x, y), (x + 22, y)], colour.stroke_width(3)))?;
        legend.draw(&Text::new(curve[0].contestant.label(), (x + 30, y - 6), ("sans-serif", 16)))?;
    }
    page.present()?;
    drop((chart, builder));
    drop((plot, legend, page));
    Ok(svg)
}
