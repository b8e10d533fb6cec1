//! A file's text: decompressed and decoded on a thread of its own, so that a pause in it can be noticed.

use std::cell::RefCell;
use std::io::{self, BufRead, Cursor, Read};
use std::sync::mpsc::{self, RecvTimeoutError};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Format;
use super::decompress::{Reader, peek, unpack};
use super::holes::{Block, Holes};
use super::sink::Sink;

const BLOCK_BYTES: usize = 128 << 10;
const UTF_32: [&[u8]; 2] = [b"\xff\xfe\0\0", b"\0\0\xfe\xff"];

pub struct Text<'a> {
    blocks: mpsc::Receiver<io::Result<Block>>,
    block: Cursor<Vec<u8>>,
    sink: &'a RefCell<Sink>,
}

impl<'a> Text<'a> {
    pub fn start(file: impl Read + Send + 'static, format: &Format, sink: &'a RefCell<Sink>) -> Self {
        let (sender, blocks) = mpsc::sync_channel(4);
        let format = format.clone();
        std::thread::spawn(move || {
            let send = |block| sender.send(Ok(block)).map_err(io::Error::other);
            let pump = |mut text: Reader<'_>| {
                let (mut buffer, mut holes) = (vec![0; BLOCK_BYTES], Holes::default());
                while let len @ 1.. = text.read(&mut buffer)? {
                    let piece = &buffer[..len];
                    send(if format.raw {
                        Block { text: piece.into(), removed_bytes: 0 }
                    } else {
                        holes.remove(piece)
                    })?;
                }
                send(holes.remove(&[]))
            };
            let file = Box::new(file);
            let pumped =
                if format.raw { pump(file) } else { unpack(file, &|text| pump(decode(text, &format)?)) };
            pumped.unwrap_or_else(|error| drop(sender.send(Err(error))));
        });
        Self { blocks, block: Cursor::default(), sink }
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
        while self.block.fill_buf()?.is_empty() {
            let flush_timeout = self.sink.borrow().flush_timeout();
            match flush_timeout.map_or_else(
                || Ok(self.blocks.recv()?),
                |flush_timeout| self.blocks.recv_timeout(flush_timeout),
            ) {
                Ok(block) => {
                    let Block { text, removed_bytes } = block?;
                    self.sink.borrow_mut().warnings.nul_bytes += removed_bytes;
                    self.block = Cursor::new(text);
                }
                Err(RecvTimeoutError::Timeout) => self.sink.borrow_mut().flush().map_err(io::Error::other)?,
                Err(RecvTimeoutError::Disconnected) => break,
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
