//! Expiry, checkpoints, memory, and sketches that are busy.

use futures_util::FutureExt;

use super::*;

fn snapshot_bytes(disk: &SimulatedDisk) -> usize {
    disk.files().iter().filter(|(path, _)| path.starts_with("snapshots/")).map(|(_, len)| len).sum()
}

#[tokio::test]
async fn a_sketch_is_gone_when_its_time_is_up_also_across_restarts() {
    let new = NewSketch { ttl: Some(Duration::from_secs(60)), ..small(Kind::Compact).into() };
    for is_saved in [false, true] {
        let steps = [
            Step::Create("brief", new.clone()),
            Step::Create("spared", new.clone()),
            Step::SetTtl("spared", None),
            Step::Checkpoint,
        ];
        let disk = disk_after(&steps[..3 + usize::from(is_saved)]).await;
        assert!(contents(&open_at(&disk, 59).unwrap()).contains_key("brief"));

        let engine = open_at(&disk, 60).unwrap();
        assert_eq!(Step::Insert("brief", 1).run(&engine, 0).await, Err(Error::NotFound(name("brief"))));
        assert_eq!(contents(&engine).into_keys().collect::<Vec<_>>(), ["spared"]);

        // The name goes with a later sweep, once the write queue's thread has let go of it.
        for _ in (0..1_000).take_while(|_| engine.registry.slots().len() > 1) {
            engine::maintenance::sweep(&engine).await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        assert_eq!((engine.registry.accounts.memory.used(), engine.registry.slots().len()), (1500, 1));
        // A clock that steps back does not bring it to life.
        assert_eq!(contents(&open_at(&disk.after_power_cut(0), 0).unwrap()).len(), 1);
    }
}

#[tokio::test]
async fn an_idle_sketch_is_not_written_again() {
    let disk = SimulatedDisk::default();
    let engine = open(&disk).unwrap();
    let idle = [("packed", 1 << 20), ("filed", 3 << 20)]
        .map(|(sketch, bytes)| create(sketch, Settings::default().memory(bytes)));
    run_all(&engine, &idle).await;
    run_all(&engine, &[create("busy", small(Kind::Compact)), Step::Checkpoint]).await;

    let (before, engine) = (disk.bytes_written(), open(&disk).unwrap());
    for seed in 0..40 {
        run_all(&engine, &[Step::Insert("busy", seed), Step::Checkpoint]).await;
    }
    assert!(disk.bytes_written() - before < 1 << 20);
}

#[tokio::test]
async fn packs_that_are_mostly_stale_or_too_many_are_gathered_up() {
    for (busy_bytes, rounds) in [(1500, 80), (2_000_000, 30)] {
        let disk = SimulatedDisk::default();
        let engine = open(&disk).unwrap();
        let mut steps = vec![create("busy", Settings::default().memory(busy_bytes))];
        // Each round leaves one idle sketch in a pack of its own, beside a copy of the busy one.
        for round in 0..rounds {
            steps.extend([
                Step::Import(format!("idle-{round}").leak(), small(Kind::Cms), round),
                Step::Insert("busy", round),
                Step::Checkpoint,
            ]);
        }
        run_all(&engine, &steps).await;
        assert!(disk.files().len() < 40 && snapshot_bytes(&disk) < 40 << 20);
        assert!(contents(&open(&disk.after_power_cut(0)).unwrap()) == model(&steps));
    }
}

#[tokio::test]
async fn a_sketch_that_is_stuck_holds_up_no_other_and_finishes_abandoned_writes() {
    let steps = [
        create("stuck", small(Kind::Cms)),
        create("free", small(Kind::Cms)),
        Step::Insert("stuck", 1),
        Step::Insert("free", 2),
    ];
    let engine = open(&SimulatedDisk::default()).unwrap();
    run_all(&engine, &steps[..2]).await;

    let (held, (release, released), (taken, is_taken)) = (
        engine.registry.sketch(&name("stuck")).unwrap(),
        std::sync::mpsc::channel::<()>(),
        tokio::sync::oneshot::channel(),
    );
    std::thread::spawn(move || (held.write(), taken.send(()), released.recv()).2);
    is_taken.await.unwrap();
    assert!(steps[2].run(&engine, 0).now_or_never().is_none());

    run_all(&engine, &steps[3..]).await;
    assert!(
        reads::query::<Vec<_>>(&engine, &proof(&engine, "free"), batch(2), Default::default(), Urgency::Call)
            .await
            .is_ok()
            && reads::describe(&engine, &proof(&engine, "stuck")).is_ok()
    );

    drop(release);
    Step::SetTtl("stuck", None).run(&engine, 0).await.unwrap();
    assert!(contents(&engine) == model(&steps));
}

#[tokio::test]
async fn queries_and_async_inserts_do_not_wait_behind_an_fsync() {
    let disk = SimulatedDisk::default();
    let engine = open(&disk).unwrap();
    run_all(&engine, &[create("s", small(Kind::Cms)), create_async("other"), Step::Insert("s", 1)]).await;
    let (reader, keys) = (proof(&engine, "s"), batch(2));
    let ask = async || -> Vec<_> {
        reads::query(&engine, &reader, keys.clone(), Default::default(), Urgency::Call).await.unwrap().0
    };
    let before = ask().await;

    let (gate, (release, released), (taken, is_taken)) =
        (disk.sync_gate(), std::sync::mpsc::channel::<()>(), tokio::sync::oneshot::channel());
    std::thread::spawn(move || (gate.lock(), taken.send(()), released.recv()).2);
    is_taken.await.unwrap();
    let (logged, insert) = (engine.store().log().backlog().bytes, Step::Insert("s", 2));
    let mut inserting = std::pin::pin!(insert.run(&engine, 0));
    while engine.store().log().backlog().bytes == logged {
        assert!(inserting.as_mut().now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    assert_eq!(ask().await, before);
    assert!(reads::top(&engine, &reader, Default::default()).await.is_ok());
    run_all(&engine, &[Step::Insert("other", 3)]).await;

    drop(release);
    inserting.await.unwrap();
    assert_ne!(ask().await, before);
}
