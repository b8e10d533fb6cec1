//! Upgrading the data directory that release 0.1.0 left in `tests/golden`.

use std::io::Read;

use super::*;
use crate::state::snapshot;
use crate::storage::Disk;
use crate::storage::simulated::{Fault, ReadFault};

fn disk_of_first_release() -> SimulatedDisk {
    let packed =
        std::fs::File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/0.1.0/data.tar.zst")).unwrap();
    let disk = SimulatedDisk::default();
    for entry in tar::Archive::new(zstd::Decoder::new(packed).unwrap()).entries().unwrap() {
        let (mut entry, mut bytes) = (entry.unwrap(), Vec::new());
        let path = entry.path().unwrap().to_str().unwrap().to_owned();
        if entry.header().entry_type().is_file() {
            entry.read_to_end(&mut bytes).unwrap();
            disk.replace(&path, &bytes).unwrap();
        } else if path != "./" {
            disk.create_dir(&path).unwrap();
        }
        disk.sync_dir(path.rsplit_once('/').unwrap_or_default().0).unwrap();
    }
    disk.after_kill()
}

/// A hash of the snapshot of every sketch, model and tenant, none of which may be damaged.
fn everything(engine: &Engine) -> BTreeMap<Name, u128> {
    let hash = |slot: &Arc<engine::Slot>| {
        assert_eq!(slot.state.lock().damage, None);
        let bytes = snapshot::capture(&slot.state, Format::V2).collect::<Vec<_>>().concat();
        (slot.name.clone(), xxhash_rust::xxh3::xxh3_128(&bytes))
    };
    engine.registry.slots().iter().map(hash).collect()
}

#[test]
fn a_crash_at_any_step_of_the_upgrade_leaves_one_whole_format_or_the_other() {
    let old = disk_of_first_release();
    let (before, whole) = (old.image(), old.after_kill());
    let expected = everything(&open(&whole).unwrap());
    assert!(expected.len() > 10 && !whole.image().contains_key("catalogue-a"));

    let mut formats = BTreeMap::new();
    for at in 1..=whole.operations() {
        let disk = old.after_kill();
        disk.set_fault(Some(Fault::Crash(at)));
        let _ = open(&disk);
        for found in [disk.after_kill(), disk.after_power_cut(at)] {
            let image = found.image();
            *formats.entry(image["FORMAT"].clone()).or_insert(0) += 1;
            // As long as the directory says so, release 0.1.0 finds all of its files as it left them.
            let is_as_before = before.iter().all(|(path, bytes)| image.get(path) == Some(bytes));
            assert!(image["FORMAT"] != before["FORMAT"] || is_as_before, "crash at {at}");
            assert!(everything(&open(&found).unwrap()) == expected, "crash at {at}");
        }
    }
    assert!(formats.len() == 2 && formats.values().all(|&cases| cases > 5));
}

#[test]
fn neither_a_check_nor_a_start_that_cannot_read_upgrades_the_directory() {
    let disk = disk_of_first_release();
    let before = disk.image();
    assert_eq!(offline::check(&disk).unwrap().0.damaged, []);
    disk.set_read_fault(Some(ReadFault::AllForGood(15)));
    assert!(matches!(open(&disk), Err(OpenError::Unreadable { .. })));
    assert!(disk.image() == before);
}
