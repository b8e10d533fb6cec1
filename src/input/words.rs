//! The lower-cased words of a text, by Unicode's rules for word boundaries (UAX #29).

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::{Result, anyhow};
use bstr::ByteSlice;
use unicode_segmentation::UnicodeSegmentation;

use super::sink::{Sink, too_long};
use crate::sketch::Batch;

/// `line` is the number of the first line.
pub fn read(mut text: impl BufRead, mut line: u64, sink: &RefCell<Sink>) -> Result<()> {
    let mut unread = Vec::new();
    while let block @ [_, ..] = text.fill_buf()? {
        unread.extend_from_slice(block);
        let len = block.len();
        text.consume(len);
        let settled = settled_len(&unread).ok_or_else(|| anyhow!("line {line}: {}", too_long()))?;
        push_words(&unread[..settled], &mut line, &mut sink.borrow_mut())?;
        unread.drain(..settled);
    }
    push_words(&unread, &mut line, &mut sink.borrow_mut())
}

/// How much of the text cannot be part of a word that is still to come. `None` if that word is too long.
fn settled_len(text: &[u8]) -> Option<usize> {
    match text.rfind_byteset(b" \t\r\n") {
        Some(space) => Some(space + 1),
        None if text.len() <= 2 * Batch::MAX_KEY_BYTES => Some(0),
        // A boundary can depend on the two characters after it, and the last may be incomplete.
        None => match text.utf8_chunks().next()? {
            chunk if chunk.valid().len() + 4 < text.len() => Some(text.len()),
            chunk => chunk
                .valid()
                .split_word_bound_indices()
                .nth_back(2)
                .map(|(start, _)| start)
                .filter(|&start| start > 0),
        },
    }
}

fn push_words(text: &[u8], line: &mut u64, sink: &mut Sink) -> Result<()> {
    let mut lowered = String::new();
    for text in text.lines_with_terminator() {
        let decoded = str::from_utf8(text);
        if decoded.is_err() {
            sink.undecodable_row(
                *line,
                "it is not UTF-8; name its encoding, such as --encoding windows-1252".into(),
            )?;
        }
        for word in decoded.unwrap_or_default().unicode_words() {
            if word.is_ascii() {
                word.clone_into(&mut lowered);
                lowered.make_ascii_lowercase();
            } else {
                // A word processor's apostrophe makes the same word as a keyboard's.
                lowered = word.to_lowercase().replace('\u{2019}', "'");
            }
            sink.push(lowered.as_bytes(), 1, *line)?;
        }
        *line += u64::from(text.ends_with(b"\n"));
    }
    Ok(())
}
