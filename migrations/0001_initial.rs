//! Format 1: an empty log and an empty manifest. `docs/formats.md` describes them.

use crate::storage::manifest::v1::{COPIES, Manifest};
use crate::storage::{Disk, OpenError, log, snapshot, unreadable};

pub fn run(disk: &dyn Disk) -> Result<(), OpenError> {
    disk.create_dir(log::DIR)?;
    disk.create_dir(snapshot::DIR)?;
    let first_segment = log::segment_path(1);

    // A directory that has only lost its FORMAT file must not be taken for a new one.
    let has_records = match log::segments(disk).map_err(unreadable(log::DIR))?[..] {
        [] => false,
        [1] => {
            disk.open(&first_segment).and_then(|file| file.size()).map_err(unreadable(&first_segment))? > 0
        }
        _ => true,
    };
    if has_records || !snapshot::paths(disk).map_err(unreadable(snapshot::DIR))?.is_empty() {
        let has_manifest = disk.list("")?.iter().any(|name| COPIES.contains(&name.as_str()));
        let lost = || OpenError::Damaged("it holds data, but neither FORMAT nor a manifest".into());
        return if has_manifest { Ok(()) } else { Err(lost()) };
    }

    disk.create(&first_segment)?.sync()?;
    disk.sync_dir(log::DIR)?;
    let manifest =
        Manifest { salt: rand::random(), first_segment: 1, first_lsn: 1, ..Manifest::default() }.encode();
    Ok(COPIES.iter().try_for_each(|copy| disk.replace(copy, &manifest))?)
}
