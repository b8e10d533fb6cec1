//! A file's text: decompressed and decoded on a thread of its own, so that a pause in it can be noticed.

use std::cell::RefCell;
use std::io::{self, BufRead, Cursor, Read};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Format;
use super::decompress::{Reader, peek, unpack};
use super::holes::{Block, Holes};
use super::sink::Sink;

const BLOCK_BYTES: usize = 128 << 10;
const STOPPED: &str = "reading was stopped, because another sketch failed";
const UTF_32: [&[u8]; 2] = [b"\xff\xfe\0\0", b"\0\0\xfe\xff"];

/// The blocks of each file in turn, with `None` after a file's last.
type Piece = io::Result<Option<Block>>;
pub type Pieces = mpsc::Receiver<Piece>;

pub fn channel() -> (SyncSender<Piece>, Pieces) {
    mpsc::sync_channel(4)
}

/// Sends the file's text to every parser. The parsers are also told of a failure, and report it.
pub fn pump(file: io::Result<impl Read>, format: &Format, parsers: &[SyncSender<Piece>]) -> io::Result<()> {
    let send = |block: Option<Block>| {
        let mut copies = parsers.iter().zip(std::iter::repeat_n(block, parsers.len()));
        copies.try_for_each(|(parser, block)| parser.send(Ok(block)).map_err(|_| io::Error::other(STOPPED)))
    };
    let pump = |mut text: Reader<'_>| {
        let (mut buffer, mut holes) = (vec![0; BLOCK_BYTES], Holes::default());
        while let len @ 1.. = text.read(&mut buffer)? {
            let piece = &buffer[..len];
            send(Some(if format.raw {
                Block { text: piece.into(), removed_bytes: 0 }
            } else {
                holes.remove(piece)
            }))?;
        }
        send(Some(holes.remove(&[])))
    };
    let pumped = file.and_then(|file| match format.raw {
        true => pump(Box::new(file)),
        false => unpack(Box::new(file), &|text| pump(decode(text, format)?)),
    });
    pumped.and_then(|()| send(None)).inspect_err(|error| {
        parsers.iter().for_each(|parser| drop(parser.send(Err(io::Error::other(error.to_string())))));
    })
}

/// Whether a reading failed only because another reading of the same input did.
pub fn is_stopped_by_another(error: &anyhow::Error) -> bool {
    error.root_cause().to_string() == STOPPED
}

/// One file's text, as a parser reads it.
pub struct Text<'a> {
    /// It is taken away at the end of the file, since further pieces belong to the next one.
    pieces: Option<&'a Pieces>,
    block: Cursor<Vec<u8>>,
    sink: &'a RefCell<Sink>,
}

impl<'a> Text<'a> {
    pub fn new(pieces: &'a Pieces, sink: &'a RefCell<Sink>) -> Self {
        Self { pieces: Some(pieces), block: Cursor::default(), sink }
    }
}

fn decode<'a>(reader: Reader<'a>, format: &Format) -> io::Result<Reader<'a>> {
    let (mut start, mut reader) = peek(reader, 4)?;
    let mut is_marked = Encoding::for_bom(&start).is_some();
    if matches!(start[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) && !format.words {
        // These bytes may also begin a binary key, and then no line ends as it would in UTF-16.
        start.clear();
        reader.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut start)?;
        is_marked = !start.contains(&b'\n') || start.chunks(2).any(|unit| matches!(unit, b"\n\0" | b"\0\n"));
        reader = Box::new(Cursor::new(start.clone()).chain(reader));
    }
    let refusal = match start[..] {
        _ if UTF_32.iter().any(|mark| start.starts_with(mark)) => "it is UTF-32; convert it to UTF-8",
        _ if format.encoding.is_some() || is_marked => {
            let mut decoder = DecodeReaderBytesBuilder::new();
            // Decoding UTF-8 would only replace the bytes that are not.
            decoder
                .encoding(format.encoding.filter(|&encoding| encoding != encoding_rs::UTF_8))
                .bom_override(true)
                .utf8_passthru(true)
                .strip_bom(true);
            return Ok(Box::new(decoder.build(reader)));
        }
        [1..=255, 0, 1..=255, 0] => {
            "it looks like UTF-16; say so with --encoding utf-16le, or take its bytes with --raw"
        }
        [0, 1..=255, 0, 1..=255] => {
            "it looks like UTF-16; say so with --encoding utf-16be, or take its bytes with --raw"
        }
        _ => return Ok(reader),
    };
    Err(io::Error::other(refusal))
}

impl BufRead for Text<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.block.fill_buf()?.is_empty()
            && let Some(pieces) = self.pieces
        {
            let flush_timeout = self.sink.borrow().flush_timeout();
            match flush_timeout
                .map_or_else(|| Ok(pieces.recv()?), |flush_timeout| pieces.recv_timeout(flush_timeout))
            {
                Ok(Err(error)) => return Err(error),
                Ok(Ok(None)) => self.pieces = None,
                Ok(Ok(Some(Block { text, removed_bytes }))) => {
                    self.sink.borrow_mut().warnings.nul_bytes += removed_bytes;
                    self.block = Cursor::new(text);
                }
                Err(RecvTimeoutError::Timeout) => self.sink.borrow_mut().flush().map_err(io::Error::other)?,
                Err(RecvTimeoutError::Disconnected) => return Err(io::Error::other(STOPPED)),
            }
        }
        self.block.fill_buf()
    }

    fn consume(&mut self, len: usize) {
        self.block.consume(len);
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.block.read(buffer)
    }
}
