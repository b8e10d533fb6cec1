//! Format 1: an empty log and an empty catalogue. `docs/formats.md` describes them.

use std::collections::BTreeMap;

use crate::store::catalogue::{COPIES, Catalogue};
use crate::store::{Disk, OpenError, log, snapshot};

pub fn run(disk: &dyn Disk) -> Result<(), OpenError> {
    disk.create_dir(log::DIR)?;
    disk.create_dir(snapshot::DIR)?;
    let log_start = log::Start { segment: 1, lsn: 1 };
    let first_segment = log::segment_path(log_start.segment);

    // A directory that has only lost its FORMAT file must not be taken for a new one.
    let is_unused =
        |&segment: &u64| segment == 1 && disk.read(&first_segment).is_ok_and(|bytes| bytes.is_empty());
    if !log::segments(disk)?.iter().all(is_unused) || !snapshot::paths(disk)?.is_empty() {
        let has_catalogue = disk.list("")?.iter().any(|name| COPIES.contains(&name.as_str()));
        let lost = || OpenError::Damaged("it holds data, but neither FORMAT nor a catalogue".into());
        return if has_catalogue { Ok(()) } else { Err(lost()) };
    }

    disk.create(&first_segment)?.sync()?;
    disk.sync_dir(log::DIR)?;
    let (shelves, entries) = (BTreeMap::new(), BTreeMap::new());
    Ok(Catalogue { serial: 0, salt: rand::random(), log_start, synced: 0, shelves, entries }
        .align_copies(disk)?)
}
