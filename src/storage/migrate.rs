//! Brings a data directory up to the current format, by the steps in `migrations/`.
//!
//! A step must be safe to run again after a crash at any point. The `FORMAT` file changes only once it has ended.

#[path = "../../migrations/0001_initial.rs"]
mod initial;
#[path = "../../migrations/0002_protobuf_heads.rs"]
mod protobuf_heads;

use std::io;

use super::disk::Disk;
use super::error::{OpenError, unreadable};
use super::manifest::{Manifest, v2};
use crate::format::Format;

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "oftener data directory, format ";

/// Returns the directory's format. A new directory gets the first, and is then upgraded like any other.
pub fn create_if_new(disk: &dyn Disk) -> Result<Format, OpenError> {
    if let Some(format) = stated_format(disk)? {
        return Ok(format);
    }
    let names = disk.list("").map_err(unreadable("the list of its files"))?;
    // A directory that has only lost its FORMAT file must not be taken for a new one.
    if names.iter().any(|name| v2::COPIES.contains(&name.as_str())) {
        return state_format(disk, Format::V2);
    }
    initial::run(disk)?;
    state_format(disk, Format::V1)
}

/// `manifest` is what has been read from the directory in its present format.
pub fn upgrade(disk: &dyn Disk, format: Format, manifest: &Manifest) -> Result<(), OpenError> {
    if format == Format::V1 {
        protobuf_heads::run(disk, manifest)?;
        state_format(disk, Format::V2)?;
        tracing::debug!("migrated the data directory to format 2");
    }
    Ok(())
}

pub fn existing_format(disk: &dyn Disk) -> Result<Format, OpenError> {
    stated_format(disk)?.ok_or(OpenError::NotOurs)
}

fn state_format(disk: &dyn Disk, format: Format) -> Result<Format, OpenError> {
    disk.replace(FORMAT_FILE, format!("{FORMAT_PREFIX}{}\n", format as u32).as_bytes())?;
    Ok(format)
}

fn stated_format(disk: &dyn Disk) -> Result<Option<Format>, OpenError> {
    let bytes = match disk.read(FORMAT_FILE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(unreadable(FORMAT_FILE))?,
    };
    let number = str::from_utf8(&bytes)
        .ok()
        .and_then(|text| text.strip_prefix(FORMAT_PREFIX)?.trim_end().parse().ok());
    match number {
        Some(1) => Ok(Some(Format::V1)),
        Some(2) => Ok(Some(Format::V2)),
        Some(found @ 3..) => Err(OpenError::Newer { found, known: Format::V2 as u32 }),
        _ => Err(OpenError::Damaged(format!("{FORMAT_FILE} does not name a format"))),
    }
}
