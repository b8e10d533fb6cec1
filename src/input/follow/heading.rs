//! Finding the line that names the fields of a followed file, which every later block needs in front of it.

use std::cell::RefCell;

use bstr::ByteSlice;

use crate::input::format::LogFormat;
use crate::input::line_reader::{Excerpt, LineReader};
use crate::input::logs::directives;
use crate::input::sink::{Sink, Start};
use crate::input::{Format, header};

/// Whether a later line may take this heading's place, as a `#fields` line may.
pub fn may_change(heading: &[u8]) -> bool {
    directives::names(heading).is_some()
}

/// The heading that holds after `text`, if that is not the one that `excerpt` already has.
pub fn find(text: &[u8], excerpt: &Excerpt, format: &Format) -> Option<Vec<u8>> {
    let is_told_by_content = format.log.is_none() && format.regex.is_none() && format.key_name().is_some();
    let has_directives = match &excerpt.heading {
        Some(heading) => may_change(heading),
        None if is_told_by_content => !format.no_header && text.trim_ascii_start().starts_with(b"#"),
        None => matches!(format.log, Some(LogFormat::W3c | LogFormat::Zeek)),
    };
    if has_directives && let Some(line) = text.lines_with_terminator().rfind(|line| may_change(line)) {
        return Some(line.into());
    }
    if !is_told_by_content || format.column.is_none() || excerpt.heading.is_some() {
        return None;
    }
    // The parser meets the same faults in this text, and reports them.
    let (mut lines, unused) =
        (LineReader::new(text, None), RefCell::new(Sink::new(None, Start::After(0), format)));
    header::find(&mut lines, format, &unused).ok()??;
    lines.peek(0).ok()?.map(Into::into)
}
