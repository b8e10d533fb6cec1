//! Time windows under an injected clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::*;
use crate::sketch::{Period, TopRequest};

const START: u64 = 1_800_000_000;

async fn total(engine: &Node) -> i64 {
    let weight = reads::describe(engine, &proof(engine, "w")).unwrap().total_weight;
    assert_eq!(
        reads::top(engine, &proof(engine, "w"), TopRequest::default()).await.unwrap().total_weight,
        weight
    );
    let keys = Batch::from_keys((0..300).map(|key| format!("k{key}"))).unwrap();
    let estimates: Vec<_> =
        reads::query(engine, &proof(engine, "w"), keys, Period::default(), Urgency::Call).await.unwrap().0;
    assert_eq!(estimates.iter().map(|found| found.estimate).sum::<i64>(), weight);
    weight
}

#[tokio::test]
async fn counts_age_while_the_server_is_idle_or_down_and_return_if_the_clock_steps_back() {
    let weights = [1, 2, 3].map(|seed| batch(seed).iter().map(|(_, weight)| weight).sum::<i64>());
    for (kind, is_saved) in [Kind::Compact, Kind::Cms, Kind::CountSketch]
        .into_iter()
        .flat_map(|kind| [(kind, false), (kind, true)])
    {
        let (disk, seconds) = (SimulatedDisk::default(), Arc::new(AtomicU64::new(START)));
        let clock = seconds.clone();
        let engine = open_into(&disk, registry(move || clock.load(Relaxed))).unwrap();
        let settings = Settings::default().kind(kind).window(Duration::from_secs(300)).panes(5);
        run_all(&engine, &[create("w", settings), Step::Insert("w", 1)]).await;
        seconds.store(START + 200, Relaxed);
        run_all(&engine, &[Step::Insert("w", 2)]).await;
        run_all(&engine, &[Step::Checkpoint][..is_saved.into()]).await;
        seconds.store(START + 300, Relaxed);
        assert_eq!(total(&engine).await, weights[1]);

        seconds.store(START - 40, Relaxed);
        run_all(&engine, &[Step::Insert("w", 3)]).await;
        assert_eq!(total(&engine).await, weights.iter().sum::<i64>());

        let before = contents(&engine);
        for (later, weight) in [(270, weights[0] + weights[1]), (499, weights[1]), (500, 0)] {
            let recovered = open_at(&disk.after_power_cut(0), START + later).unwrap();
            assert!(contents(&recovered) == before);
            assert_eq!(total(&recovered).await, weight);
        }
    }
}
