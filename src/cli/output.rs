//! Printing results and notes. Users' text in them cannot drive a terminal.

use std::io::{self, IsTerminal, Write};

use console::{Alignment, measure_text_width, pad_str};
use serde::Serialize;

use crate::json::{self, Row};
use crate::sketch::{Change, Estimate, Interval};
use crate::text::{escape, grouped};

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    json::write_line(&mut out, value).and_then(|()| out.flush())
}

/// Prints a line for each row: as JSON, in a table on a terminal, or else with tabs. `cells` spells numbers as it is told.
pub fn print_rows<T, J: Serialize>(
    rows: impl Iterator<Item = T>,
    is_json: bool,
    headings: &[&str],
    cells: impl Fn(T, fn(i64) -> String) -> Vec<String>,
    json: impl Fn(T) -> J,
) -> io::Result<()> {
    if !is_json && io::stdout().is_terminal() {
        return print_table(headings, rows.map(|row| cells(row, grouped)).collect());
    }
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in rows {
        match is_json {
            true => json::write_line(&mut out, &json(row))?,
            false => writeln!(out, "{}", cells(row, |number| number.to_string()).join("\t"))?,
        }
    }
    out.flush()
}

/// One row of `query` or `top`.
#[derive(Clone, Copy)]
pub struct Count<'a> {
    pub key: &'a [u8],
    pub group: Option<&'a [u8]>,
    pub count: Estimate,
    pub change: Option<Change>,
}

impl Count<'_> {
    pub fn cells(self, number: fn(i64) -> String) -> Vec<String> {
        let Self { key, group, count, change } = self;
        let mut cells = Vec::from_iter(group.into_iter().chain([key]).map(escape));
        cells.extend(
            [Some(count.estimate), count.lower, count.upper]
                .map(|count| count.map(number).unwrap_or_default()),
        );
        cells.extend(change.into_iter().flat_map(|change| [change.before, change.change]).map(number));
        cells
    }
}

/// Only rows of JSON show the interval.
pub fn print_counts<'a>(
    rows: impl Iterator<Item = Count<'a>>,
    interval: Option<Interval>,
    is_json: bool,
) -> io::Result<()> {
    let (mut rows, all) =
        (rows.peekable(), ["GROUP", "KEY", ">ESTIMATE", ">LOWER", ">UPPER", ">BEFORE", ">CHANGE"]);
    let (has_group, has_change) =
        rows.peek().map_or((false, false), |row| (row.group.is_some(), row.change.is_some()));
    let headings = &all[usize::from(!has_group)..if has_change { all.len() } else { all.len() - 2 }];
    let json =
        |Count { key, group, count, change }| Row::new(key, group, count).changed_by(change).during(interval);
    print_rows(rows, is_json, headings, Count::cells, json)
}

/// A heading that begins with `>` aligns its column to the right.
pub fn print_table(headings: &[&str], mut rows: Vec<Vec<String>>) -> io::Result<()> {
    /// One long cell does not push every other row's columns away.
    const MOST_PADDING: usize = 64;
    rows.insert(0, headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect());
    let width = |column: usize| {
        rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0).min(MOST_PADDING)
    };
    let widths: Vec<usize> = (0..headings.len()).map(width).collect();
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in &rows {
        let cells = row.iter().zip(&widths).zip(headings).map(|((cell, &width), heading)| {
            pad_str(
                cell,
                width,
                if heading.starts_with('>') { Alignment::Right } else { Alignment::Left },
                None,
            )
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    out.flush()
}
