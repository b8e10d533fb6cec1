//! Chooses the parser for a text, by the flags or else by its first lines.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::{Result, ensure};

use super::line_reader::{Excerpt, LineReader};
use super::logs::{self, access, directives, pattern};
use super::sink::Sink;
use super::{Format, header, json, lines, table, words};

/// The text is a whole file, unless `excerpt` says where in a followed file it stands.
pub fn parse(
    text: impl BufRead,
    excerpt: Option<&Excerpt>,
    format: &Format,
    sink: &RefCell<Sink>,
) -> Result<()> {
    let first_line = 1 + excerpt.map_or(0, |excerpt| excerpt.lines_before);
    if format.key_name().is_some() {
        parse_rows(&mut LineReader::new(text, excerpt), format, sink)
    } else if format.words {
        words::read(text, first_line, sink)
    } else {
        lines::read(text, first_line, format.raw, sink)
    }
}

fn parse_rows(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    if let Some(log) = format.log {
        return logs::read(lines, log, format, sink);
    } else if let Some(regex) = &format.regex {
        return pattern::read(lines, regex, format, sink);
    }
    let mut is_json = format.field.is_some();
    // In the middle of a file, only the heading that was put before the excerpt shows what the file is.
    let telling_lines =
        if lines.number == 0 { header::MAX_HEADER_LINE as usize } else { lines.has_heading.into() };
    for skip in 0..telling_lines {
        let Some(line) = lines.peek(skip)? else { break };
        if !format.no_header && directives::names(line).is_some() {
            return directives::read(lines, format, sink);
        } else if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
            ensure!(
                format.delimiter.is_some() || !access::is_line(line),
                "it looks like a web server's access log; give --format combined, and a field such as --field client or --field path"
            );
            is_json |= json::begins_object(line);
            break;
        }
    }
    ensure!(
        !is_json || format.field.is_some() || !lines.is_excerpt,
        "it is JSON Lines; to follow it, give --field"
    );
    if is_json { json::read(lines, format, sink) } else { table::read(lines, format, sink) }
}
