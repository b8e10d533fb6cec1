//! Tells the data of a CSV file from what exports put around it: comments, further tables and totals.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::BufRead;

use anyhow::{Result, ensure};
use bstr::ByteSlice;

use super::Format;
use super::csv::Row;
use super::header::{self, Layout};
use super::line_reader::LineReader;
use super::rows::Rows;
use super::sink::Sink;
use crate::text::quote;

/// What spreadsheets call a row of totals, in lower case.
const TOTALS: [&str; 11] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "gesamtergebnis",
    "totaal",
    "totale",
    "total general",
    "total général",
];

pub fn read(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let Some(mut layout) = header::find(lines, format, sink)? else { return Ok(()) };
    let (dialect, is_heading_repeated) = (layout.dialect, lines.has_heading);
    if !format.no_header || is_heading_repeated {
        // A heading may go on in the next line.
        layout.first_row.read(lines, dialect)?;
        if layout.is_by_number && !is_heading_repeated {
            let remark =
                format!("line {} was taken as the headings (--no-header counts it)", layout.first_row.line);
            sink.borrow_mut().warnings.remark(remark);
        }
    }
    let rows = Rows::new(format, dialect.delimiter == b',', sink);
    let mut table = Table {
        layout,
        format,
        rows,
        last: Row::default(),
        follows_comment: false,
        is_in_other_table: false,
        is_excerpt: lines.is_excerpt,
    };
    let (mut footer, mut row) = (VecDeque::new(), Row::default());
    while row.read(lines, dialect)? {
        footer.push_back(row);
        let is_data = footer.len() > usize::from(format.skip_footer.unwrap_or(0));
        row = match footer.pop_front_if(|_| is_data) {
            Some(row) => table.take(row)?,
            None => Row::default(),
        };
    }
    if !table.is_excerpt && table.ends_with_a_total() {
        let remark = format!(
            "line {} looks like a total, and was counted (--skip-footer 1 leaves out the last row)",
            table.last.line
        );
        sink.borrow_mut().warnings.remark(remark);
    }
    Ok(())
}

struct Table<'a> {
    layout: Layout,
    format: &'a Format,
    rows: Rows<'a>,
    /// The row that was last counted.
    last: Row,
    follows_comment: bool,
    /// Whether the rows now belong to a later table, which is not counted.
    is_in_other_table: bool,
    /// A followed file is taken for one table, since an excerpt does not show what came before it.
    is_excerpt: bool,
}

impl Table<'_> {
    /// Counts the row or passes over it. Returns a spare row, whose buffers the caller can use again.
    fn take(&mut self, row: Row) -> Result<Row> {
        let (headings, sink) = (&self.layout.first_row, self.rows.sink);
        let is_comment = self.is_comment(&row);
        let follows_comment = std::mem::replace(&mut self.follows_comment, is_comment);
        if is_comment {
            sink.borrow_mut().warnings.comments += 1;
        } else if !self.format.no_header && headings.len() > 1 && row.is_like(headings) {
            sink.borrow_mut().warnings.repeated_headings += 1;
            self.is_in_other_table = false;
        } else if self.begins_table(&row, follows_comment) {
            let heading = quote(row.field(0));
            let remark = format!(
                "line {} begins another table, which is not counted (--column {heading} reads it)",
                row.line
            );
            sink.borrow_mut().warnings.remark(remark);
            self.is_in_other_table = true;
        } else if self.is_in_other_table {
            sink.borrow_mut().warnings.rows_of_other_tables += 1;
        } else if let Some(fault) = self.fault(&row)? {
            sink.borrow_mut().bad_row(row.line, fault)?;
        } else {
            sink.borrow_mut().warnings.short_rows += u64::from(row.len() < headings.len());
            self.rows.push(self.layout.columns.map(|&column| row.field(column)), row.line)?;
            return Ok(std::mem::replace(&mut self.last, row));
        }
        Ok(row)
    }

    /// A key such as `#rust` is data if its row is whole.
    fn is_comment(&self, row: &Row) -> bool {
        let (first, fields) = (row.field(0), self.layout.first_row.len());
        (first.starts_with(b"#") && row.len() < fields)
            || (first.starts_with(b"# ") && fields > 1 && row.has_one_field_filled())
    }

    /// Whether the row is the header of another table: it follows a blank row or a comment, and has words where the data
    /// had numbers. A bad row can look like that too, so after a blank row it must also differ in length or repeat a heading.
    fn begins_table(&self, row: &Row, follows_comment: bool) -> bool {
        if !(row.follows_gap || follows_comment) || self.is_excerpt || self.format.no_header || row.len() < 2
        {
            return false;
        }
        let headings = &self.layout.first_row;
        let is_word =
            |field: &[u8]| field.chars().any(char::is_alphabetic) && !field.iter().any(u8::is_ascii_digit);
        let is_number = |field: &[u8]| field.to_str().is_ok_and(|text| text.trim().parse::<f64>().is_ok());
        let shares_a_heading = || row.fields().zip(headings.fields()).any(|(one, other)| one == other);
        row.fields().all(is_word)
            && self.last.fields().take(row.len()).any(is_number)
            && (follows_comment || row.len() != headings.len() || shares_a_heading())
    }

    /// Why the row is bad, if it is. An ambiguous row is an error instead, so that it is never passed over.
    fn fault(&self, row: &Row) -> Result<Option<String>> {
        let Layout { dialect, first_row, columns, .. } = &self.layout;
        let fields = first_row.len();
        // Most writers of commas and semicolons use quotes, and many writers of other delimiters do not.
        let is_quoting_unsure =
            self.format.quotes.is_none() && !b",;".contains(&dialect.delimiter) && fields > 1;
        ensure!(
            !(is_quoting_unsure && row.fields_in_each_line == Some(fields)),
            "line {}: a quote joins lines that look like rows of their own; say --quotes none if they are, or else --quotes double",
            row.line
        );
        let is_misshapen =
            row.len() < columns.reach() || row.fields().skip(fields).any(|field| !field.is_empty());
        let is_garbled =
            row.misquoted.iter().any(|field| is_misshapen || columns.iter().any(|wanted| wanted == field));
        Ok(if is_garbled {
            Some(r#"a field goes on after its closing quote, or has none; --quotes backslash reads \", and --quotes none takes quotes as they are"#.into())
        } else {
            is_misshapen.then(|| format!("it has {} fields where the first row has {fields}", row.len()))
        })
    }

    fn ends_with_a_total(&self) -> bool {
        let is_label =
            |field: &[u8]| TOTALS.contains(&field.to_str_lossy().to_lowercase().trim().trim_end_matches(':'));
        (self.last.len() > 1 && self.last.fields().any(is_label)) || self.rows.last_weight_is_the_sum()
    }
}
