//! `oftener series`

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::{Count, print_rows, print_table};
use super::scope::{InGroup, When};
use crate::json::{self, Row};
use crate::options::values;
use crate::sketch::{self, Batch, Estimate, Interval, Point};
use crate::text::{escape, grouped};

const BAR_WIDTH: usize = 40;

/// Give keys' counts for each step of a period
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener series clicks /home /pay --step 1m\n  oftener series clicks --from -2d --step 1h"
)]
pub struct Series {
    name: String,
    /// Without any, it gives the total weight and the distinct keys
    #[arg(value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<OsString>,
    /// The length of each point, which must be a whole number of panes [default: one pane]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    step: Option<Duration>,
    #[command(flatten)]
    group: InGroup,
    #[command(flatten)]
    when: When,
}

impl Series {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let keys = self.group.with_keys(&self.keys)?;
        let series =
            globals.connect().await?.series(&self.name, &keys, self.when.period(), self.step).await?;
        Ok(match (!globals.json && io::stdout().is_terminal(), keys.is_empty()) {
            (true, true) => draw_totals(&series.points),
            (true, false) => draw_keys(&keys, &series),
            (false, true) => print_totals(&series.points, globals.json),
            (false, false) => print_keys(&keys, &series, globals.json),
        }?)
    }
}

fn ends(interval: Interval) -> Vec<String> {
    let json::Interval { start, end } = interval.into();
    vec![start, end]
}

fn print_totals(points: &[Point], is_json: bool) -> io::Result<()> {
    let cells = |point: &Point, number: fn(i64) -> String| {
        let distinct = point.distinct_keys.map(|keys| keys.to_string()).unwrap_or_default();
        [ends(point.interval), vec![number(point.total_weight), distinct]].concat()
    };
    print_rows(points.iter(), is_json, &[], cells, json::Point::from)
}

fn print_keys(keys: &Batch, series: &sketch::Series, is_json: bool) -> io::Result<()> {
    print_rows(
        series.rows(keys),
        is_json,
        &[],
        |(key, group, interval, count), number| {
            [ends(interval), Count { key, group, count, change: None }.cells(number)].concat()
        },
        |(key, group, interval, count)| Row::new(key, group, count).during(Some(interval)),
    )
}

fn draw_totals(points: &[Point]) -> io::Result<()> {
    let has_distinct = points.iter().any(|point| point.distinct_keys.is_some());
    let headings: &[&str] =
        if has_distinct { &[">TOTAL WEIGHT", ">DISTINCT KEYS"] } else { &[">TOTAL WEIGHT"] };
    let row = |point: &Point| {
        (point.interval, point.total_weight, Vec::from_iter(point.distinct_keys.map(grouped)))
    };
    draw(headings, points.iter().map(row).collect())
}

fn draw_keys(keys: &Batch, series: &sketch::Series) -> io::Result<()> {
    for (index, (key, _)) in keys.iter().enumerate() {
        writeln!(io::stdout(), "{}{}", if index > 0 { "\n" } else { "" }, escape(key))?;
        let row = |(interval, Estimate { estimate, lower, upper, .. })| {
            (interval, estimate, [lower, upper].map(|bound| bound.map(grouped).unwrap_or_default()).into())
        };
        draw(&[">ESTIMATE", ">LOWER", ">UPPER"], series.of_key(index).map(row).collect())?;
    }
    Ok(())
}

/// A table with a bar in each row. A row is a step, the value to draw, and further cells.
fn draw(headings: &[&str], rows: Vec<(Interval, i64, Vec<String>)>) -> io::Result<()> {
    let most = rows.iter().map(|&(_, value, _)| value).max().unwrap_or(0);
    let row = |(interval, value, cells): (Interval, _, _)| {
        [vec![json::Interval::from(interval).start, grouped(value)], cells, vec![bar(value, most)]].concat()
    };
    print_table(&[&["START"], headings, &[""]].concat(), rows.into_iter().map(row).collect())
}

/// Any value above 0 shows.
fn bar(value: i64, most: i64) -> String {
    let eighths = (value.max(0) as u128 * 8 * BAR_WIDTH as u128).div_ceil(most.max(1) as u128) as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}
