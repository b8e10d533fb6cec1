//! How the heads of stored data are encoded. A head describes the raw bytes that follow it, such as keys or counters.
//!
//! In format 2 a head is a protobuf message, so that a field can be added without a new format. A reader skips fields
//! that it does not know. Where that would be wrong, the writer lists a required feature, and a reader that lacks the
//! feature refuses the head. Format 1, of release 0.1.0, is postcard. Its types are frozen in the `v1` modules.

#[cfg(feature = "server")]
pub mod frame;
#[cfg(feature = "server")]
mod versioned;

use prost::Message;
#[cfg(feature = "server")]
pub use versioned::{Format, Versioned, decode, invalid_data, read_either, write_as};

/// The feature by which a cluster records that all its servers read format 2.
pub const FORMAT_2: &str = "format-2";
/// The features that this version can read. A name is never removed or given another meaning.
pub const FEATURES: &[&str] = &[FORMAT_2];

/// Begins a head of format 2. No postcard value begins so, because postcard never pads a number with a zero byte.
const MARK: [u8; 2] = [0xff, 0x00];

/// A protobuf message that is stored as a head.
pub trait Head: Message + Default {
    /// The features without which a reader would misunderstand this head, or the bytes after it.
    fn required_features(&self) -> Vec<String> {
        Vec::new()
    }
}

#[derive(Message)]
#[prost(skip_debug)]
struct Envelope<T: Message + Default> {
    #[prost(string, repeated, tag = "1")]
    required_features: Vec<String>,
    #[prost(message, required, tag = "2")]
    head: T,
}

/// Why a head cannot be read.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("it needs the feature {0:?} of a newer oftener; upgrade this one")]
    UnknownFeature(String),
    #[error("its head is not valid")]
    Malformed,
}

/// Appends the mark, the envelope's length as a varint, and the envelope.
pub fn write<T: Head>(head: T, out: &mut Vec<u8>) {
    out.extend_from_slice(&MARK);
    let envelope = Envelope { required_features: head.required_features(), head };
    envelope.encode_length_delimited(out).expect("a vector grows as needed");
}

/// Whether `bytes` begin with a head of format 2.
pub fn is_format_2(bytes: &[u8]) -> bool {
    bytes.starts_with(&MARK)
}

/// Takes a head of format 2 off the front of `input`.
pub fn read<T: Head>(input: &mut &[u8]) -> Result<T, Error> {
    *input = input.strip_prefix(&MARK).ok_or(Error::Malformed)?;
    let Envelope { required_features, head } =
        Envelope::decode_length_delimited(input).map_err(|_| Error::Malformed)?;
    match required_features.iter().find(|feature| !FEATURES.contains(&feature.as_str())) {
        // The name comes from a file, and ends up in a message.
        Some(unknown) => Err(Error::UnknownFeature(unknown.chars().take(64).collect())),
        None => Ok(head),
    }
}

/// The head as a later version might write it: with a field that this one does not know, and these features.
#[cfg(test)]
pub fn from_the_future(head: &mut &[u8], features: &[&str]) -> Vec<u8> {
    #[derive(Message)]
    struct Opaque {
        #[prost(string, repeated, tag = "1")]
        required_features: Vec<String>,
        #[prost(bytes, tag = "2")]
        head: Vec<u8>,
    }
    *head = head.strip_prefix(&MARK).unwrap();
    let mut envelope = Opaque::decode_length_delimited(head).unwrap();
    prost::encoding::uint64::encode(999, &7, &mut envelope.head);
    envelope.required_features.extend(features.iter().map(|&feature| feature.into()));
    [&MARK[..], &envelope.encode_length_delimited_to_vec()].concat()
}
