//! Keys and numbers as text for people. Keys are escaped, so that they lose nothing and cannot drive a terminal.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::sketch::{Crowding, Moment, Rollup, Spec};

/// Control codes, and the invisible characters that reorder or break a line.
pub fn is_hazard(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A key as text. Backslashes are doubled, and hazards and bytes that are not UTF-8 become `\xNN`.
pub fn escape(key: &[u8]) -> String {
    let mut text = String::with_capacity(key.len());
    let push_bytes =
        |text: &mut String, bytes: &[u8]| text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    for chunk in key.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' | '\t' | '\n' | '\r' => text.extend(character.escape_default()),
                _ if is_hazard(character) => {
                    push_bytes(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes())
                }
                _ => text.push(character),
            }
        }
        push_bytes(&mut text, chunk.invalid());
    }
    text
}

/// A piece of a user's file, for a message.
pub fn quote(text: &[u8]) -> String {
    const MOST_BYTES: usize = 60;
    format!(
        "\"{}{}\"",
        escape(&text[..text.len().min(MOST_BYTES)]),
        if text.len() > MOST_BYTES { "..." } else { "" }
    )
}

/// What a crowded sketch costs its user, and what to do about it.
pub fn crowding_warning(
    spec: &Spec,
    Crowding { unseen_estimate, advised_memory_bytes, .. }: Crowding,
) -> String {
    // The advice is a power of two, and is spelt so that it can be pasted.
    let unit = (advised_memory_bytes.ilog2() / 10).min(3);
    let memory = format!(
        "--memory {}{}",
        advised_memory_bytes >> (10 * unit),
        ["B", "KiB", "MiB", "GiB"][unit as usize]
    );
    let remedy = match spec.is_resizable() {
        true => format!("`update {memory}` would mend that for what is counted from then on"),
        false => format!("a new sketch with {memory} would mend that"),
    };
    format!(
        "the sketch is crowded: a key that never occurred reads about {}; {remedy}",
        grouped(unseen_estimate)
    )
}

pub fn grouped(number: impl Into<i128>) -> String {
    let number = number.into();
    format!("{}{}", if number < 0 { "-" } else { "" }, indicatif::HumanCount(number.unsigned_abs() as u64))
}

/// The value to three significant digits, or whole if it has more.
pub fn rounded(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        999.5.. => grouped(value.round() as i128),
        _ => {
            let digits = format!("{value:.*}", (2.0 - value.log10().floor()) as usize);
            if digits.contains('.') {
                digits.trim_end_matches('0').trim_end_matches('.').into()
            } else {
                digits
            }
        }
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
        .map_err(|_| "expected a size such as 65536, 64KiB or 1GB".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| !duration.is_zero());
    duration.ok_or("expected a time above zero, such as 90s, 5m, 1h or 30d".into())
}

/// A time as programs write it: as in RFC 3339, or as a number whose size tells its unit.
pub fn time(text: &str) -> Result<SystemTime, String> {
    let since_1970 = |millis: f64| Some(UNIX_EPOCH + Duration::from_millis(millis.round() as u64));
    let time = match text.parse::<f64>() {
        Ok(seconds @ 1e8..1e10) => since_1970(1e3 * seconds),
        Ok(millis @ 1e11..1e13) => since_1970(millis),
        _ => text.parse::<jiff::Timestamp>().ok().map(SystemTime::from).filter(|&time| time > UNIX_EPOCH),
    };
    time.ok_or_else(|| {
        "expected a time with its zone, such as 2026-01-31T12:00:00Z, or seconds or milliseconds since 1970"
            .into()
    })
}

/// `now`, or a time before it such as `-1h`. Anything else is left to `absolute`.
pub fn moment<E>(text: &str, absolute: impl FnOnce(&str) -> Result<SystemTime, E>) -> Result<Moment, String> {
    let age = if text == "now" {
        Some(Duration::ZERO)
    } else {
        text.strip_prefix('-').and_then(|age| duration(age).ok())
    };
    age.map(Moment::Ago).or_else(|| absolute(text).ok().map(Moment::At)).ok_or_else(|| {
        "expected a time before now, such as -1h; a time with its zone, such as 2026-01-31T12:00:00Z; or seconds or \
         milliseconds since 1970"
            .into()
    })
}

pub fn rollup(text: &str) -> Result<Rollup, String> {
    let times = text.split_once(':').and_then(|(step, keep)| duration(step).ok().zip(duration(keep).ok()));
    times
        .map(|(step, keep)| Rollup { step, keep })
        .ok_or("expected a step and how long to keep it, such as 1h:2d".into())
}
