//! Commands as lists of byte strings, which stay where they were read.

use std::ops::{Index, Range};

/// Where an argument lies in the text.
pub type Span = Range<u32>;

#[derive(Default)]
pub struct Commands {
    pub text: Vec<u8>,
    pub spans: Vec<Span>,
    /// For each whole command, the end of its spans.
    pub ends: Vec<u32>,
}

impl Commands {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Args<'_>> + Send {
        let mut start = 0;
        self.ends.iter().map(move |&end| {
            let start = std::mem::replace(&mut start, end as usize);
            Args { text: &self.text, spans: &self.spans[start..end as usize] }
        })
    }

    pub fn push(&mut self, args: Args<'_>) {
        for arg in args.iter() {
            self.spans.push(self.text.len() as u32..(self.text.len() + arg.len()) as u32);
            self.text.extend_from_slice(arg);
        }
        self.ends.push(self.spans.len() as u32);
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.text.capacity()
            + self.spans.capacity() * size_of::<Span>()
            + self.ends.capacity() * size_of::<u32>()
    }
}

/// One command, its name first.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    text: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.text[span.start as usize..span.end as usize])
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Send {
        self.spans.iter().map(move |span| &self.text[span.start as usize..span.end as usize])
    }

    /// The length of every `step`th argument together.
    pub fn bytes_by_step(self, step: usize) -> usize {
        self.spans.chunks(step).map(|spans| spans[0].len()).sum()
    }

    /// The arguments from this one on.
    pub fn from(self, index: usize) -> Self {
        Self { spans: self.spans.get(index..).unwrap_or_default(), ..self }
    }

    /// Whether the argument is there, and is this word in any case.
    pub fn is(self, index: usize, word: &str) -> bool {
        self.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    pub fn integer(self, index: usize) -> Option<i64> {
        integer(self.get(index)?)
    }

    pub fn float(self, index: usize) -> Option<f64> {
        self.text(index)?.parse().ok()
    }

    pub fn text(self, index: usize) -> Option<&'a str> {
        str::from_utf8(self.get(index)?).ok()
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    fn index(&self, index: usize) -> &[u8] {
        self.get(index).expect("the number of arguments has been checked")
    }
}

/// Like Redis, it takes no plus sign and no leading zero.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    match *text {
        [digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}
