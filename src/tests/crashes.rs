//! A crash, a failed operation or a full disk at every step: nothing acknowledged is lost or doubled.

use super::*;
use crate::storage::simulated::Fault;
use crate::testing::scale;

/// A sketch too large for sled, and for one write to the log.
fn large_script(kind: Kind) -> Vec<Step> {
    use Step::*;
    vec![Import("large", Settings::default().kind(kind).memory(2_400_000), 1), Checkpoint, Insert("large", 2)]
}

fn scripts() -> impl Iterator<Item = Vec<Step>> {
    let large = Kind::ALL
        .iter()
        .filter(|kind| !kind.is_routed())
        .take(scale() as usize)
        .map(|&kind| large_script(kind));
    kinds().map(script).chain(large)
}

/// Runs the steps from `first`, and returns the one that fails.
async fn run_until_error(engine: &Node, steps: &[Step], first: usize) -> Option<usize> {
    for (index, step) in steps.iter().enumerate().skip(first) {
        match step.run(engine, index + 1).await {
            Ok(()) => {}
            Err(Error::Storage { .. }) => return Some(index),
            Err(error) => panic!("step {index}: {error}"),
        }
    }
    None
}

/// How many times the steps change the disk, from an empty one.
async fn operations(steps: &[Step]) -> u64 {
    let disk = SimulatedDisk::default();
    assert_eq!(run_until_error(&open(&disk).unwrap(), steps, 0).await, None);
    disk.operations()
}

/// The disks that a restart may find.
fn aftermaths(disk: &SimulatedDisk, at: u64) -> Vec<SimulatedDisk> {
    let seeds = (1..=u64::from(scale())).map(|seed| seed << 32 | at).chain([0]);
    seeds.map(|seed| disk.after_power_cut(seed)).chain([disk.after_kill()]).collect()
}

/// The first `done` steps must be there, and the next one whole or not at all. Retrying must finish the script.
async fn recover_and_finish(disk: &SimulatedDisk, steps: &[Step], done: usize, context: &str) {
    let engine = open(disk).unwrap_or_else(|error| panic!("{context}: {error}"));
    let found = contents(&engine);
    assert!(
        found == model(&steps[..done]) || found == model(&steps[..steps.len().min(done + 1)]),
        "{context}"
    );
    assert!(
        contents(&open(&disk.after_power_cut(0)).unwrap()) == found,
        "{context}: what was served was not durable"
    );

    // A client may retry what it had sent, however long ago it was acknowledged.
    assert_eq!(run_until_error(&engine, steps, 0).await, None, "{context}");
    assert!(contents(&engine) == model(steps), "{context}");
    assert!(contents(&open(&disk.after_power_cut(0)).unwrap()) == model(steps), "{context}");
}

#[tokio::test]
async fn a_crash_at_any_step_from_migration_to_log_trim_loses_nothing() {
    for steps in scripts() {
        for at in 1..=operations(&steps).await {
            let disk = SimulatedDisk::default();
            disk.set_fault(Some(Fault::Crash(at)));
            let done = match open(&disk) {
                Ok(engine) => run_until_error(&engine, &steps, 0).await.unwrap_or(steps.len()),
                Err(_) => 0,
            };
            for disk in aftermaths(&disk, at) {
                recover_and_finish(&disk, &steps, done, &format!("crash at {at}, in step {done}")).await;
            }
        }
    }
}

#[tokio::test]
async fn a_second_crash_at_any_step_of_recovery_loses_nothing() {
    let mut interrupted = 0;
    for (offset, kind) in (1..).zip(kinds()) {
        let steps = script(kind);
        for first in (offset..=operations(&steps).await).step_by(kinds().count()) {
            let disk = SimulatedDisk::default();
            disk.set_fault(Some(Fault::Crash(first)));
            let Ok(engine) = open(&disk) else { continue };
            let done = run_until_error(&engine, &steps, 0).await.unwrap_or(steps.len());
            for (index, found) in aftermaths(&disk, first).into_iter().enumerate() {
                for second in 1.. {
                    let disk = found.after_kill();
                    disk.set_fault(Some(Fault::Crash(second)));
                    let _ = open(&disk);
                    if disk.operations() < second {
                        break;
                    }
                    interrupted += 1;
                    let recovered =
                        contents(&open(&disk.after_power_cut(second + index as u64 - 1)).unwrap());
                    let mut possible =
                        [done, steps.len().min(done + 1)].into_iter().map(|done| model(&steps[..done]));
                    assert!(possible.any(|model| model == recovered), "crashes at {first} and {second}");
                }
            }
        }
    }
    assert!(interrupted > 500);
}

#[tokio::test]
async fn after_any_failed_operation_or_a_full_disk_reads_go_on_and_writes_resume() {
    let mut refusals = 0;
    for steps in scripts() {
        for (at, fault) in
            (1..=operations(&steps).await).flat_map(|at| [(at, Fault::Once(at)), (at, Fault::Full(at))])
        {
            let (disk, context) = (SimulatedDisk::default(), format!("{fault:?}"));
            disk.set_fault(Some(fault));
            let Ok(engine) = open(&disk) else {
                recover_and_finish(&disk.after_kill(), &steps, 0, &context).await;
                continue;
            };
            let done = run_until_error(&engine, &steps, 0).await.unwrap_or(steps.len());
            refusals += usize::from(done < steps.len());
            assert!(contents(&engine) == model(&steps[..done]), "{context}: a refused write shows");
            recover_and_finish(&disk.after_kill(), &steps, done, &context).await;

            // The same process goes on once the disk works, by a checkpoint if the log has failed.
            disk.set_fault(None);
            if engine.store().log().backlog().has_failed {
                assert!(matches!(
                    create("new", small(Kind::Cms)).run(&engine, 0).await,
                    Err(Error::Storage { .. })
                ));
                engine.checkpoint().unwrap();
            }
            assert_eq!(run_until_error(&engine, &steps, done).await, None, "{context}");
            assert!(contents(&open(&disk.after_power_cut(at)).unwrap()) == model(&steps), "{context}");
        }
    }
    assert!(refusals > 300);
}

#[tokio::test]
async fn a_crash_while_a_failed_log_is_being_replaced_loses_nothing() {
    let steps = [create("a", small(Kind::Compact)), Step::Insert("a", 1), Step::Insert("a", 2)];
    for at in 1.. {
        let disk = SimulatedDisk::default();
        let engine = open(&disk).unwrap();
        assert_eq!(run_until_error(&engine, &steps[..2], 0).await, None);
        // An insert is a write and then an fsync.
        disk.set_fault(Some(Fault::Once(2)));
        assert_eq!(run_until_error(&engine, &steps, 2).await, Some(2));
        assert!(engine.store().log().backlog().has_failed);

        disk.set_fault(Some(Fault::Crash(at)));
        let is_healed = engine.checkpoint().is_ok();
        for disk in aftermaths(&disk, at) {
            recover_and_finish(&disk, &steps, 2, &format!("crash at {at}")).await;
        }
        if is_healed {
            return;
        }
    }
}

#[tokio::test]
async fn a_full_disk_can_be_opened_and_read() {
    let steps = script(Kind::Compact);
    let disk = disk_after(&steps).await;
    disk.set_fault(Some(Fault::Full(1)));
    let engine = open(&disk).unwrap();
    assert!(contents(&engine) == model(&steps));
    assert!(matches!(Step::Insert("a", 1).run(&engine, 0).await, Err(Error::Storage { is_full: true, .. })));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_cut_among_concurrent_writers_and_checkpoints_loses_nothing() {
    for seed in 1..=60 * u64::from(scale()) {
        let disk = SimulatedDisk::default();
        let engine = open(&disk).unwrap();
        let at = seed * 37 % 500 + 1;
        disk.set_fault(Some(if seed % 3 == 0 { Fault::Once(at) } else { Fault::Crash(at) }));
        let writers = ["a", "b", "c", "d"]
            .into_iter()
            .zip(Kind::ALL.iter().filter(|kind| !kind.is_routed()).cycle())
            .map(|(sketch, &kind)| {
                let life = |life: u64| {
                    [create(sketch, small(kind))]
                        .into_iter()
                        .chain((0..12).map(move |round| Step::Insert(sketch, life * 12 + round)))
                };
                let steps: Vec<_> =
                    (0..4).flat_map(|number| life(number).chain([Step::Delete(sketch)])).collect();
                let engine = engine.clone();
                tokio::spawn(async move {
                    (sketch, run_until_error(&engine, &steps, 0).await.unwrap_or(steps.len()), steps)
                })
            });
        let writers: Vec<_> = writers.collect();
        while !writers.iter().all(|writer| writer.is_finished())
            && Step::Checkpoint.run(&engine, 0).await.is_ok()
        {}

        let outcomes = futures_util::future::try_join_all(writers).await.unwrap();
        let found = contents(&open(&disk.after_power_cut(seed)).unwrap());
        for (sketch, done, steps) in outcomes {
            let mut possible =
                [done, steps.len().min(done + 1)].into_iter().map(|done| model(&steps[..done]));
            assert!(possible.any(|model| model.get(sketch) == found.get(sketch)), "seed {seed}, {sketch}");
        }
    }
}

#[tokio::test]
async fn an_async_sketch_survives_a_kill_at_once_and_a_power_cut_after_the_next_sync() {
    let steps = [create_async("a"), Step::Insert("a", 1), Step::Insert("a", 2), Step::Insert("a", 3)];
    let disk = SimulatedDisk::default();
    let engine = open(&disk).unwrap();
    run_all(&engine, &steps).await;

    assert!(contents(&open(&disk.after_kill()).unwrap()) == model(&steps));
    assert!(
        contents(&open(&disk.after_power_cut(0)).unwrap()) == model(&steps[..1]),
        "an async insert waited for fsync"
    );
    for seed in 1..50 {
        let found = contents(&open(&disk.after_power_cut(seed)).unwrap());
        assert!((1..=steps.len()).any(|done| found == model(&steps[..done])), "seed {seed}");
    }
    let synced = async {
        while contents(&open(&disk.after_power_cut(0)).unwrap()) != model(&steps) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        () = engine::maintenance::run(&engine, u64::MAX) => {}
        waited = tokio::time::timeout(Duration::from_secs(30), synced) => waited.unwrap(),
    }
}
