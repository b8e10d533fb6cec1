//! Why a sketch refuses.

use std::fmt::Display;
use std::ops::RangeInclusive;

/// A refusal. The sketch is unchanged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, or conflicts with another.
    #[error("{setting} {reason}")]
    #[non_exhaustive]
    Setting {
        /// Its name, such as `memory`.
        setting: &'static str,
        /// What would work.
        reason: String,
    },
    /// An entry of a batch is not valid.
    #[error("entry {index} {reason}")]
    #[non_exhaustive]
    Entry {
        /// Its place in the batch, from 0.
        index: usize,
        /// What is wrong with it.
        reason: String,
    },
    /// The absolute weights would add up to more than [`super::Kind::max_absolute_weight`].
    #[error(
        "{} would overflow the total: a sketch's absolute weights may add up to {limit} at most",
        .index.map_or("the merge".into(), |index| format!("entry {index}"))
    )]
    #[non_exhaustive]
    Overflow {
        /// The entry that passes the limit, from 0; absent for a merge.
        index: Option<usize>,
        /// The largest sum of weights that this kind can hold.
        limit: u64,
    },
    /// Two sketches differ in a parameter that they must share.
    #[error("the sketches differ in {parameter}: {ours} and {theirs}")]
    #[non_exhaustive]
    Unlike {
        /// Its name, such as `seed`.
        parameter: &'static str,
        /// Its value in the destination, or the first sketch.
        ours: String,
        /// Its value in the other.
        theirs: String,
    },
    /// This sketch cannot do what was asked.
    #[error("{0}")]
    Unsupported(String),
    /// The bytes are not a whole export.
    #[error("not a valid sketch export: {0}")]
    Encoding(String),
    /// The allocator refused this many bytes.
    #[error("could not allocate {0} bytes")]
    OutOfMemory(u64),
}

impl Error {
    pub(crate) fn unknown(what: String) -> Self {
        Self::Encoding(format!("{what} is unknown to this version; upgrade oftener"))
    }
}

#[doc(hidden)]
impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Encoding("its header is cut short".into())
    }
}

/// Refuses a setting that is out of its range.
pub(crate) fn within<T: PartialOrd + Display>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    let unit = match setting {
        "memory" => " bytes",
        "window" => " arrivals",
        _ => "",
    };
    let reason = format!("must be from {} to {}{unit}, not {value}", range.start(), range.end());
    Err(Error::Setting { setting, reason })
}
