//! Brings a data directory up to the current format, by the steps in `migrations/`.

#[path = "../../migrations/0001_initial.rs"]
mod initial;

use std::io;

use super::{Disk, OpenError, unreadable};

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "oftener data directory, format ";

type Step = fn(&dyn Disk) -> Result<(), OpenError>;

/// Step `n` leads from format `n` to `n + 1`. A step must be safe to run again after a crash at any point.
const STEPS: &[Step] = &[initial::run];

pub fn run(disk: &dyn Disk) -> Result<(), OpenError> {
    for (done, step) in STEPS.iter().enumerate().skip(format(disk)?) {
        step(disk)?;
        disk.replace(FORMAT_FILE, format!("{FORMAT_PREFIX}{}\n", done + 1).as_bytes())?;
        tracing::debug!(format = done + 1, "migrated the data directory");
    }
    Ok(())
}

pub fn require_current(disk: &dyn Disk) -> Result<(), OpenError> {
    if format(disk)? == STEPS.len() { Ok(()) } else { Err(OpenError::NotCurrent) }
}

/// 0 for a new directory.
fn format(disk: &dyn Disk) -> Result<usize, OpenError> {
    let bytes = match disk.read(FORMAT_FILE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        read => read.map_err(unreadable(FORMAT_FILE))?,
    };
    let number = str::from_utf8(&bytes)
        .ok()
        .and_then(|text| text.strip_prefix(FORMAT_PREFIX)?.trim_end().parse().ok());
    let found = number.ok_or_else(|| OpenError::Damaged(format!("{FORMAT_FILE} does not name a format")))?;
    let known = STEPS.len() as u32;
    if found > known { Err(OpenError::Newer { found, known }) } else { Ok(found as usize) }
}
