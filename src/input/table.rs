//! Keys, weights and event times from the columns of a CSV file.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, Cursor, Read};

use anyhow::{Result, anyhow, ensure};
use bstr::ByteSlice;
use csv::ByteRecord;

use super::header::{self, Found, is_blank, parser};
use super::rows::Rows;
use super::sink::Sink;
use super::{Format, MAX_ROW_BYTES};

/// A row added after the last. If a field ends with it instead, a quote was left open.
const END: &[u8] = b"\n\0the end\0";

pub fn read(mut text: impl BufRead, column: &str, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let Some(Found { layout, lines_before, text: start }) = header::find(&mut text, column, format)? else {
        return Ok(());
    };
    // The parser counts only LF, and passes that of a CRLF only when it goes on to the next row.
    let first_ending = start.find_byteset(b"\r\n").map_or(&[][..], |at| &start[at..]);
    let lag = u64::from(first_ending.starts_with(b"\r\n"));
    let has_bare_returns = first_ending.starts_with(b"\r") && lag == 0;
    let allowance = Cell::new(MAX_ROW_BYTES);
    let records = Rationed { inner: Cursor::new(start).chain(text).chain(END), allowance: &allowance };
    let (mut records, mut row) = (parser(layout.delimiter).from_reader(records), ByteRecord::new());
    let (mut rows, mut awaits_header) =
        (Rows::new(format, layout.delimiter == b',', sink), !format.no_header);
    let (fields, last_column) =
        (layout.first_row.len(), layout.key.max(layout.weight.max(layout.time).unwrap_or(0)));
    // Headings such as `a, b, c` show that a space belongs to each delimiter.
    let is_spaced = layout.key > 0 && layout.first_row.iter().skip(1).all(|field| field.starts_with(b" "));
    loop {
        let line = lines_before
            + if has_bare_returns {
                records.position().record() + 1
            } else {
                records.position().line() + lag
            };
        if !records.read_byte_record(&mut row).map_err(|error| anyhow!("line {line}: {error}"))?
            || row.as_slice() == &END[1..]
        {
            return Ok(());
        }
        allowance.set(MAX_ROW_BYTES);
        let end = lines_before + records.position().line() - row.as_slice().find_iter("\n").count() as u64;
        ensure!(
            !row.as_slice().ends_with(END),
            "line {}: a quote is never closed",
            if has_bare_returns { line } else { end }
        );
        let line = if has_bare_returns { line } else { (end + lag - 1).max(1) };
        if std::mem::take(&mut awaits_header) {
            sink.borrow_mut().warnings.took_headings(line, layout.is_by_number);
        } else if is_blank(&row) {
            continue;
        } else if !format.no_header && fields > 1 && repeats(&row, &layout.first_row) {
            sink.borrow_mut().warnings.repeated_headings += 1;
        } else if row.len() <= last_column || row.iter().skip(fields).any(|field| !field.is_empty()) {
            sink.borrow_mut()
                .bad_row(line, format!("it has {} fields where the first row has {fields}", row.len()))?;
        } else {
            let field = |column: Option<usize>| column.map(|column| &row[column]);
            let key = &row[layout.key];
            rows.push(
                key.strip_prefix(b" ").filter(|_| is_spaced).unwrap_or(key),
                field(layout.weight),
                field(layout.time),
                line,
            )?;
        }
    }
}

/// As where files were joined, each perhaps with its byte-order mark.
fn repeats(row: &ByteRecord, headings: &ByteRecord) -> bool {
    let text = row.as_slice();
    row.len() == headings.len()
        && text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text) == headings.as_slice()
}

/// Keeps a quote that is never closed from drawing the whole file into memory.
struct Rationed<'a, R> {
    inner: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.inner.read(buffer)?;
        let left = self.allowance.get().checked_sub(len as u64);
        self.allowance.set(
            left.ok_or_else(|| io::Error::other("the row is over 4 MiB long; is a quote never closed?"))?,
        );
        Ok(len)
    }
}
