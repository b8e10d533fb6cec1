//! Heads that exist in both formats.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Head;

/// The format to write. Readers take either.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// Only in a cluster that may still have a server of release 0.1.0.
    V1 = 1,
    V2 = 2,
}

/// A head that release 0.1.0 stored too.
pub trait Versioned: Head {
    type V1: Serialize + DeserializeOwned + From<Self> + Into<Self>;
}

pub fn write_as<T: Versioned>(format: Format, head: T, out: &mut Vec<u8>) {
    match format {
        Format::V1 => drop(postcard::to_io(&T::V1::from(head), out).expect("plain data always encodes")),
        Format::V2 => super::write(head, out),
    }
}

/// Takes a head of either format off the front of `input`.
pub fn read_either<T: Versioned>(input: &mut &[u8]) -> io::Result<T> {
    if super::is_format_2(input) {
        return super::read(input).map_err(invalid_data);
    }
    let (head, rest) = postcard::take_from_bytes::<T::V1>(input).map_err(invalid_data)?;
    *input = rest;
    Ok(head.into())
}

/// Reads a head of either format that has nothing after it.
pub fn decode<T: Versioned>(mut bytes: &[u8]) -> io::Result<T> {
    let head = read_either(&mut bytes)?;
    if bytes.is_empty() { Ok(head) } else { Err(invalid_data("there are bytes after its end")) }
}

pub fn invalid_data(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.to_string())
}
