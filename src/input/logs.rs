//! Logs, in which each line is a row with named fields.

pub mod access;
pub mod directives;
mod logfmt;
pub mod pattern;

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::Result;

use super::format::{Format, LogFormat};
use super::line_reader::LineReader;
use super::sink::Sink;

pub fn read(
    lines: &mut LineReader<impl BufRead>,
    log: LogFormat,
    format: &Format,
    sink: &RefCell<Sink>,
) -> Result<()> {
    match log {
        LogFormat::Combined => access::read(lines, &access::FIELDS, format, sink),
        LogFormat::Common => access::read(lines, &access::FIELDS[..access::COMMON_FIELDS], format, sink),
        LogFormat::W3c | LogFormat::Zeek => directives::read(lines, format, sink),
        LogFormat::Logfmt => logfmt::read(lines, format, sink),
    }
}

/// The field that a log with names of its own choosing keeps its time in.
fn own_time(has_field: impl Fn(&[u8]) -> bool) -> Option<&'static str> {
    ["time", "ts", "timestamp"].into_iter().find(|name| has_field(name.as_bytes()))
}

/// The text up to the first quote that no backslash escapes, and what follows that quote.
fn until_quote(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    loop {
        at += bstr::ByteSlice::find_byteset(text.get(at..)?, b"\"\\")?;
        if text[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}
