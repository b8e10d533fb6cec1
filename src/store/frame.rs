//! A value in a stream: its length, its postcard encoding, and a CRC-32 of both.

use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::invalid_data;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut frame = postcard::to_extend(value, vec![0; 4]).expect("plain data always encodes");
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_le_bytes());
    frame.extend(crc32fast::hash(&frame).to_le_bytes());
    frame
}

/// Takes memory only for the bytes that really arrive.
pub fn read<T: DeserializeOwned>(input: &mut dyn Read, max_bytes: u32) -> io::Result<T> {
    let len = read_u32(input)?;
    if len > max_bytes {
        return Err(invalid_data(format!("a part of it claims {len} bytes")));
    }
    let mut frame = len.to_le_bytes().to_vec();
    input.take(len.into()).read_to_end(&mut frame)?;
    if read_u32(input)? != crc32fast::hash(&frame) {
        return Err(wrong_checksum());
    }
    postcard::from_bytes(&frame[4..]).map_err(invalid_data)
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
