//! Every read, open and listing fails in turn: the work stops and says why, or is right, and nothing is lost.

use std::io::{self, Read};

use super::*;
use crate::state::backup::Tokens;
use crate::storage::Disk;
use crate::storage::simulated::ReadFault;

/// Disks with snapshots of both sorts, models, and a log in one or two segments; and what each holds.
async fn disks() -> Vec<(SimulatedDisk, Contents)> {
    let large = Settings::default().memory(2_400_000);
    let large = vec![Step::Import("large", large, 1), Step::Checkpoint, Step::Insert("large", 2)];
    let mut disks = Vec::new();
    for steps in [script(Kind::Compact), script(Kind::OptLcms), large] {
        disks.push((disk_after(&steps).await, model(&steps)));
    }

    let (steps, disk) = (script(Kind::Cms), SimulatedDisk::default());
    let engine = open(&disk).unwrap();
    let (early, late) = steps.split_at(steps.len() - 3);
    run_all(&engine, early).await;
    drop(engine.store().checkpoint().unwrap());
    run_all(&engine, late).await;
    disks.push((disk.after_kill(), model(&steps)));

    // The log is read a second time to tell a torn end from damage.
    let torn = disk.after_kill();
    let (path, len) = log_file(&torn);
    torn.spoil(&path, |bytes| bytes.truncate(len - 60));
    disks.push((torn, model(&steps[..steps.len() - 1])));

    // Without its FORMAT file a directory must not be taken for a new one.
    disk.remove("FORMAT").unwrap();
    disks.push((disk.after_kill(), model(&steps)));
    disks
}

/// Runs `work` on a copy of the disk for each fault that strikes it, and `check` once the disk reads again. Returns
/// the number of cases.
async fn sweep(
    disk: &SimulatedDisk,
    mut work: impl AsyncFnMut(&SimulatedDisk, ReadFault),
    mut check: impl AsyncFnMut(&SimulatedDisk, ReadFault),
) -> usize {
    let mut cases = 0;
    for fault in [ReadFault::Once, ReadFault::OnePathForGood, ReadFault::AllForGood] {
        for fault in (1..).map(fault) {
            let disk = disk.after_kill();
            disk.set_read_fault(Some(fault));
            work(&disk, fault).await;
            if !disk.has_failed_a_read() {
                break;
            }
            cases += 1;
            check(&disk.after_kill(), fault).await;
        }
    }
    cases
}

#[track_caller]
fn assert_names_the_cause(error: &dyn std::error::Error, fault: ReadFault) {
    assert!(error.to_string().contains("Input/output error"), "{fault:?}: {error}");
}

#[tokio::test]
async fn a_start_a_checkpoint_and_a_backup_are_right_or_fail_and_lose_nothing() {
    let (mut cases, mut refused_starts) = (0, 0);
    for (disk, expected) in disks().await {
        let work = async |disk: &SimulatedDisk, fault| {
            let engine = match open(disk) {
                Ok(engine) => engine,
                Err(error) => {
                    refused_starts += 1;
                    return assert_names_the_cause(&error, fault);
                }
            };
            assert!(contents(&engine) == expected, "{fault:?}");
            if let Err(error) = engine.checkpoint() {
                assert_names_the_cause(&error, fault);
            }
            let restored = SimulatedDisk::default();
            offline::restore(Arc::new(restored.clone()), &mut &backup_of(&engine).await[..], Tokens::Keep)
                .unwrap();
            assert!(contents(&open(&restored).unwrap()) == expected, "{fault:?}");
        };
        let check = async |disk: &SimulatedDisk, fault| {
            assert!(contents(&open(disk).unwrap()) == expected, "{fault:?}");
        };
        cases += sweep(&disk, work, check).await;
    }
    println!(
        "start, checkpoint and backup: {cases} read faults, of which {refused_starts} stopped the start"
    );
    assert!(refused_starts > 300 && cases - refused_starts > 100);
}

#[tokio::test]
async fn a_start_that_cannot_read_changes_nothing() {
    let disk = disk_after(&script(Kind::Compact)).await;
    let work = async |faulty: &SimulatedDisk, fault| {
        assert!(open(faulty).is_ok() || faulty.image() == disk.image(), "{fault:?}");
    };
    let cases = sweep(&disk, work, async |_, _| {}).await;
    println!("unchanged by a start: {cases} read faults");
    assert!(cases > 60);
}

#[tokio::test]
async fn a_check_and_a_salvage_never_take_a_read_error_for_damage() {
    let mut cases = 0;
    for (disk, expected) in disks().await.into_iter().filter(|(disk, _)| disk.image().contains_key("FORMAT"))
    {
        let checking = async |faulty: &SimulatedDisk, fault| {
            match offline::check(faulty) {
                Ok((summary, notes)) => assert!(summary.damaged.is_empty() && notes.is_empty(), "{fault:?}"),
                Err(error) => assert_names_the_cause(&error, fault),
            }
            assert!(faulty.image() == disk.image(), "{fault:?}");
        };
        let salvaging = async |disk: &SimulatedDisk, fault| match offline::salvage(Arc::new(disk.clone())) {
            Ok(salvaged) => assert_eq!(salvaged, [], "{fault:?}"),
            Err(error) => assert_names_the_cause(&error, fault),
        };
        let check = async |disk: &SimulatedDisk, fault| {
            assert!(contents(&open(disk).unwrap()) == expected, "{fault:?}");
        };
        cases += sweep(&disk, checking, check).await + sweep(&disk, salvaging, check).await;
    }
    println!("check and salvage: {cases} read faults");
    assert!(cases > 600);
}

#[tokio::test]
async fn what_is_held_for_a_damaged_sketch_outlasts_read_faults() {
    let steps =
        [create("a", small(Kind::Compact)), Step::Insert("a", 1), Step::Checkpoint, Step::Insert("a", 2)];
    let disk = disk_after(&steps).await;
    let (path, whole) = disk.image().into_iter().find(|(path, _)| path.starts_with("snapshots/")).unwrap();
    disk.spoil(&path, Vec::clear);
    open(&disk).unwrap().checkpoint().unwrap();

    let work = async |disk: &SimulatedDisk, _| drop(open(disk).map(|engine| engine.checkpoint()));
    let check = async |disk: &SimulatedDisk, fault| {
        disk.spoil(&path, |bytes| bytes.clone_from(&whole));
        assert!(contents(&open(disk).unwrap()) == model(&steps), "{fault:?}");
    };
    let cases = sweep(&disk, work, check).await;
    println!("beside a damaged sketch: {cases} read faults");
    assert!(cases > 60);
}

/// Fails once this many bytes have been read.
struct Failing<'a>(&'a [u8], usize);

impl Read for Failing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1 == 0 {
            return Err(rustix::io::Errno::IO.into());
        }
        (&mut self.0).take(self.1 as u64).read(buffer).inspect(|len| self.1 -= len)
    }
}

#[tokio::test]
async fn a_restore_that_cannot_read_its_disk_or_its_backup_never_passes_for_a_whole_one() {
    let steps = script(Kind::OptLcms);
    let backup = backup_of(&open(&disk_after(&steps).await).unwrap()).await;
    let work = async |disk: &SimulatedDisk, fault| {
        let restored = offline::restore(Arc::new(disk.clone()), &mut &backup[..], Tokens::Keep);
        let found = disk.after_kill();
        match restored {
            Ok(_) => assert!(contents(&open(&found).unwrap()) == model(&steps), "{fault:?}"),
            Err(error) => {
                assert_names_the_cause(&error, fault);
                assert!(found.files().is_empty() || matches!(open(&found), Err(OpenError::HalfRestored)));
            }
        }
    };
    let of_disk = sweep(&SimulatedDisk::default(), work, async |_, _| {}).await;

    let places = (0..backup.len()).step_by(97).chain([backup.len()]);
    for readable in places.clone() {
        let disk = SimulatedDisk::default();
        let error = offline::restore(Arc::new(disk.clone()), &mut Failing(&backup, readable), Tokens::Keep)
            .unwrap_err();
        assert_names_the_cause(&error, ReadFault::AllForGood(readable as u64));
        assert_eq!(disk.files(), []);
    }
    println!("restore: {of_disk} read faults of the disk, and {} of the backup", places.count());
    assert!(of_disk > 30);
}
