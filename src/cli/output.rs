//! Printing results and notes. Users' text in them cannot drive a terminal.

use std::io::{self, IsTerminal, Write};

use console::{Alignment, measure_text_width, pad_str};
use serde::Serialize;

use crate::json::{self, Row};
use crate::sketch::Estimate;
use crate::text::{escape, grouped};

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    json::write_line(&mut out, value).and_then(|()| out.flush())
}

/// Prints keys with their counts: as JSON, as a table on a terminal, or else as tab-separated lines.
pub fn print_counts<'a>(rows: impl Iterator<Item = (&'a [u8], Estimate)>, is_json: bool) -> io::Result<()> {
    let cells = |(key, count): (&[u8], Estimate), number: fn(i64) -> String| {
        let bound = |bound: Option<i64>| bound.map(number).unwrap_or_default();
        vec![escape(key), number(count.estimate), bound(count.lower), bound(count.upper)]
    };
    if !is_json && io::stdout().is_terminal() {
        return print_table(
            &["KEY", ">ESTIMATE", ">LOWER", ">UPPER"],
            rows.map(|row| cells(row, grouped)).collect(),
        );
    }
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in rows {
        match is_json {
            true => json::write_line(&mut out, &Row::new(row.0, row.1))?,
            false => writeln!(out, "{}", cells(row, |number| number.to_string()).join("\t"))?,
        }
    }
    out.flush()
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
