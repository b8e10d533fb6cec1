//! One key a line.

use std::cell::RefCell;
use std::io::BufRead;

use anyhow::Result;
use bstr::ByteSlice;

use super::sink::{Sink, too_long};
use crate::sketch::Batch;

/// A line ends with LF, CRLF or CR; if `is_raw`, with LF only. `line` is the number of the first.
pub fn read(mut text: impl BufRead, mut line: u64, is_raw: bool, sink: &RefCell<Sink>) -> Result<()> {
    let endings: &[u8] = if is_raw { b"\n" } else { b"\n\r" };
    let (mut begun, mut follows_return) = (Vec::new(), false);
    while let block @ [_, ..] = text.fill_buf()? {
        let (sink, mut rest) = (&mut *sink.borrow_mut(), block);
        while let Some(end) = rest.find_byteset(endings) {
            let mut key = &rest[..end];
            if !begun.is_empty() {
                begun.extend_from_slice(key);
                key = &begun;
            }
            if !(follows_return && key.is_empty() && rest[end] == b'\n') {
                if sink.trimmed(key).is_empty() && !is_raw {
                    sink.warnings.empty_lines += 1;
                } else {
                    sink.push(key, 1, line)?;
                }
                line += 1;
            }
            begun.clear();
            (follows_return, rest) = (rest[end] == b'\r', &rest[end + 1..]);
        }
        begun.extend_from_slice(rest);
        if begun.len() > Batch::MAX_KEY_BYTES {
            anyhow::bail!("line {line}: {}", too_long());
        }
        let len = block.len();
        text.consume(len);
    }
    if sink.borrow().trimmed(&begun).is_empty() { Ok(()) } else { sink.borrow_mut().push(&begun, 1, line) }
}
