//! logfmt: `level=info path=/home msg="not found"`.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::BufRead;

use anyhow::Result;
use bstr::ByteSlice;

use super::{own_time, until_quote};
use crate::input::Format;
use crate::input::columns::{Picked, listed};
use crate::input::line_reader::LineReader;
use crate::input::rows::Rows;
use crate::input::sink::Sink;
use crate::text::quote;

/// A name, and its value as it was written, with any quotes.
type Pair<'a> = (&'a [u8], &'a [u8]);

pub fn read(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let mut rows = Rows::new(format, true, sink);
    while let Some((number, line)) = lines.next_filled()? {
        let found = pairs(line).ok_or_else(|| String::from("a quote is never closed")).and_then(|pairs| {
            let time = own_time(|wanted| pairs.iter().any(|&(name, _)| name == wanted));
            Picked::find(format, time, |name| value(&pairs, name))
        });
        rows.push_logged(found.as_ref().map(|row| row.map(|field| &**field)).map_err(String::clone), number)?;
    }
    Ok(())
}

/// Words without a value, such as a prefix that syslog adds, are left out.
fn pairs(mut rest: &[u8]) -> Option<Vec<Pair<'_>>> {
    let mut pairs = Vec::new();
    while let Some(at) = rest.find_byte(b'=') {
        let name = &rest[rest[..at].rfind_byteset(b" \t").map_or(0, |space| space + 1)..at];
        let after = &rest[at + 1..];
        let len = match after.strip_prefix(b"\"") {
            Some(inner) => until_quote(inner)?.0.len() + 2,
            None => after.find_byteset(b" \t").unwrap_or(after.len()),
        };
        pairs.push((name, &after[..len]));
        rest = &after[len..];
    }
    Some(pairs)
}

fn value<'a>(pairs: &[Pair<'a>], name: &str) -> Result<Cow<'a, [u8]>, String> {
    let refuse = |fault: &str| format!("the field {} {fault}", quote(name.as_bytes()));
    let exact = pairs.iter().rfind(|(other, _)| *other == name.as_bytes());
    match exact.or_else(|| pairs.iter().rfind(|(other, _)| other.eq_ignore_ascii_case(name.as_bytes()))) {
        None => Err(refuse(&format!("is not among [{}]", listed(pairs.iter().map(|(name, _)| name))))),
        Some(&(_, [b'"', inner @ .., b'"'])) if !inner.contains(&b'\\') => Ok(inner.into()),
        Some(&(_, text @ [b'"', ..])) => serde_json::from_slice::<String>(text)
            .map(|text| text.into_bytes().into())
            .map_err(|_| refuse("has an escape that JSON does not have")),
        Some(&(_, text)) => Ok(text.into()),
    }
}
