//! Finding commands in what a client has sent. A command is an array of bulk strings, or one line of words.

use bstr::ByteSlice;

use super::args::{self, Commands, Span};
use crate::resource::MAX_BATCH_KEYS;

/// The usual size of the buffer.
pub const READ_BYTES: usize = 16 << 10;
/// The buffer's size while a client has more input waiting. The commands of one read share an fsync.
pub const BULK_READ_BYTES: usize = 1 << 20;
/// The most memory that `spans` and `ends` take for each byte of input. A two-byte line adds 12 bytes, and vectors double.
pub const MAX_LIST_BYTES_PER_BYTE: usize = 12;
/// The limit on one command, and on those between `MULTI` and `EXEC` together.
pub const MAX_COMMAND_BYTES: usize = 32 << 20;
/// A full batch with its weights, and a few words before it.
const MAX_ARGS: usize = 2 * MAX_BATCH_KEYS + 16;
const MAX_LINE_BYTES: usize = 64 << 10;
/// The longest line that can give a length.
const MAX_HEADER_BYTES: usize = 24;
/// The lists of an idle connection keep room for this many entries.
const KEPT_SPANS: usize = 128;

/// Input after which no command can be found, so that the connection must end.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid multibulk length; a command may have up to {MAX_ARGS} arguments")]
    ArrayLength,
    #[error("invalid bulk length; a command may have up to {MAX_COMMAND_BYTES} bytes")]
    BulkLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string does not end where its length says")]
    BulkEnd,
    #[error("too big inline request; a line may have up to {MAX_LINE_BYTES} bytes")]
    LongLine,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Default)]
pub struct Reader {
    commands: Commands,
    /// Where the first command begins that is not whole yet, and how far that has been parsed.
    start: usize,
    position: usize,
    /// The arguments that this command still lacks.
    missing: usize,
    /// The length that the text must reach for the next argument to be whole, if that is known.
    needed: usize,
}

impl Reader {
    /// The whole commands that have been found.
    pub fn commands(&self) -> &Commands {
        &self.commands
    }

    /// Where to append input. It must not grow beyond its capacity.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.commands.text
    }

    /// Goes on from where it stopped. After an error, the commands before the fault are still there.
    pub fn parse(&mut self) -> Result<(), Malformed> {
        self.needed = 0;
        loop {
            self.parse_short_bulks();
            let Some(&first) = self.commands.text.get(self.position) else { break };
            let is_whole = match (self.missing, first) {
                (1.., _) => self.parse_bulk(first)?,
                (0, b'*') => self.parse_array()?,
                (0, _) => self.parse_line()?,
            };
            if !is_whole {
                break;
            }
            if self.missing == 0 {
                let Commands { spans, ends, .. } = &mut self.commands;
                if spans.len() as u32 > ends.last().copied().unwrap_or(0) {
                    ends.push(spans.len() as u32);
                }
                self.start = self.position;
            }
        }
        Ok(())
    }

    /// Most of a long command is bulk strings of under 100 bytes. This takes those, and leaves the rest to [`Reader::parse_bulk`].
    #[inline]
    fn parse_short_bulks(&mut self) {
        let Commands { text, spans, .. } = &mut self.commands;
        let (text, mut position, mut missing) =
            (&text[..text.len().min(self.start + MAX_COMMAND_BYTES)], self.position, self.missing);
        while missing > 1
            && let Some(&[b'$', first, second, third, fourth]) = text.get(position..position + 5)
        {
            let (first, second_digit) = (first.wrapping_sub(b'0'), second.wrapping_sub(b'0'));
            let (start, len) = match (first, second_digit) {
                (0..=9, _) if [second, third] == *b"\r\n" => (position + 4, first),
                (1..=9, 0..=9) if [third, fourth] == *b"\r\n" => (position + 5, 10 * first + second_digit),
                _ => break,
            };
            let end = start + usize::from(len);
            if text.get(end..end + 2) != Some(b"\r\n") {
                break;
            }
            spans.push(start as u32..end as u32);
            (position, missing) = (end + 2, missing - 1);
        }
        (self.position, self.missing) = (position, missing);
    }

    /// The number on a line such as `$12`, and where the next line begins. `None` if the line is not whole yet.
    #[inline]
    fn header(&self, fault: Malformed) -> Result<Option<(i64, usize)>, Malformed> {
        let line = &self.commands.text[self.position + 1..];
        let (number, len) = match *line {
            [ones @ b'0'..=b'9', b'\r', b'\n', ..] => ((ones - b'0').into(), 3),
            _ => match line.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') {
                Some(end) => (line[..end].strip_suffix(b"\r").and_then(args::integer).ok_or(fault)?, end + 1),
                None if line.len() < MAX_HEADER_BYTES => return Ok(None),
                None => return Err(fault),
            },
        };
        Ok(Some((number, self.position + 1 + len)))
    }

    fn parse_array(&mut self) -> Result<bool, Malformed> {
        let Some((len, next)) = self.header(Malformed::ArrayLength)? else { return Ok(false) };
        if len > MAX_ARGS as i64 {
            return Err(Malformed::ArrayLength);
        }
        (self.missing, self.position) = (len.max(0) as usize, next);
        Ok(true)
    }

    #[inline]
    fn parse_bulk(&mut self, first: u8) -> Result<bool, Malformed> {
        if first != b'$' {
            return Err(Malformed::NotBulk(first));
        }
        let Some((len, start)) = self.header(Malformed::BulkLength)? else { return Ok(false) };
        if !(0..=MAX_COMMAND_BYTES as i64 - (start + 2 - self.start) as i64).contains(&len) {
            return Err(Malformed::BulkLength);
        }
        let end = start + len as usize;
        match self.commands.text.get(end..end + 2) {
            Some(b"\r\n") => {}
            Some(_) => return Err(Malformed::BulkEnd),
            None => {
                self.needed = end + 2;
                return Ok(false);
            }
        }
        self.commands.spans.push(start as u32..end as u32);
        (self.missing, self.position) = (self.missing - 1, end + 2);
        Ok(true)
    }

    fn parse_line(&mut self) -> Result<bool, Malformed> {
        let Commands { text, spans, .. } = &mut self.commands;
        let rest = &text[self.position..];
        let end = match rest[..rest.len().min(MAX_LINE_BYTES)].find_byte(b'\n') {
            Some(len) => self.position + len,
            None if rest.len() < MAX_LINE_BYTES => return Ok(false),
            None => return Err(Malformed::LongLine),
        };
        let (mut at, mut word) = (self.position, Vec::new());
        while let Some(skipped) = text[at..end].iter().position(|byte| !byte.is_ascii_whitespace()) {
            at += skipped;
            word.clear();
            let len = read_word(&text[at..end], &mut word)?;
            // A word is never longer than its spelling, so it can take that place.
            text[at..][..word.len()].copy_from_slice(&word);
            spans.push(at as u32..(at + word.len()) as u32);
            at += len;
        }
        self.position = end + 1;
        Ok(true)
    }

    /// Forgets the whole commands, and keeps the beginning of the next.
    pub fn discard_commands(&mut self) {
        let Commands { text, spans, ends } = &mut self.commands;
        let start = std::mem::take(&mut self.start);
        if start > 0 {
            text.drain(..start);
            spans.drain(..ends.last().map_or(0, |&end| end as usize));
            spans.iter_mut().for_each(|span| *span = span.start - start as u32..span.end - start as u32);
            ends.clear();
            (self.position, self.needed) = (self.position - start, self.needed.saturating_sub(start));
        }
        if self.missing == 0 || start > 0 {
            spans.shrink_to(KEPT_SPANS);
            ends.shrink_to(KEPT_SPANS);
        }
    }

    /// The size that the buffer should have for the next read.
    fn next_capacity(&self) -> usize {
        let text = &self.commands.text;
        match self.needed.max(text.len() + 1) {
            ..=READ_BYTES => READ_BYTES,
            needed if needed <= text.capacity() => text.capacity().min(2 * needed + READ_BYTES),
            needed => (2 * text.capacity()).min(MAX_COMMAND_BYTES).max(needed + READ_BYTES),
        }
    }

    /// What it will hold beyond the usual once [`Reader::resize`] has been called, until the next command is whole.
    pub fn extra_bytes(&self) -> usize {
        match self.next_capacity() - READ_BYTES {
            0 => 0,
            extra => extra + (self.commands.spans.len() + self.missing) * size_of::<Span>(),
        }
    }

    pub fn resize(&mut self) {
        let capacity = self.next_capacity();
        let Commands { text, spans, .. } = &mut self.commands;
        text.shrink_to(capacity);
        text.reserve_exact(capacity - text.len());
        if capacity > READ_BYTES {
            spans.reserve_exact(self.missing);
        }
    }
}

/// Reads the word that `line` begins with, and returns the length of its spelling. Quotes are as in `redis-cli`.
fn read_word(line: &[u8], word: &mut Vec<u8>) -> Result<usize, Malformed> {
    let (mut rest, mut quote) = (line, None);
    loop {
        let hex = |digits: &[u8]| {
            digits.iter().try_fold(0, |sum, &digit| Some(16 * sum + char::from(digit).to_digit(16)? as u8))
        };
        let (byte, len) = match (quote, rest) {
            (None, []) => return Ok(line.len()),
            (Some(_), []) => return Err(Malformed::Quotes),
            (None, [byte, ..]) if byte.is_ascii_whitespace() => return Ok(line.len() - rest.len()),
            (None, &[mark @ (b'"' | b'\''), ..]) => {
                quote = Some(mark);
                (None, 1)
            }
            (Some(mark), [byte, after @ ..]) if *byte == mark => {
                let ends_word = after.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_word { Ok(line.len() - after.len()) } else { Err(Malformed::Quotes) };
            }
            (Some(b'"'), [b'\\', b'x', _, _, ..]) if hex(&rest[2..4]).is_some() => (hex(&rest[2..4]), 4),
            (Some(b'"'), &[b'\\', letter, ..]) => {
                let control =
                    b"abtnr".iter().position(|&known| known == letter).map(|index| b"\x07\x08\t\n\r"[index]);
                (control.or(Some(letter)), 2)
            }
            (Some(b'\''), [b'\\', b'\'', ..]) => (Some(b'\''), 2),
            (_, &[byte, ..]) => (Some(byte), 1),
        };
        word.extend(byte);
        rest = &rest[len..];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing;

    type Words = Vec<Vec<u8>>;

    /// Feeds the input as a socket would, at most `step` bytes at a time.
    fn read(mut input: &[u8], step: usize) -> (Vec<Words>, Result<(), Malformed>) {
        let (mut reader, mut found) = (Reader::default(), Vec::new());
        while !input.is_empty() {
            reader.resize();
            let room = reader.buffer().capacity() - reader.buffer().len();
            assert!(room > 0 && reader.buffer().capacity() <= MAX_COMMAND_BYTES + READ_BYTES);
            reader.buffer().extend(input.split_off(..step.min(room).min(input.len())).unwrap());
            let parsed = reader.parse();
            found.extend(reader.commands().iter().map(|args| args.iter().map(Vec::from).collect()));
            if parsed.is_err() {
                return (found, parsed);
            }
            reader.discard_commands();
        }
        (found, Ok(()))
    }

    fn encode(commands: &[Words]) -> Vec<u8> {
        let encode_one = |(index, words): (usize, &Words)| -> Vec<u8> {
            if index % 3 == 2 {
                let quoted = words.iter().map(|word| format!("\"{}\" ", word.escape_ascii()));
                return quoted.chain(["\n".into()]).flat_map(String::into_bytes).collect();
            }
            let bulks = words
                .iter()
                .flat_map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            format!("*{}\r\n", words.len()).bytes().chain(bulks).collect()
        };
        commands.iter().enumerate().flat_map(encode_one).collect()
    }

    fn commands() -> impl Strategy<Value = Vec<Words>> {
        let word = prop_oneof![30 => prop::collection::vec(any::<u8>(), 0..14), 1 => Just(vec![b'x'; 9_000])];
        prop::collection::vec(prop::collection::vec(word, 1..5), 1..7)
    }

    #[test]
    fn lines_are_split_as_redis_splits_them() {
        let (found, end) = read(b"\r\n*0\r\n*-1\r\n echo  a\"b c\" 'd\\'\\n' \"\\x41\\xZZ\\t\" \"\"\r\n", 99);
        assert_eq!(
            (found, end),
            (vec![["echo", "ab c", "d'\\n", "AxZZ\t", ""].map(Vec::from).to_vec()], Ok(()))
        );
    }

    #[test]
    fn each_fault_is_found_without_waiting_for_more() {
        let faults: [(&[u8], _); 10] = [
            (b"*x\r\n", Malformed::ArrayLength),
            (b"*200017\r\n", Malformed::ArrayLength),
            (b"*111111111111111111111111", Malformed::ArrayLength),
            (b"*1\r\n:1", Malformed::NotBulk(b':')),
            (b"*1\r\n$-1\r\n", Malformed::BulkLength),
            (b"*1\r\n$33554432\r\n", Malformed::BulkLength),
            (b"*1\r\n$1\r\nabc", Malformed::BulkEnd),
            (&[b'a'; MAX_LINE_BYTES], Malformed::LongLine),
            (b"echo \"a\n", Malformed::Quotes),
            (b"echo 'a'b\n", Malformed::Quotes),
        ];
        for (input, fault) in faults {
            assert_eq!(read(&[b"ping\n", input].concat(), 1 << 20), (vec![vec![b"ping".into()]], Err(fault)));
        }
    }

    proptest! {
        #![proptest_config(testing::seeded(2_000))]

        #[test]
        fn commands_come_out_whole_however_they_are_cut(commands in commands(), step in prop_oneof![1usize..40, Just(1 << 20)]) {
            prop_assert_eq!(read(&encode(&commands), step), (commands, Ok(())));
        }

        #[test]
        fn fuzzed_input_reads_alike_however_it_is_cut(commands in commands(), edits in testing::mutations(), step in 1usize..40) {
            let input = testing::mutate(&encode(&commands), &edits);
            prop_assert_eq!(read(&input, step), read(&input, usize::MAX));
        }

        #[test]
        fn fuzzed_syntax_reads_alike_however_it_is_cut(input in r#"([*$]-?[0-3]{0,2}\r\n|[*$ \r\n"'\\x0-9a]){0,40}"#) {
            prop_assert_eq!(read(input.as_bytes(), 1), read(input.as_bytes(), usize::MAX));
        }
    }
}
