//! Single fields that several messages have.

use std::time::{Duration, SystemTime};

use super::Invalid;
use crate::sketch::Kind;

pub(super) fn kind(field: &'static str, number: i32) -> Result<Option<Kind>, Invalid> {
    (number != 0).then(|| Kind::from_code(number).ok_or_else(|| unknown(field, number))).transpose()
}

pub(super) fn time(time: prost_types::Timestamp) -> Result<SystemTime, Invalid> {
    SystemTime::try_from(time).map_err(|error| Invalid::new("time", error.to_string()))
}

pub(super) fn unknown(field: &'static str, number: i32) -> Invalid {
    Invalid::new(field, format!("{number} is not a value that this version of oftener knows"))
}

/// One too long for the wire becomes one that the server refuses.
pub fn duration_message(length: Duration) -> prost_types::Duration {
    length.try_into().unwrap_or(prost_types::Duration { seconds: i64::MAX, nanos: 0 })
}

pub fn duration(
    field: &'static str,
    message: Option<prost_types::Duration>,
) -> Result<Option<Duration>, Invalid> {
    let checked = |message: prost_types::Duration| {
        let nanos = u32::try_from(message.nanos).ok().filter(|&nanos| nanos < 1_000_000_000)?;
        Some(Duration::new(message.seconds.try_into().ok()?, nanos))
    };
    message
        .map(|message| checked(message).ok_or(Invalid::new(field, "it must be a positive duration")))
        .transpose()
}
