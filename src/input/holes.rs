//! Takes out the NUL bytes that stand before a line of a log that was truncated while its writer kept its place.

use bstr::ByteSlice;

/// The fewest NUL bytes that count as a hole. A shorter run may be part of a binary key.
pub const MIN_RUN: u64 = 4;

#[derive(Default)]
pub struct Holes {
    is_within_line: bool,
    /// The NUL bytes so far at the start of this line, which are held back until their number is known.
    run: u64,
}

#[derive(Clone, Default)]
pub struct Block {
    pub text: Vec<u8>,
    pub removed_bytes: u64,
}

impl Holes {
    /// Returns the next piece of the text without its holes. An empty piece marks the end, and releases what was held back.
    pub fn remove(&mut self, piece: &[u8]) -> Block {
        let mut block = Block { text: Vec::with_capacity(piece.len()), removed_bytes: 0 };
        if piece.find_byte(0).is_none() {
            self.end_run(&mut block);
            block.text.extend_from_slice(piece);
            self.is_within_line = !piece.ends_with(b"\n");
            return block;
        }
        for &byte in piece {
            if byte == 0 && !self.is_within_line {
                self.run += 1;
            } else {
                self.end_run(&mut block);
                block.text.push(byte);
                self.is_within_line = byte != b'\n';
            }
        }
        block
    }

    fn end_run(&mut self, block: &mut Block) {
        match std::mem::take(&mut self.run) {
            run @ MIN_RUN.. => block.removed_bytes += run,
            run => block.text.resize(block.text.len() + run as usize, 0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_runs_go_wherever_the_text_is_cut() {
        let text = b"\0\0\0\0\0a\n\0\0\0b\0\0\0\0\n\0\0\0\0\n\0";
        for len in 1..=text.len() {
            let mut holes = Holes::default();
            let blocks = Vec::from_iter(text.chunks(len).chain([&b""[..]]).map(|piece| holes.remove(piece)));
            assert_eq!(blocks.iter().map(|block| block.removed_bytes).sum::<u64>(), 9);
            assert_eq!(
                Vec::from_iter(blocks.into_iter().flat_map(|block| block.text)),
                b"a\n\0\0\0b\0\0\0\0\n\n\0"
            );
        }
    }
}
