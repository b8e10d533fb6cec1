//! Logs of any other form, whose fields are the named groups of a regular expression.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::Result;
use regex::bytes::Regex;

use super::own_time;
use crate::input::Format;
use crate::input::columns::Picked;
use crate::input::line_reader::LineReader;
use crate::input::rows::Rows;
use crate::input::sink::Sink;

pub fn read(
    lines: &mut LineReader<impl BufRead>,
    regex: &Regex,
    format: &Format,
    sink: &RefCell<Sink>,
) -> Result<()> {
    // Group 0 is the whole match.
    let names = Vec::from_iter(regex.capture_names().skip(1).map(|name| name.unwrap_or_default().as_bytes()));
    let columns = Picked::among(&names, format, own_time(|name| names.contains(&name)))?;
    let (mut rows, mut groups) = (Rows::new(format, false, sink), regex.capture_locations());
    while let Some((number, line)) = lines.next_filled()? {
        let is_match = regex.captures_read(&mut groups, line).is_some();
        let row = (is_match && columns.iter().all(|column| groups.get(column + 1).is_some())).then(|| {
            columns.map(|column| groups.get(column + 1).map_or(&line[..0], |(start, end)| &line[start..end]))
        });
        rows.push_logged(row.ok_or_else(|| "it does not match --regex".into()), number)?;
    }
    Ok(())
}
