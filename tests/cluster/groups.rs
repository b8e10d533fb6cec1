//! Groups, series and trends, through any server of a cluster.

use oftener::sketch::{GroupChoice, Period, TopQuery, Trend};
use tokio::task::block_in_place;

use super::events::{Event, batch, period};
use super::nats::Nats;
use super::server::export;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn replicas_agree_and_another_shard_gives_the_same_answers() {
    let nats = Nats::start_with(1, "", "");
    let mut servers = block_in_place(|| nats.members([0, 0, 1], &[]));
    let (all, minute, mut new) = (clients(&servers).await, Duration::from_secs(60), on(0));
    new.settings =
        Settings::default().groups(4).top_k(2).window(4 * minute).panes(4).rollup(5 * minute, 30 * minute);
    all[2].create("s", new).await.unwrap();
    for (minute, client) in (0..20).zip(all.iter().cycle()) {
        let event = |number: u64| Event {
            group: Some(format!("group-{}", number % 30 / 2 * (number % 2)).into()),
            key: format!("key-{}", number % 7 + minute / 19).into(),
            weight: 1,
            second: Some(60 * minute),
        };
        client.insert("s", &batch(&Vec::from_iter((0..700).map(event)))).await.unwrap();
    }
    all[2].forget("s", &Batch::new().in_group("group-1").unwrap()).await.unwrap();
    block_in_place(|| servers[1].restart());
    assert!(export(&all[0], "s").await == export(&all[1], "s").await);

    let (keys, mut rising) =
        (Batch::from_keys(["key-7"]).unwrap().in_group("group-0").unwrap(), TopQuery::default());
    (rising.trend, rising.period) = (Some(Trend::Rising), period(19 * 60, 20 * 60));
    for client in &all {
        let series = client.series("s", &keys, period(0, 20 * 60), Some(10 * minute)).await.unwrap();
        assert_eq!(Vec::from_iter(series.of_key(0).map(|(_, count)| count.estimate)), [0, 53]);
        let top = client.top_of_groups("s", GroupChoice::One("group-0".into()), rising).await.unwrap();
        assert_eq!((&top.keys[0].key[..], top.keys[0].change.unwrap().change), (&b"key-7"[..], 53));
        assert_eq!(
            client.groups("s", 1, period(0, 20 * 60)).await.unwrap().groups,
            [(b"group-0".into(), 20 * 374)]
        );
        assert!(client.query_with_interval("s", &keys, Period::default()).await.unwrap().1.is_some());
    }
}
