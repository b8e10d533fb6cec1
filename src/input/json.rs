//! Keys, weights and event times from the fields of JSON Lines.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::BufRead;

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use serde_json::value::RawValue;

use super::Format;
use super::columns::{Picked, listed};
use super::line_reader::LineReader;
use super::rows::Rows;
use super::sink::Sink;
use crate::text::quote;

/// Values stay as they were written, so that a number is never rounded or respelled.
type Object<'a> = BTreeMap<String, &'a RawValue>;

/// Whether this is how an object with a field begins, and a row of CSV hardly can.
pub fn begins_object(text: &[u8]) -> bool {
    text.trim_ascii_start().strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\""))
}

pub fn read(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let (mut rows, mut is_first) = (Rows::new(format, true, sink), lines.number == 0);
    while let Some((number, line)) = lines.next_filled()? {
        let json = line.trim_ascii().to_str_lossy();
        ensure!(
            !(std::mem::take(&mut is_first) && begins_document(&json)),
            "line {number}: this is not JSON Lines, which has one object on each line; `jq -c` makes those, and `jq -c '.[]'` of an array"
        );
        let object = serde_json::from_str::<Object<'_>>(&json).map_err(|error| describe(&error));
        match object.and_then(|object| Picked::find(format, None, |name| scalar(&object, name))) {
            // Bytes that are not UTF-8 matter only in the key and the group, where they have now been replaced.
            Ok(row)
                if matches!(json, Cow::Owned(_))
                    && row
                        .group
                        .iter()
                        .chain([&row.key])
                        .any(|text| text.contains(char::REPLACEMENT_CHARACTER)) =>
            {
                let what = if row.key.contains(char::REPLACEMENT_CHARACTER) { "key" } else { "group" };
                let fault =
                    format!("the {what} is not UTF-8; name its encoding, such as --encoding windows-1252");
                sink.borrow_mut().bad_row(number, fault)?;
            }
            Ok(row) => rows.push(row.map(|field| field.as_bytes()), number)?,
            Err(fault) => sink.borrow_mut().bad_row(number, fault)?,
        }
    }
    Ok(())
}

/// Whether the line begins an array of objects or an object of several lines, and is no message such as `[info] starting`.
fn begins_document(line: &str) -> bool {
    line == "{"
        || line.strip_prefix('[').is_some_and(|rest| rest.is_empty() || rest.trim_start().starts_with('{'))
}

/// The error's text without serde's line number, which is always 1, or its quote of the input, which has no limit.
fn describe(error: &serde_json::Error) -> String {
    let what = if error.is_eof() {
        "ends too early"
    } else if error.is_data() {
        "is no JSON object"
    } else {
        "is not valid JSON"
    };
    format!("the row {what}, at column {}", error.column())
}

/// Finds a field by its exact name, in any letter case, or as a path such as `request.url`.
fn find<'a>(object: &Object<'a>, name: &str) -> Option<&'a RawValue> {
    let in_any_case = || {
        let mut alike = object.iter().filter(|(field, _)| field.trim().to_lowercase() == name.to_lowercase());
        alike.next().filter(|_| alike.next().is_none()).map(|(_, &value)| value)
    };
    let by_path =
        || name.match_indices('.').find_map(|(dot, _)| within(find(object, &name[..dot])?, &name[dot + 1..]));
    object.get(name).copied().or_else(in_any_case).or_else(by_path)
}

/// Follows a path into an object, or into an array, whose elements are numbered from 0.
fn within<'a>(value: &'a RawValue, path: &str) -> Option<&'a RawValue> {
    let Some(elements) = elements(value) else { return find(&serde_json::from_str(value.get()).ok()?, path) };
    match path.split_once('.') {
        Some((index, rest)) => within(elements.get(index.parse::<usize>().ok()?)?, rest),
        None => elements.get(path.parse::<usize>().ok()?).copied(),
    }
}

fn elements(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

fn scalar<'a>(object: &Object<'a>, name: &str) -> Result<Cow<'a, str>, String> {
    let refuse = |fault: &str| format!("the field {} {fault}", quote(name.as_bytes()));
    let value =
        find(object, name).ok_or_else(|| refuse(&format!("is not among [{}]", listed(object.keys()))))?;
    // Servers log each HTTP header as an array, nearly always of one value.
    let value = elements(value).filter(|elements| elements.len() == 1).map_or(value, |only| only[0]).get();
    match value.as_bytes()[0] {
        b'"' => {
            serde_json::from_str(value).map(Cow::Owned).map_err(|_| refuse("holds half of a surrogate pair"))
        }
        b'n' => Err(refuse("is null")),
        b'{' => Err(refuse("is an object; name a field within it as outer.inner")),
        b'[' => Err(refuse("is an array that has no single value; name one as outer.0")),
        _ => Ok(value.into()),
    }
}
