//! The common and combined formats of web servers' access logs.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::Result;
use bstr::ByteSlice;

use super::until_quote;
use crate::input::Format;
use crate::input::columns::Picked;
use crate::input::line_reader::LineReader;
use crate::input::rows::Rows;
use crate::input::sink::Sink;

pub const FIELDS: [&str; 13] = [
    "client", "user", "time", "request", "method", "url", "path", "query", "protocol", "status", "bytes",
    "referer", "agent",
];
pub const COMMON_FIELDS: usize = 11;

type Fields<'a> = [&'a [u8]; FIELDS.len()];

/// What these logs write for a value that is absent.
const ABSENT: &[u8] = b"-";

pub fn read(
    lines: &mut LineReader<impl BufRead>,
    names: &[&str],
    format: &Format,
    sink: &RefCell<Sink>,
) -> Result<()> {
    let columns =
        Picked::among(&Vec::from_iter(names.iter().map(|name| name.as_bytes())), format, Some("time"))?;
    let (mut rows, needs_agent) = (Rows::new(format, true, sink), columns.reach() > COMMON_FIELDS);
    while let Some((number, line)) = lines.next_filled()? {
        let row = split(line, needs_agent).map(|fields| columns.map(|&column| fields[column]));
        rows.push_logged(
            row.ok_or_else(|| "it is not in that --format; --regex reads any other".into()),
            number,
        )?;
    }
    Ok(())
}

pub fn is_line(line: &[u8]) -> bool {
    split(line.trim_ascii_end(), false).is_some()
}

/// Any further fields, such as nginx's `$http_x_forwarded_for`, are left alone.
fn split(line: &[u8], needs_agent: bool) -> Option<Fields<'_>> {
    let (client, rest) = cut(line, b' ')?;
    let (identity, rest) = cut(rest, b' ')?;
    let (user, rest) = rest.split_once_str(" [")?;
    // Another field in front, such as a virtual host, would be taken for the client.
    if identity != ABSENT && user.contains(&b' ') {
        return None;
    }
    let (time, rest) = cut(rest, b']')?;
    let (request, rest) = quoted(rest)?;
    let (status, rest) = cut(rest.strip_prefix(b" ")?, b' ')?;
    let (bytes, rest) = rest.split_at(rest.find_byte(b' ').unwrap_or(rest.len()));
    if ![status, bytes]
        .iter()
        .all(|&field| field == ABSENT || (!field.is_empty() && field.iter().all(u8::is_ascii_digit)))
    {
        return None;
    }
    let (referer, agent) = if needs_agent {
        quoted(rest).and_then(|(referer, rest)| Some((referer, quoted(rest)?.0)))?
    } else {
        (ABSENT, ABSENT)
    };
    let [method, url, protocol] = parts(request).unwrap_or([ABSENT; 3]);
    let (path, query) = cut(url, b'?').unwrap_or((url, ABSENT));
    Some([client, user, time, request, method, url, path, query, protocol, status, bytes, referer, agent])
}

/// Splits a request line into method, URL and protocol. `None` for what scanners and TLS clients send instead.
fn parts(request: &[u8]) -> Option<[&[u8]; 3]> {
    let (method, rest) = cut(request, b' ')?;
    let is_method = method.iter().all(|&byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte));
    let last = rest.rfind_byte(b' ').map(|at| (&rest[..at], &rest[at + 1..]));
    let (url, protocol) = last.filter(|(_, last)| last.starts_with(b"HTTP/")).unwrap_or((rest, ABSENT));
    is_method.then_some([method, url, protocol])
}

fn cut(text: &[u8], byte: u8) -> Option<(&[u8], &[u8])> {
    text.find_byte(byte).map(|at| (&text[..at], &text[at + 1..]))
}

fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    until_quote(text.strip_prefix(b" \"")?)
}
