//! Single fields that several messages have.

use std::time::SystemTime;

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
