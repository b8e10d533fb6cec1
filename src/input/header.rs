//! Finding a CSV file's row of headings below any title, its delimiter, and the columns that were asked for.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use bstr::ByteSlice;
use csv::{ByteRecord, ReaderBuilder};

use super::Format;
use super::lines::next_line;
use crate::text::quote;

const DELIMITERS: &[u8] = b",;\t|";
/// How far down the headings may be, below a title or comments.
const MAX_HEADER_LINE: usize = 20;
/// How far below what looks like a title the headings are looked for, when the columns are given by number.
const MAX_TITLE_LINES: usize = 5;

pub struct Layout {
    pub delimiter: u8,
    /// The headings, or with `--no-header` the first row.
    pub first_row: ByteRecord,
    pub key: usize,
    pub weight: Option<usize>,
    pub time: Option<usize>,
    /// No column was found by its name, so only its place says that this row is the headings.
    pub is_by_number: bool,
}

/// A layout, the lines above it, and the text that was read from its line on.
pub struct Found {
    pub layout: Layout,
    pub lines_before: u64,
    pub text: Vec<u8>,
}

pub fn parser(delimiter: u8) -> ReaderBuilder {
    let mut parser = ReaderBuilder::new();
    parser.delimiter(delimiter).has_headers(false).flexible(true);
    parser
}

pub fn is_blank(row: &ByteRecord) -> bool {
    row.as_slice().trim_ascii().is_empty()
}

/// The first line that has the columns asked for. `None` for no text.
pub fn find(text: &mut impl BufRead, column: &str, format: &Format) -> Result<Option<Found>> {
    let (mut lines, mut closest, mut title) = (Vec::new(), None, None::<(usize, Layout)>);
    while lines.len() < title.as_ref().map_or(MAX_HEADER_LINE, |(at, _)| at + MAX_TITLE_LINES) {
        let line = next_line(text)?;
        if line.is_empty() {
            break;
        }
        let (at, layout) = (lines.len(), layout_of(&line, column, format, &mut closest)?);
        lines.push(line);
        let Some(layout) = layout else { continue };
        let is_title = layout.is_by_number
            && !format.no_header
            && layout.first_row.iter().skip(1).all(|field| field.is_empty());
        if is_title {
            title.get_or_insert((at, layout));
        } else {
            return Ok(Some(Found { layout, lines_before: at as u64, text: lines[at..].concat() }));
        }
    }
    if let Some((at, layout)) = title {
        return Ok(Some(Found { layout, lines_before: at as u64, text: lines[at..].concat() }));
    }
    let Some(Miss { missing, row, .. }) = closest else {
        ensure!(text.fill_buf()?.is_empty(), "its first {MAX_HEADER_LINE} lines are empty");
        return Ok(None);
    };
    let headings: Vec<_> = row.iter().take(20).map(quote).collect();
    let hint = match row.as_slice().to_str() {
        Ok(_) => "name one of them, or give its number",
        Err(_) => "they are not UTF-8, so name the encoding, such as --encoding windows-1252",
    };
    bail!("there is no column {} among {}; {hint}", quote(missing.as_bytes()), headings.join(", "))
}

/// A row that lacks a column.
struct Miss<'a> {
    /// The columns that it has, and its fields.
    likeness: (usize, usize),
    missing: &'a str,
    row: ByteRecord,
}

fn layout_of<'a>(
    line: &[u8],
    column: &'a str,
    format: &'a Format,
    closest: &mut Option<Miss<'a>>,
) -> Result<Option<Layout>> {
    // Excel's way to name the delimiter.
    if line.trim_ascii_end().len() == 5 && line.starts_with(b"sep=") {
        return Ok(None);
    }
    let delimiters = format.delimiter.as_ref().map_or(DELIMITERS, std::slice::from_ref);
    let wanted = [Some(column), format.weight_column.as_deref(), format.time_column.as_deref()];
    let split = |&delimiter: &u8| {
        Some((delimiter, parser(delimiter).from_reader(line).into_byte_records().next()?.ok()?))
    };
    let mut splits: Vec<_> = delimiters.iter().filter_map(split).collect();
    if splits.iter().any(|(_, row)| is_blank(row)) {
        return Ok(None);
    }
    splits.sort_by_key(|(_, row)| std::cmp::Reverse(row.len()));
    for (delimiter, row) in splits {
        let named = wanted
            .map(|name| name.filter(|_| !format.no_header).map_or(Ok(None), |name| by_name(&row, name)));
        let named = named.into_iter().collect::<Result<Vec<_>>>()?;
        let by_number = |name: Option<&str>| {
            name?.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < row.len())
        };
        let found: Vec<_> =
            wanted.into_iter().zip(&named).map(|(name, named)| named.or(by_number(name))).collect();
        let Some(missing) =
            wanted.iter().zip(&found).find_map(|(name, found)| name.filter(|_| found.is_none()))
        else {
            let (key, is_by_number) = (found[0].unwrap_or(0), named.iter().all(Option::is_none));
            return Ok(Some(Layout {
                delimiter,
                first_row: row,
                key,
                weight: found[1],
                time: found[2],
                is_by_number,
            }));
        };
        let likeness = (found.iter().flatten().count(), row.len());
        if closest.as_ref().is_none_or(|best| likeness > best.likeness) {
            *closest = Some(Miss { likeness, missing, row });
        }
    }
    Ok(None)
}

/// Finds a column by its exact heading, and then in any letter case and without spaces or quotes around it.
fn by_name(row: &ByteRecord, name: &str) -> Result<Option<usize>> {
    let spellings: [fn(&str) -> String; 2] =
        [str::to_owned, |text| text.trim().trim_matches('"').to_lowercase()];
    for spell in spellings {
        let alike = (0..row.len()).filter(|&column| spell(&row[column].to_str_lossy()) == spell(name));
        match alike.collect::<Vec<_>>()[..] {
            [] => {}
            [column] => return Ok(Some(column)),
            _ => bail!("several columns are called {}; give the number of one", quote(name.as_bytes())),
        }
    }
    Ok(None)
}
