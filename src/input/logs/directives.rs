//! W3C's extended format and Zeek's, in which a line that begins with `#fields` names the fields of those after it.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::{Context, Result};
use bstr::ByteSlice;

use crate::input::Format;
use crate::input::columns::Picked;
use crate::input::csv::{Dialect, Quotes, Row};
use crate::input::line_reader::LineReader;
use crate::input::rows::Rows;
use crate::input::sink::Sink;

const TABS: Dialect = Dialect { delimiter: b'\t', quotes: Quotes::None, is_spaced: false };
const SPACES: Dialect = Dialect { delimiter: b' ', quotes: Quotes::Double, is_spaced: false };

/// The names in a `#fields` line.
pub fn names(line: &[u8]) -> Option<Vec<&[u8]>> {
    let (directive, rest) = line.trim_ascii_end().split_at_checked("#fields".len())?;
    let separators: &[u8] = match rest.first().filter(|_| directive.eq_ignore_ascii_case(b"#fields"))? {
        b'\t' => b"\t",
        b':' | b' ' => b"\t ",
        _ => return None,
    };
    Some(rest[1..].split(|byte| separators.contains(byte)).filter(|name| !name.is_empty()).collect())
}

pub fn read(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let (mut rows, mut row) = (Rows::new(format, true, sink).in_utc_by_default(), Row::default());
    let mut layout = None;
    while let Some((number, line)) = lines.next_filled()? {
        // IIS writes the line again whenever it starts, perhaps with other fields.
        if let Some(names) = names(line) {
            let has = |name: &[u8]| names.contains(&name);
            let own_time =
                if has(b"date") && has(b"time") { Some("date,time") } else { has(b"ts").then_some("ts") };
            let columns =
                Picked::among(&names, format, own_time).with_context(|| format!("line {number}"))?;
            layout = Some((columns, names.len(), line.contains(&b'\t')));
        } else if !line.starts_with(b"#") {
            let (columns, fields, has_tabs) =
                layout.with_context(|| format!("line {number}: no #fields line comes before it"))?;
            // CloudFront has spaces between the names, and tabs between the values.
            if has_tabs || line.find_byte(b'\t').is_some() {
                row.set_line(line, TABS);
            } else {
                row.set_line(line.trim_ascii_end(), SPACES);
            }
            let picked = match row.len() {
                len if len != fields => Err(format!("it has {len} fields where #fields names {fields}")),
                _ if !row.misquoted.is_empty() => Err("it has a stray quote".into()),
                _ => Ok(columns.map(|&column| row.field(column))),
            };
            rows.push_logged(picked, number)?;
        }
    }
    Ok(())
}
