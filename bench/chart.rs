//! The wire-fed rates as a picture.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use crate::{
    rig::FAN_OUTS,
    throughput::{Row, SIZES, WIRE_FED},
};

const COLOURS: [RGBColor; 5] = [
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(0, 84, 158),
    RGBColor(130, 130, 130),
];

pub fn draw(rows: &[Row], file: &Path) -> Result<()> {
    let picture = SVGBackend::new(file, (920, 400)).into_drawing_area();
    picture.fill(&WHITE)?;
    let top = rows
        .iter()
        .flat_map(|row| (0..WIRE_FED.len()).map(|column| row.rate(column) / 1e6))
        .fold(0.0, f64::max)
        * 1.45;
    for (area, size) in picture.split_evenly((1, SIZES.len())).iter().zip(SIZES) {
        let mut chart = ChartBuilder::on(area)
            .caption(format!("Wire-fed, {size} bytes"), ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(54)
            .build_cartesian_2d(0..FAN_OUTS.len() as i32 - 1, 0.0..top)?;
        let (style, label) =
            (("sans-serif", 15), |&index: &i32| FAN_OUTS[index as usize].to_string());
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(1)
            .label_style(style)
            .x_label_formatter(&label)
            .x_desc("Members")
            .y_desc("Million frames delivered in a second")
            .draw()?;
        for (column, (contender, colour)) in WIRE_FED.into_iter().zip(COLOURS).enumerate().rev() {
            let points = (0..)
                .zip(rows.iter().filter(|row| row.size == size).map(|row| row.rate(column) / 1e6));
            let legend =
                move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3));
            chart
                .draw_series(
                    LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3),
                )?
                .label(contender.name())
                .legend(legend);
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(style)
            .background_style(WHITE)
            .draw()?;
    }
    Ok(picture.present()?)
}
