//! Keys, weights and event times from the fields of JSON Lines.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::BufRead;

use anyhow::{Result, ensure};
use serde_json::value::RawValue;

use super::lines::next_line;
use super::rows::Rows;
use super::sink::Sink;
use super::{Format, MAX_ROW_BYTES};
use crate::text::quote;

/// Values stay as they were written, so that a number is never rounded or respelled.
type Object<'a> = BTreeMap<String, &'a RawValue>;

/// Whether this is how an object with a field begins, and a row of CSV hardly can.
pub fn begins_object(text: &[u8]) -> bool {
    text.trim_ascii_start().strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\""))
}

pub fn read(mut text: impl BufRead, field: &str, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    let (mut rows, mut is_first) = (Rows::new(format, true, sink), true);
    for line in 1.. {
        let row = next_line(&mut text)?;
        // Files that were joined may each have brought a byte-order mark.
        let json = row.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&row).trim_ascii();
        if row.is_empty() {
            break;
        } else if json.is_empty() {
            continue;
        }
        ensure!(
            !std::mem::take(&mut is_first) || !(json.starts_with(b"[") || json == b"{"),
            "line {line}: this is not JSON Lines, which has one object on each line; `jq -c` makes those, and `jq -c '.[]'` of an array"
        );
        ensure!((row.len() as u64) < MAX_ROW_BYTES, "line {line}: the row is over 4 MiB long");
        ensure!(
            str::from_utf8(json).is_ok(),
            "line {line} is not UTF-8; name its encoding, such as --encoding windows-1252"
        );
        let found =
            serde_json::from_slice(json).map_err(|error| describe(&error)).and_then(|object: Object<'_>| {
                let optional =
                    |name: &Option<String>| name.as_ref().map(|name| scalar(&object, name)).transpose();
                Ok((
                    scalar(&object, field)?,
                    optional(&format.weight_column)?,
                    optional(&format.time_column)?,
                ))
            });
        match found {
            Ok((key, weight, time)) => rows.push(
                key.as_bytes(),
                weight.as_deref().map(str::as_bytes),
                time.as_deref().map(str::as_bytes),
                line,
            )?,
            Err(fault) => sink.borrow_mut().bad_row(line, fault)?,
        }
    }
    Ok(())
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
    let by_path = || {
        name.match_indices('.').find_map(|(dot, _)| {
            let inner = serde_json::from_str(find(object, &name[..dot])?.get()).ok()?;
            find(&inner, &name[dot + 1..])
        })
    };
    object.get(name).copied().or_else(in_any_case).or_else(by_path)
}

fn scalar<'a>(object: &Object<'a>, name: &str) -> Result<Cow<'a, str>, String> {
    let refuse = |fault: &str| format!("the field {} {fault}", quote(name.as_bytes()));
    let Some(value) = find(object, name).map(RawValue::get) else {
        let fields: Vec<_> = object.keys().take(20).map(|field| quote(field.as_bytes())).collect();
        return Err(refuse(&format!("is not among [{}]", fields.join(", "))));
    };
    match value.as_bytes()[0] {
        b'"' => {
            serde_json::from_str(value).map(Cow::Owned).map_err(|_| refuse("holds half of a surrogate pair"))
        }
        b'n' => Err(refuse("is null")),
        b'{' | b'[' => Err(refuse("is an object or an array; name a field within an object as outer.inner")),
        _ => Ok(value.into()),
    }
}
