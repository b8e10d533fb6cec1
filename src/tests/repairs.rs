//! A damaged sketch keeps what it needs, so that it is whole again once its files are repaired.

use super::*;
use crate::storage::Disk;

fn log_files(disk: &SimulatedDisk) -> usize {
    disk.files().iter().filter(|(path, _)| path.starts_with("log/")).count()
}

/// Starts twice, and each time writes to another sketch and checkpoints. Returns what was damaged, and the steps.
async fn go_on(disk: &SimulatedDisk) -> (Vec<String>, Vec<Step>) {
    let (mut damaged, mut all) = (Vec::new(), Vec::new());
    for round in 0..2 {
        let engine = open(disk).unwrap();
        damaged = served(&engine).1;
        let steps = [
            Step::Import("other", small(Kind::Cms), round),
            Step::Checkpoint,
            Step::Insert("other", 5),
            Step::Checkpoint,
        ];
        run_all(&engine, &steps).await;
        all.extend(steps);
    }
    (damaged, all)
}

#[tokio::test]
async fn a_file_that_is_repaired_after_restarts_and_checkpoints_gives_back_every_write() {
    let mut repairs = 0;
    for kind in [Kind::Compact, Kind::OptLcms] {
        let steps = script(kind);
        let whole = disk_after(&steps).await;
        for (path, len) in whole.files().into_iter().filter(|(path, _)| path.contains('/')) {
            let len = if path.starts_with("log/") { log_file(&whole).1 } else { len };
            for at in (0..len).step_by(53) {
                let disk = whole.after_kill();
                disk.spoil(&path, |bytes| bytes[at] ^= 1);
                let (damaged, later) = go_on(&disk).await;
                if !damaged.is_empty() {
                    repairs += 1;
                    disk.spoil(&path, |bytes| bytes[at] ^= 1);
                }
                let engine = open(&disk.after_power_cut(0)).unwrap();
                assert!(contents(&engine) == model(&[steps.clone(), later].concat()), "{path} at {at}");
            }
        }
    }
    assert!(repairs > 300);
}

#[tokio::test]
async fn the_log_is_held_until_the_operator_decides_and_does_not_grow_meanwhile() {
    let settings = small(Kind::Compact);
    let steps = [create("a", settings), Step::Insert("a", 1), Step::Checkpoint, Step::Insert("a", 2)];
    let damaged = disk_after(&steps).await;
    let (path, whole) = damaged.image().into_iter().find(|(path, _)| path.starts_with("snapshots/")).unwrap();
    damaged.spoil(&path, Vec::clear);
    assert_eq!(go_on(&damaged).await.0, ["a"]);
    assert_eq!(log_files(&damaged), 2);

    for remedy in [Step::Delete("a"), Step::Import("a", settings, 5)] {
        let disk = damaged.after_kill();
        run_all(&open(&disk).unwrap(), &[remedy, Step::Checkpoint]).await;
        assert_eq!((log_files(&disk), served(&open(&disk).unwrap()).1), (1, Vec::new()));
    }
    let disk = damaged.after_kill();
    assert_eq!(offline::salvage(Arc::new(disk.clone())).unwrap(), [(name("a"), false)]);
    assert_eq!(log_files(&disk), 1);

    // It is repaired and takes another write, and its snapshot goes again before a checkpoint.
    damaged.spoil(&path, |bytes| bytes.clone_from(&whole));
    run_all(&open(&damaged).unwrap(), &[Step::Insert("a", 3)]).await;
    damaged.spoil(&path, Vec::clear);
    go_on(&damaged).await;
    damaged.spoil(&path, |bytes| bytes.clone_from(&whole));
    let engine = open(&damaged).unwrap();
    assert!(contents(&engine)["a"] == model(&[&steps[..], &[Step::Insert("a", 3)]].concat())["a"]);
    engine.checkpoint().unwrap();
    assert_eq!(log_files(&damaged), 1);
}

#[tokio::test]
async fn a_sketch_whose_held_log_is_lost_stays_damaged() {
    let steps = [create("a", small(Kind::Compact)), Step::Checkpoint, Step::Insert("a", 2)];
    let disk = disk_after(&steps).await;
    let (held, _) = log_file(&disk);
    let (path, whole) = disk.image().into_iter().find(|(path, _)| path.starts_with("snapshots/")).unwrap();
    disk.spoil(&path, Vec::clear);
    go_on(&disk).await;
    disk.spoil(&path, |bytes| *bytes = whole);
    disk.remove(&held).unwrap();
    assert_eq!(go_on(&disk).await.0, ["a"]);
}

#[tokio::test]
async fn a_missing_file_of_the_log_stops_the_start_until_it_is_back_or_given_up() {
    let (whole, mut steps) =
        (SimulatedDisk::default(), vec![create("a", small(Kind::Cms)), Step::Checkpoint]);
    let engine = open(&whole).unwrap();
    run_all(&engine, &steps).await;
    for seed in 0..2 {
        steps.push(Step::Insert("a", seed));
        run_all(&engine, &steps[steps.len() - 1..]).await;
        // A checkpoint that is given up leaves a further segment.
        drop(engine.store().checkpoint().unwrap());
    }
    assert_eq!(log_files(&whole), 3);
    for (path, _) in whole.files().into_iter().filter(|(path, _)| path.starts_with("log/")).take(2) {
        let disk = whole.after_kill();
        disk.rename(&path, "aside").unwrap();
        let before = disk.image();
        assert!(matches!(open(&disk), Err(OpenError::MissingLog(missing)) if missing == path));
        assert_eq!(offline::check(&disk).unwrap().0.damaged.len(), 1);
        assert!(disk.image() == before);

        let given_up = disk.after_kill();
        assert_eq!(offline::salvage(Arc::new(given_up.clone())).unwrap(), [(name("a"), true)]);
        assert_eq!(contents(&open(&given_up).unwrap()).len(), 1);

        disk.rename("aside", &path).unwrap();
        assert!(contents(&open(&disk).unwrap()) == model(&steps));
    }
}

#[tokio::test]
async fn a_damaged_sketch_does_not_expire_as_the_lost_record_may_have_spared_it() {
    let new = NewSketch { ttl: Some(Duration::from_secs(60)), ..small(Kind::Compact).into() };
    let steps = [Step::Create("a", new), Step::SetTtl("a", None), Step::Insert("a", 1)];
    let disk = disk_after(&steps).await;
    let (path, at) = (log_file(&disk).0, log_file(&disk_after(&steps[..1]).await).1 + 10);
    disk.spoil(&path, |bytes| bytes[at] ^= 1);
    let engine = open_at(&disk, 100).unwrap();
    engine::maintenance::sweep(&engine).await;
    engine.checkpoint().unwrap();
    assert_eq!(served(&engine).1, ["a"]);

    for remedy in [Step::Reset("a"), Step::Import("a", small(Kind::Compact), 1)] {
        let engine = open_at(&disk.after_kill(), 100).unwrap();
        remedy.run(&engine, 0).await.unwrap();
        assert!(contents(&engine).contains_key("a"), "{remedy:?}");
    }
    disk.spoil(&path, |bytes| bytes[at] ^= 1);
    assert!(contents(&open_at(&disk, 100).unwrap()) == model(&steps));
}
