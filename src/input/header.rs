//! Finding a CSV file's row of headings below any title, its dialect, and the columns that were asked for.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::{Result, ensure};

use super::Format;
use super::columns::{Picked, by_name, by_number, no_column};
use super::csv::{Dialect, Quotes, Row};
use super::line_reader::LineReader;
use super::sink::Sink;

const DELIMITERS: &[u8] = b",;\t|";
/// How far down the headings may be, below a title or comments.
pub const MAX_HEADER_LINE: u64 = 20;
/// How far down a later table may begin. There is a limit so that a misspelt heading is soon refused.
const MAX_TABLE_LINE: u64 = 10_000;
/// How far below what looks like a title the headings are looked for, when the columns are given by number.
const MAX_TITLE_LINES: usize = 4;

pub struct Layout {
    pub dialect: Dialect,
    /// The headings, or with `--no-header` the first row.
    pub first_row: Row,
    pub columns: Picked<usize>,
    /// No column was found by its name, so only its place says that this row is the headings.
    pub is_by_number: bool,
}

/// Finds the first line that has the wanted columns, and skips the lines above it. `None` if the file is empty.
pub fn find(
    lines: &mut LineReader<impl BufRead>,
    format: &Format,
    sink: &RefCell<Sink>,
) -> Result<Option<Layout>> {
    let (mut closest, mut above, mut follows_gap) = (None, Vec::new(), false);
    let has_heading = lines.has_heading;
    for number in 1..=MAX_TABLE_LINE {
        let Some(line) = lines.peek(0)? else { break };
        let is_filler = is_filler(line);
        let is_candidate = number <= MAX_HEADER_LINE || (follows_gap && !format.no_header);
        follows_gap = is_filler || line.starts_with(b"#");
        if is_candidate
            && let Some(layout) = layout_of(line, format, &mut closest)?
            && (has_heading || !is_title(&layout, format) || !has_fuller_row_below(lines, format)?)
        {
            pass_over(&above, number, format, &mut sink.borrow_mut())?;
            return Ok(Some(layout));
        }
        above.extend((!is_filler).then_some((number, follows_gap)));
        lines.next()?;
    }
    match closest {
        Some(Miss { missing, row, .. }) => Err(no_column(&missing, &Vec::from_iter(row.fields()))),
        None => {
            ensure!(lines.peek(0)?.is_none(), "its first {MAX_TABLE_LINE} lines are empty");
            Ok(None)
        }
    }
}

/// A line with no data: a blank row, or Excel's way to name the delimiter.
fn is_filler(line: &[u8]) -> bool {
    line.iter().all(|byte| byte.is_ascii_whitespace() || DELIMITERS.contains(byte))
        || (line.trim_ascii_end().len() == 5 && line.starts_with(b"sep="))
}

/// `above` has each line's number, and whether it is a comment.
fn pass_over(above: &[(u64, bool)], first_row: u64, format: &Format, sink: &mut Sink) -> Result<()> {
    let others = Vec::from_iter(above.iter().filter(|(_, is_comment)| !is_comment).map(|&(line, _)| line));
    sink.warnings.comments += (above.len() - others.len()) as u64;
    if format.no_header {
        return others.into_iter().try_for_each(|line| sink.bad_row(line, "it has too few fields".into()));
    }
    if !others.is_empty() {
        sink.warnings
            .remark(format!("lines above the headings on line {first_row} passed over: {}", others.len()));
    }
    Ok(())
}

fn is_title(layout: &Layout, format: &Format) -> bool {
    layout.is_by_number && !format.no_header && layout.first_row.has_one_field_filled()
}

fn has_fuller_row_below(lines: &mut LineReader<impl BufRead>, format: &Format) -> Result<bool> {
    for skip in 1..=MAX_TITLE_LINES {
        let Some(line) = lines.peek(skip)? else { break };
        if layout_of(line, format, &mut None)?.is_some_and(|layout| !is_title(&layout, format)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A row that lacks a column.
struct Miss {
    /// The columns that it has, and its fields.
    likeness: (usize, usize),
    missing: String,
    row: Row,
}

fn layout_of(line: &[u8], format: &Format, closest: &mut Option<Miss>) -> Result<Option<Layout>> {
    let delimiters = format.delimiter.as_ref().map_or(DELIMITERS, std::slice::from_ref);
    let split = |&delimiter: &u8| {
        let dialect = Dialect::shown_by(line, delimiter, format.quotes.unwrap_or(Quotes::Double));
        (dialect, Row::of_line(line, dialect))
    };
    let mut splits = Vec::from_iter(delimiters.iter().map(split));
    if is_filler(line) || splits.iter().any(|(_, row)| row.is_blank()) {
        return Ok(None);
    }
    splits.sort_by_key(|(_, row)| std::cmp::Reverse(row.len()));
    for (dialect, row) in splits {
        let headings = if format.no_header { Vec::new() } else { Vec::from_iter(row.fields()) };
        let (mut found, mut is_by_number) = (0, true);
        let columns = Picked::find(format, None, |name| {
            let named = by_name(&headings, name).map_err(Err)?;
            let column = named.or(by_number(row.len(), name)).ok_or_else(|| Ok(name.to_owned()))?;
            (found, is_by_number) = (found + 1, is_by_number && named.is_none());
            Ok::<_, Result<String>>(column)
        });
        let (missing, likeness) = match columns {
            Ok(columns) => return Ok(Some(Layout { dialect, first_row: row, columns, is_by_number })),
            Err(missing) => (missing?, (found, row.len())),
        };
        if closest.as_ref().is_none_or(|best| likeness > best.likeness) {
            *closest = Some(Miss { likeness, missing, row });
        }
    }
    Ok(None)
}
