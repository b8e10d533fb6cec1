//! Backups and restores.

use proptest::prelude::*;

use super::*;
use crate::budget::Budget;
use crate::format::frame;
use crate::state::snapshot;
use crate::storage::simulated::Fault;
use crate::testing;

fn restore(disk: &SimulatedDisk, mut bytes: &[u8]) -> Result<backup::Summary, OpenError> {
    offline::restore(Arc::new(disk.clone()), &mut bytes, backup::Tokens::Keep)
}

#[tokio::test]
async fn a_backup_is_of_the_moment_it_began_with_its_request_ids() {
    for &kind in Kind::ALL {
        let (steps, engine) = (script(kind), open(&SimulatedDisk::default()).unwrap());
        for (index, step) in steps.iter().enumerate() {
            step.run(&engine, index + 1).await.unwrap();
        }
        let read_backup = begin_backup(&engine).await;
        run_all(
            &engine,
            &[
                Step::Insert("a", 1),
                Step::Delete("b"),
                Step::Reset("c"),
                create("e", small(kind)),
                Step::Checkpoint,
            ],
        )
        .await;

        let disk = SimulatedDisk::default();
        assert_eq!(restore(&disk, &read_backup()).unwrap().sketches, 5);
        let restored = open(&disk.after_power_cut(0)).unwrap();
        steps[steps.len() - 1].run(&restored, steps.len()).await.unwrap();
        assert!(contents(&restored) == model(&steps), "{kind}");
    }
}

#[tokio::test]
async fn a_restore_that_stops_at_any_step_never_passes_for_a_whole_one() {
    let steps = script(Kind::Compact);
    let bytes = backup_of(&open(&disk_after(&steps).await).unwrap()).await;
    for at in 1.. {
        let disk = SimulatedDisk::default();
        disk.set_fault(Some(Fault::Crash(at)));
        if restore(&disk, &bytes).is_ok() {
            assert!(matches!(restore(&disk.after_kill(), &bytes), Err(OpenError::NotEmpty)));
            return;
        }
        for found in [disk.after_kill(), disk.after_power_cut(0), disk.after_power_cut(at)] {
            let is_empty = found.files().is_empty();
            match open(&found) {
                Ok(engine) => assert!(is_empty || contents(&engine) == model(&steps), "crash at {at}"),
                Err(error) => assert!(matches!(error, OpenError::HalfRestored), "crash at {at}: {error}"),
            }
        }
    }
}

static BACKUP: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
    let steps = [
        Step::Import("a", small(Kind::Compact).memory(800).top_k(1), 1),
        create("b", small(Kind::Cms).memory(540).top_k(0)),
    ];
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let engine = open(&disk_after(&steps).await).unwrap();
        Step::SetTtl("b", Some(Duration::from_secs(1))).run(&engine, 1).await.unwrap();
        backup_of(&engine).await
    })
});

proptest! {
    #![proptest_config(testing::seeded(1_500))]

    #[test]
    fn a_fuzzed_backup_is_refused_in_little_memory_and_leaves_the_directory_empty(edits in testing::mutations()) {
        let (bytes, disk) = (testing::mutate(&BACKUP, &edits), SimulatedDisk::default());
        let mut is_restored = false;
        let allocated = allocation_counter::measure(|| is_restored = restore(&disk, &bytes).is_ok());
        prop_assert_eq!(is_restored, bytes == *BACKUP);
        prop_assert_eq!(is_restored, backup::verify(&mut bytes.as_slice()).is_ok());
        prop_assert_eq!(is_restored, !disk.files().is_empty());
        prop_assert!(allocated.bytes_max < 1 << 20);
    }

    #[test]
    fn a_fuzzed_snapshot_head_with_a_right_checksum_is_refused_or_usable(edits in testing::mutations()) {
        let mut snapshot = Vec::new();
        backup::read(&mut BACKUP.as_slice(), |_, _, bytes| {
            snapshot.clear();
            bytes.read_to_end(&mut snapshot).map(drop)
        })
        .unwrap();
        let (head, export) = snapshot[4..].split_at(frame::read_u32(&mut &snapshot[..]).unwrap() as usize);
        let head = testing::mutate(head, &edits);
        let framed = [&(head.len() as u32).to_le_bytes(), &head[..]].concat();
        let hostile = [&framed[..], &crc32fast::hash(&framed).to_le_bytes(), &export[4..]].concat();

        let mut read = None;
        let allocated = allocation_counter::measure(|| read = snapshot::read(&name("a"), &mut &hostile[..], &Budget::new(0)).ok());
        prop_assert!(allocated.bytes_max < 2 << 20);
        if let Some(info) = read.and_then(|state| Some(state.any_sketch()?.info(&name("a"), 0))) {
            prop_assert!(info.expire_time.max(Some(info.create_time)) < Some(UNIX_EPOCH + Duration::from_secs(253_402_300_800)));
        }
    }
}
