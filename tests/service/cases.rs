//! Inputs that other systems got wrong, on every kind.

use std::collections::HashSet;

use oftener::client::{Code, Durability, NewSketch};
use oftener::sketch::{CONFIDENCE, Size};

use super::stream::{exact, recall, split, zipf};
use super::*;

#[tokio::test]
async fn counts_pass_32_bits_and_large_weights_count_in_full() {
    let (_server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        client.insert(kind, &weighted([("a", 4_294_967_295)])).await.unwrap();
        client.insert(kind, &weighted([("a", 1_000), ("b", 1_000_000_000)])).await.unwrap();
        assert_eq!(estimates(&client, kind, ["a", "b"]).await, [4_294_968_295, 1_000_000_000]);
        assert_eq!(client.top(kind, 1).await.unwrap().keys[0].count.estimate, 4_294_968_295);
    }
}

#[tokio::test]
async fn a_batch_with_a_bad_entry_in_the_middle_changes_nothing() {
    let (_server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        let is_linear = kind.parse::<Kind>().unwrap().is_linear();
        let negative = if is_linear { Code::OutOfRange } else { Code::InvalidArgument };
        for (weight, code) in [(i64::MAX, Code::OutOfRange), (i64::MIN, negative)] {
            let error =
                client.insert(kind, &weighted([("a", 1), ("bad", weight), ("b", 1)])).await.unwrap_err();
            assert_eq!((error.code(), error.entry()), (code, Some(1)));
            assert!(error.to_string().contains("entry 1"), "{error}");
            assert_eq!(estimates(&client, kind, ["a", "b"]).await, [0, 0]);
        }
    }
}

#[tokio::test]
async fn the_estimates_from_an_insert_are_those_of_a_query() {
    for top_k in [0, 100] {
        let (_server, client, kinds) =
            with_every_kind(Settings::default().size(Size::Shape { width: 2, depth: 2 }).top_k(top_k)).await;
        for kind in kinds {
            let batch = weighted([("foo", 10), ("bar", 42), ("foo", 1)]);
            let inserted = client.insert_and_query(kind, &batch).await.unwrap();
            assert_eq!(inserted.estimates, client.query(kind, &batch).await.unwrap());
            assert_eq!(inserted.estimates.len(), 3);
        }
    }
}

#[tokio::test]
async fn odd_keys_are_distinct_and_come_back_whole() {
    let entries: [(&[u8], i64); 5] =
        [(b"a\0b", 5), (b"a\0c", 4), (b"", 3), (b"\xff\xfe", 2), (&[b'x'; 5000], 1)];
    let (_server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        client.insert(kind, &Batch::from_weighted(entries).unwrap()).await.unwrap();
        let top = client.top(kind, 0).await.unwrap();
        assert_eq!(
            top.keys.iter().map(|row| (&row.key[..], row.count.estimate)).collect::<Vec<_>>(),
            entries
        );
    }
}

#[tokio::test]
async fn a_key_that_no_shard_lists_is_right_after_a_merge_and_covered_by_the_cutoff() {
    let (_server, client, kinds) = with_every_kind(Settings::default().top_k(2)).await;
    for kind in kinds.into_iter().filter(can_merge) {
        for shard in ["x", "y", "z"] {
            create(&client, shard, kind.parse().unwrap(), Settings::default().top_k(2)).await;
            client
                .insert(
                    shard,
                    &weighted([(&format!("{shard}1"), 100), (&format!("{shard}2"), 90), ("everywhere", 60)]),
                )
                .await
                .unwrap();
            client.merge(kind, &[(shard, 1)]).await.unwrap();
            client.delete(shard).await.unwrap();
        }
        assert_eq!(estimates(&client, kind, ["everywhere", "x2", "z1"]).await, [180, 90, 100]);
        assert!(client.top(kind, 0).await.unwrap().cutoff >= 180);

        client.insert(kind, &weighted([("everywhere", 1)])).await.unwrap();
        assert_eq!(client.top(kind, 1).await.unwrap().keys[0].key, b"everywhere");
    }
}

#[tokio::test]
async fn the_true_top_100_is_found_survives_a_kill_and_takes_in_a_new_heavy_key() {
    let stream = zipf(1, 200_000, 50_000, 1.0);
    let (mut server, client, kinds) = with_every_kind(Settings::default().top_k(100)).await;
    for kind in kinds {
        for batch in split(&stream, 50_000) {
            client.insert(kind, &batch).await.unwrap();
        }
        let top = client.top(kind, 0).await.unwrap();
        assert!(recall(&exact([&stream]), 100, top.keys.iter().map(|row| &row.key[..])) >= 99, "{kind}");

        server.restart();
        assert_eq!(client.top(kind, 0).await.unwrap(), top);
        client.insert(kind, &weighted([("newcomer", 1_000_000)])).await.unwrap();
        assert_eq!(client.top(kind, 1).await.unwrap().keys[0].key, b"newcomer");
    }
}

#[tokio::test]
async fn a_top_list_taken_during_inserts_is_of_one_moment() {
    let (_server, client, kinds) = with_every_kind(Settings::default().top_k(50)).await;
    // Every batch raises all keys alike, so a list that mixed two moments would show two counts.
    let batch = Batch::from_keys((0..40).cycle().take(4_000).map(|key: u32| key.to_string())).unwrap();
    for kind in kinds {
        let mut stream = client.insert_stream(kind).unwrap();
        client.insert(kind, &batch).await.unwrap();
        for _ in 0..40 {
            stream.send(batch.clone()).await.unwrap();
            let top = client.top(kind, 0).await.unwrap();
            assert_eq!(top.keys.iter().map(|row| &row.key).collect::<HashSet<_>>().len(), 40);
            assert!(
                top.keys.len() == 40
                    && top
                        .keys
                        .iter()
                        .all(|row| row.count == top.keys[0].count && row.count.estimate % 100 == 0)
            );
        }
    }
}

#[tokio::test]
async fn a_sketch_of_a_gibibyte_counts_as_one() {
    // The rest is for a model.
    let server = Server::start_with(&["--max-memory", &((1 << 30) + 30_000).to_string()]);
    let client = server.client().await;
    for &kind in Kind::ALL {
        assert_eq!(
            create(&client, "large", kind, Settings::default().memory(1 << 30)).await.spec.memory_bytes(),
            1 << 30
        );
        assert_eq!(
            client.create("more", Settings::default().memory(30_001)).await.unwrap_err().code(),
            Code::ResourceExhausted
        );
        client.delete("large").await.unwrap();
    }
}

#[tokio::test]
async fn a_reset_gives_zero_and_keeps_the_settings() {
    let server = Server::start();
    let client = server.client().await;
    for &kind in Kind::ALL {
        let mut new = NewSketch::from(Settings::default().kind(kind).memory(50_000).top_k(7).seed(3));
        (new.durability, new.ttl) = (Durability::Async, Some(std::time::Duration::from_secs(3600)));
        let created = create(&client, kind.name(), kind, new).await;
        client.insert(kind.name(), &weighted([("a", 1 << 40)])).await.unwrap();

        assert_eq!(client.reset(kind.name()).await.unwrap(), created);
        assert_eq!(estimates(&client, kind.name(), ["a"]).await, [0]);
        assert_eq!(client.top(kind.name(), 0).await.unwrap().keys, []);
    }
}

#[tokio::test]
async fn keys_seen_once_in_a_crowded_sketch_have_a_lower_bound_of_at_most_one() {
    let once = Batch::from_keys((0..20_000).map(|key| format!("once-{key}"))).unwrap();
    let (_server, client, kinds) = with_every_kind(Settings::default().memory(8 << 10)).await;
    for kind in kinds {
        client.insert(kind, &zipf(1, 100_000, 20_000, 1.0)).await.unwrap();
        let found = client.insert_and_query(kind, &once).await.unwrap().estimates;
        assert!(
            found.iter().filter(|found| found.upper.unwrap_or(found.estimate) != 1).count() > once.len() / 3,
            "{kind} is not crowded"
        );
        let sound = found.iter().filter(|found| found.lower.is_none_or(|lower| lower <= 1)).count();
        assert!(sound as f64 >= CONFIDENCE * once.len() as f64, "{kind}: {sound}");
    }
}
