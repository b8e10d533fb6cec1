//! The messages of `oftener.v1`, and their translation to and from the crate's own types.

mod convert;
mod cursors;
mod estimates;
mod key_batch;
mod learned;
mod names;
pub mod page;
mod questions;
mod tenants;
mod times;
mod top;
mod values;

pub use convert::*;
pub use estimates::{Estimates, Packer};
pub use key_batch::KeyBatch;
pub use names::*;
pub use questions::*;
pub use tenants::*;
pub use times::*;
pub use top::*;
pub use values::{duration, duration_message};

pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[allow(clippy::enum_variant_names, clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("oftener.v1");
}

/// A field of a message that makes no sense.
#[derive(Debug, PartialEq)]
pub struct Invalid {
    pub field: &'static str,
    pub reason: String,
    /// For a batch, the entry at fault.
    pub entry: Option<usize>,
}

impl Invalid {
    pub fn new(field: &'static str, reason: impl Into<String>) -> Self {
        Self { field, reason: reason.into(), entry: None }
    }
}

impl std::fmt::Display for Invalid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is not valid: {}", self.field, self.reason)
    }
}

/// The code's name as the gRPC specification spells it.
pub fn code_name(code: tonic::Code) -> &'static str {
    const NAMES: [&str; 17] = [
        "OK",
        "CANCELLED",
        "UNKNOWN",
        "INVALID_ARGUMENT",
        "DEADLINE_EXCEEDED",
        "NOT_FOUND",
        "ALREADY_EXISTS",
        "PERMISSION_DENIED",
        "RESOURCE_EXHAUSTED",
        "FAILED_PRECONDITION",
        "ABORTED",
        "OUT_OF_RANGE",
        "UNIMPLEMENTED",
        "INTERNAL",
        "UNAVAILABLE",
        "DATA_LOSS",
        "UNAUTHENTICATED",
    ];
    NAMES[code as usize]
}
