//! Redis's commands, sent to any server of a cluster.

use tokio::task::block_in_place;

use super::nats::Nats;
use super::resp::Connection;
use super::*;

fn member(nats: &Nats, shard: u32) -> (Server, Connection) {
    let mut server = nats.member(shard, &["--max-memory", "64MiB", "--redis-kind", "cms"]).with_redis();
    server.restart();
    let connection = Connection::open(&server.redis_address).unwrap();
    (server, connection)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_command_reaches_its_shard_and_all_replicas_agree() {
    let nats = Nats::start_with(1, "", "");
    let [(server, mut first), (_replica, mut second), (_other, mut third)] =
        block_in_place(|| [0, 0, 1].map(|shard| member(&nats, shard)));
    let long = "{é}/".repeat(100);
    let keys = ["a", "b@", "c", &long];
    for key in keys {
        first.check(&format!("CMS.INITBYDIM {key} 1000 4 => +OK\nTOPK.RESERVE t{key} 2 => +OK"));
    }
    let listing = server.client().await.list().await.unwrap();
    assert_eq!([0, 1].map(|shard| listing.sketches.iter().any(|info| info.shard == Some(shard))), [true; 2]);
    for key in keys {
        first.check(&format!(
            "CMS.INCRBY {key} x 2 x 3 y -1 => [2 5 -1]
             TOPK.ADD t{key} p q q r => [nil nil nil p]
             TOPK.ADD {key} p => -WRONGTYPE...
             EXPIREAT {key} 4000000000 NX => 1"
        ));
        third.check(&format!(
            "CMS.INCRBY {key} x 1 => [6]
             TOPK.INCRBY t{key} s 5 => [r]
             CMS.QUERY t{key} p => -WRONGTYPE...
             CMS.INITBYDIM {key} 1 1 => -CMS: key already exists
             EXPIREAT {key} 5000000000 LT => 0"
        ));
        let dump = second.call(["DUMP", &format!("t{key}")]).strings().remove(0);
        let copy = format!("copy{key}");
        assert_eq!(
            third.call([b"RESTORE", copy.as_bytes(), b"4000000000000", &dump, b"ABSTTL"]).to_string(),
            "+OK"
        );
        for redis in [&mut first, &mut second, &mut third] {
            redis.check(&format!(
                "CMS.INFO {key} => [+width 1000 +depth 4 +count 5]
                 TOPK.LIST t{key} WITHCOUNT => [s 5 q 2]
                 TOPK.QUERY copy{key} r s => [0 1]
                 EXPIRETIME {key} => 4000000000
                 EXPIRETIME copy{key} => 4000000000"
            ));
        }
    }
    // Each has 6, and gets twice its own and what the one before it has by then.
    for (index, count) in [18, 30, 42, 54].into_iter().enumerate() {
        let (key, source) = (keys[index], keys[(index + 3) % 4]);
        third.check(&format!("CMS.MERGE {key} 2 {source} {key} WEIGHTS 1 2 => +OK"));
        second.check(&format!("CMS.QUERY {key} x => [{count}]\nEXPIRETIME {key} => 4000000000"));
    }
    first.check("CMS.MERGE a 1 c => +OK\nCMS.MERGE missing 1 a => -CMS: key does not exist");
    let (_fresh, mut fourth) = block_in_place(|| member(&nats, 0));
    assert_eq!(fourth.call(["SCAN", "0", "MATCH", "{*"]).strings(), [b"0", long.as_bytes()]);
    fourth.check("CMS.QUERY a x => [42]\nDBSIZE => 12\nDEL a b@ missing => 2\nFLUSHALL => +OK");
    third.check("KEYS * => []");
}

#[test]
fn inserts_on_one_replica_survive_merges_into_their_sketch_on_another() {
    let nats = Nats::start_with(1, "", "");
    let [(_first, mut inserting), (_second, mut merging)] = [0, 0].map(|shard| member(&nats, shard));
    inserting
        .check("CMS.INITBYDIM a 1000 4 => +OK\nCMS.INITBYDIM b 1000 4 => +OK\nCMS.INCRBY b x 1000 => [1000]");
    std::thread::scope(|scope| {
        scope.spawn(|| (0..30).for_each(|_| merging.check("CMS.MERGE a 2 a b => +OK")));
        (0..100).for_each(|_| inserting.check("CMS.INCRBY a x 1 => [..."));
    });
    [inserting, merging].iter_mut().for_each(|redis| redis.check("CMS.QUERY a x => [30100]"));
}
