//! A live engine, a recovered one and the replicas of a shared log all come to the same state.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;

use super::*;
use crate::cluster::memory::{MemoryLog, Messages};
use crate::state::snapshot;

const NAMES: [&str; 3] = ["a", "b", "c"];

fn replica(messages: &Messages, format: Format, registry: Arc<Registry>) -> (Node, Arc<MemoryLog>) {
    let log = MemoryLog::new(messages, format, registry.clone());
    (Node { engine: Engine::new(registry, log.clone(), Oracle::local(None)), standalone: None }, log)
}

/// The snapshot of every sketch, which has its attributes, its counters and its dedup table.
fn states(engine: &Engine) -> BTreeMap<Name, Vec<u8>> {
    let slots = engine
        .registry
        .slots()
        .into_iter()
        .filter(|slot| slot.name.is_sketch() && !slot.state.lock().is_blank());
    slots
        .map(|slot| {
            (slot.name.clone(), snapshot::capture(&slot.state, Format::V2).collect::<Vec<_>>().concat())
        })
        .collect()
}

fn any_settings() -> impl Strategy<Value = Settings> {
    let windowed = Settings::default().top_k(4).memory(12_000).window(Duration::from_secs(20)).panes(4);
    prop::sample::select(Kind::ALL.iter().map(|&kind| small(kind)).chain([windowed]).collect::<Vec<_>>())
}

/// Mostly with the same settings, so that merges succeed.
fn any_step(usual: Settings) -> impl Strategy<Value = Step> {
    let sketch = || prop::sample::select(&NAMES[..]);
    let settings = || prop_oneof![6 => Just(usual), 1 => any_settings()];
    prop_oneof![
        3 => (sketch(), settings()).prop_map(|(sketch, settings)| create(sketch, settings)),
        8 => (sketch(), 0u64..50).prop_map(|(sketch, seed)| Step::Insert(sketch, seed)),
        4 => (sketch(), prop::option::of(0u64..2), 0u64..2).prop_map(|(sketch, from, to)| Step::Advance(sketch, from, to)),
        1 => sketch().prop_map(Step::DeleteCursor),
        1 => (sketch(), 8_000u64..20_000).prop_map(|(sketch, memory)| Step::Resize(sketch, memory)),
        1 => (sketch(), 0u64..50).prop_map(|(sketch, seed)| Step::Forget(sketch, seed)),
        3 => (sketch(), sketch()).prop_map(|(sketch, source)| Step::Merge(sketch, source)),
        1 => (sketch(), settings().prop_filter("", |settings| settings.window.is_none()), 0u64..50)
            .prop_map(|(sketch, settings, seed)| Step::Import(sketch, settings, seed)),
        1 => (sketch(), prop::option::of(1u64..20)).prop_map(|(sketch, ttl)| Step::SetTtl(sketch, ttl.map(Duration::from_secs))),
        1 => sketch().prop_map(Step::Reset),
        1 => sketch().prop_map(Step::Delete),
        1 => Just(Step::Checkpoint),
    ]
}

/// Each step with its request id, which may have been used before; with the server of the cluster that gets it; and
/// with the seconds that pass before it.
fn any_script() -> impl Strategy<Value = Vec<(Step, usize, usize, u64)>> {
    any_settings().prop_flat_map(|usual| {
        prop::collection::vec((any_step(usual), 0usize..25, 0usize..2, 0u64..3), 1..60)
    })
}

/// During an upgrade one server still writes format 1, and only what that can hold is asked for.
async fn check_equal_states(mut script: Vec<(Step, usize, usize, u64)>, is_during_upgrade: bool) {
    script.retain_mut(|(step, ..)| match step {
        Step::Advance(..) | Step::DeleteCursor(_) | Step::Resize(..) | Step::Forget(..) => !is_during_upgrade,
        Step::Create(_, NewSketch { settings, .. }) | Step::Import(_, settings, _) => {
            settings.is_first_revision = is_during_upgrade;
            true
        }
        _ => true,
    });
    let seconds = Arc::new(AtomicU64::new(1_800_000_000));
    let new_registry = || {
        let seconds = seconds.clone();
        registry(move || seconds.load(Relaxed))
    };
    let (disk, messages) = (SimulatedDisk::default(), Messages::default());
    let live = open_into(&disk, new_registry()).unwrap();
    let writers = [if is_during_upgrade { Format::V1 } else { Format::V2 }, Format::V2]
        .map(|format| replica(&messages, format, new_registry()));
    let [(from_start, its_log), (from_snapshot, late_log)] =
        [(); 2].map(|()| replica(&messages, Format::V2, new_registry()));
    for node in [&live, &writers[0].0, &writers[1].0] {
        Step::Push("~m", 0).run(node, 0).await.unwrap();
    }

    for (index, (step, id, server, pause)) in script.iter().enumerate() {
        seconds.fetch_add(*pause, Relaxed);
        let (writer, log) = &writers[*server];
        log.catch_up();
        assert_eq!(step.run(writer, *id).await, step.run(&live, *id).await, "step {index}");
        if index == script.len() / 2 {
            late_log.load_snapshot_of(log);
        }
    }

    let recovered = open_into(&disk.after_power_cut(0), new_registry()).unwrap();
    [&writers[0].1, &writers[1].1, &its_log, &late_log].iter().for_each(|log| log.catch_up());
    for (index, other) in
        [&recovered, &writers[0].0, &writers[1].0, &from_start, &from_snapshot].iter().enumerate()
    {
        assert!(states(other) == states(&live), "engine {index} differs from the live one");
    }
}

proptest! {
    #![proptest_config(testing::seeded(150))]

    #[test]
    fn the_same_commands_leave_a_live_engine_a_recovered_one_and_replicas_equal_byte_for_byte(script in any_script(), is_during_upgrade: bool) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(check_equal_states(script, is_during_upgrade));
    }
}

/// Two servers that have both applied these steps.
async fn pair_after(steps: &[Step]) -> [(Node, Arc<MemoryLog>); 2] {
    let messages = Messages::default();
    let pair = [(); 2].map(|()| replica(&messages, Format::V2, registry(|| 0)));
    run_all(&pair[0].0, steps).await;
    pair[1].1.catch_up();
    pair
}

#[tokio::test]
async fn a_write_that_is_checked_against_an_old_state_gets_the_outcome_at_its_position() {
    let new = |sketch| create(sketch, small(Kind::Cms));
    let start = [new("a"), new("b"), Step::Insert("b", 1)];
    // What the other server does first, what this one does without knowing that, and whether it then counts.
    let races = [
        (new("c"), new("c"), Err(Error::AlreadyExists(name("c")))),
        (Step::Delete("a"), Step::Insert("a", 2), Err(Error::NotFound(name("a")))),
        (Step::Delete("a"), Step::Reset("a"), Err(Error::NotFound(name("a")))),
        (Step::Delete("a"), Step::Merge("a", "b"), Err(Error::NotFound(name("a")))),
        (Step::Insert("a", 2), Step::Merge("a", "b"), Ok(())),
        (
            Step::Advance("a", None, 2),
            Step::Advance("a", None, 3),
            Err(Error::CursorMismatch { cursor: CURSOR.into(), position: Some("2".into()) }),
        ),
        (Step::SetTtl("a", Some(Duration::from_secs(9))), Step::Reset("a"), Ok(())),
        (new("c"), Step::Merge("c", "b"), Ok(())),
    ];
    for (first, second, outcome) in races {
        let [(ahead, its_log), (behind, _)] = pair_after(&start).await;
        first.run(&ahead, 0).await.unwrap();
        assert_eq!(second.run(&behind, 0).await, outcome, "{second:?} after {first:?}");
        its_log.catch_up();
        let counted: Vec<_> =
            start.iter().cloned().chain([first]).chain(outcome.ok().map(|()| second)).collect();
        assert!(contents(&behind) == model(&counted) && states(&ahead) == states(&behind), "{counted:?}");
    }
}

#[tokio::test]
async fn a_retry_at_a_server_that_has_not_seen_the_first_attempt_counts_once() {
    let start = [create("a", small(Kind::Cms)), create("b", small(Kind::Cms)), Step::Insert("b", 1)];
    for step in [Step::Insert("a", 2), Step::Merge("a", "b"), Step::Merge("c", "b"), Step::Delete("a")] {
        let [(first, _), (second, _)] = pair_after(&start).await;
        step.run(&first, 7).await.unwrap();
        step.run(&second, 7).await.unwrap();
        assert!(contents(&second) == model(&[&start[..], &[step]].concat()));
    }
}
