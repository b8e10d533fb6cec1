//! A frame: a head within a stream of bytes. It is the head's length, the head, and a CRC-32 of both.

use std::io::{self, Read};

use super::{Format, Versioned, invalid_data};

pub fn encode(format: Format, head: impl Versioned) -> Vec<u8> {
    wrap(|out| super::write_as(format, head, out))
}

/// A frame around what `write` appends.
pub fn wrap(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut frame = vec![0; 4];
    write(&mut frame);
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_le_bytes());
    frame.extend(crc32fast::hash(&frame).to_le_bytes());
    frame
}

pub fn read<T: Versioned>(input: &mut dyn Read, max_bytes: u32) -> io::Result<T> {
    super::decode(&read_checked(input, max_bytes)?)
}

/// What a frame holds, if its checksum is right. Takes memory only for the bytes that really arrive.
pub fn read_checked(input: &mut dyn Read, max_bytes: u32) -> io::Result<Vec<u8>> {
    let len = read_u32(input)?;
    if len > max_bytes {
        return Err(invalid_data(format!("a part of it claims {len} bytes")));
    }
    let mut frame = len.to_le_bytes().to_vec();
    input.take(len.into()).read_to_end(&mut frame)?;
    if read_u32(input)? != crc32fast::hash(&frame) {
        return Err(wrong_checksum());
    }
    frame.drain(..4);
    Ok(frame)
}

/// Bytes that are left over are a field that a newer version added, and it may matter.
pub fn expect_end(rest: &[u8]) -> io::Result<()> {
    if rest.is_empty() { Ok(()) } else { Err(unknown_fields()) }
}

pub fn unknown_fields() -> io::Error {
    invalid_data("it has more fields than are known")
}

pub fn read_u32(input: &mut dyn Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    match input.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(invalid_data("it is cut short")),
        read => read.map(|()| u32::from_le_bytes(bytes)),
    }
}

pub fn wrong_checksum() -> io::Error {
    invalid_data("a checksum is wrong")
}
