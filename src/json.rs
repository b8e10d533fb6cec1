//! Sketches, keys and counts as JSON. The command line prints these types, and the HTTP API replies with them.

mod lists;
mod row;
mod sketch;
mod top;

use std::io::{self, Write};
use std::time::SystemTime;

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

pub use lists::{Base64Keys, EventTimes, TextKeys, Weights};
pub use row::{GroupRow, Interval, Key, Point, Row};
pub use sketch::Sketch;
pub use top::{GroupList, TopList};

use crate::text::is_hazard;

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Writes the value on one line, with its line break.
pub fn write_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut Serializer::with_formatter(&mut *out, EscapingHazards))?;
    out.write_all(b"\n")
}

/// JSON lets some characters through that can drive a terminal. This escapes them too.
struct EscapingHazards;

impl Formatter for EscapingHazards {
    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, mut text: &str) -> io::Result<()> {
        while let Some((start, hazard)) = text.char_indices().find(|&(_, character)| is_hazard(character)) {
            write!(out, "{}\\u{:04x}", &text[..start], u32::from(hazard))?;
            text = &text[start + hazard.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}

/// How far one source has been counted.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Cursor {
    /// The source's name.
    pub cursor: String,
    pub position: String,
}
