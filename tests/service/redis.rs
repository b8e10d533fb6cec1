//! Redis's commands. `tests/users/test_redis.py` compares them with the real module's, and runs real clients.

mod hardship;

use std::collections::{BTreeMap, BTreeSet};

use oftener::client::{Durability, Quota, Quotas, Role};

use super::resp::{Connection, Reply, encode};
use super::server::{ADMIN_TOKEN, export, wait_until};
use super::stream::{exact, recall, split, zipf};
use super::*;

fn connect(server: &Server) -> Connection {
    Connection::open(&server.redis_address).unwrap()
}

fn start(flags: &[&str]) -> (Server, Connection) {
    let mut server = Server::stopped(flags).with_redis();
    server.restart();
    let connection = connect(&server);
    (server, connection)
}

fn with_items<'a>(head: &'a str, items: impl Iterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
    head.split(' ').map(str::as_bytes).chain(items).collect()
}

#[test]
fn a_pipeline_is_answered_in_order_and_one_bad_command_spoils_no_other() {
    start(&[]).1.check(
        "CMS.INITBYDIM a 2000 5 => +OK
         CMS.INITBYPROB b 0.001 0.01 => +OK
         TOPK.RESERVE t 2 => +OK
         CMS.INCRBY a x 2 y 1 x 3 => [2 1 5]
         CMS.INCRBY b x 7 => [7]
         CMS.INCRBY a x 1 y one => -CMS: Cannot parse number
         TOPK.ADD t p q q r => [nil nil nil p]
         CMS.INCRBY a x 1 y -1 => -CMS: Number cannot be negative in a sketch of this kind; negative increments need...
         CMS.INCRBY a x 10 => [15]
         CMS.INCRBY missing x 1 => -CMS: key does not exist
         CMS.QUERY a x y z => [15 1 0]
         CMS.INCRBY a x 1 y 9223372036854775807 => -CMS: INCRBY overflow
         cms.query a x => [15]
         CMS.INCRBY t x 1 => -WRONGTYPE...
         TOPK.ADD a x => -WRONGTYPE...
         TOPK.INCRBY t a -1 b 1 => -TopK: increment must be...
         TOPK.LIST t WITHCOUNT => [q 2 r 1]
         TOPK.QUERY t p q => [0 1]
         TOPK.COUNT t p => [1]
         CMS.INFO b => [+width 2000 +depth 7 +count 7]
         TOPK.INFO t => [+k 2 +width 8 +depth 7 +decay 0.90000000000000002]
         GET a => -ERR unknown command 'GET', with args beginning with: 'a'...
         HELLO 3 => [server redis version 7.2.0 proto 3...
         TOPK.QUERY t p q => [#f #t]",
    );
}

#[tokio::test]
async fn a_shape_gets_the_bytes_that_redis_would_take_and_is_reported_as_it_was_asked_for() {
    let (mut server, mut redis) = start(&["--redis-durability", "async", "--max-memory", "16MiB"]);
    redis.check(
        "CMS.INITBYDIM usual 16384 4 => +OK
         CMS.INITBYDIM narrow 16384 4 CELL_SIZE 1 => +OK
         CMS.INITBYDIM tiny 2 2 => +OK
         CMS.INITBYDIM odd 2 2 CELL_SIZE 3 => -CMS: invalid cell size...
         CMS.INITBYDIM large 4000000 4 => -OOM...
         CMS.INITBYDIM huge 9223372036854775807 9223372036854775807 => -CMS:...
         TOPK.RESERVE long 4294967295 4294967295 4294967295 1 => -TopK:...",
    );
    server.stop();
    server.restart();
    connect(&server).check(
        "CMS.INFO tiny => [+width 2 +depth 2 +count 0]
         CMS.INFO narrow => [+width 16384 +depth 4 +count 0 +cell_size 1]
         DBSIZE => 3",
    );
    for (name, bytes) in [("usual", 256 << 10), ("narrow", 64 << 10), ("tiny", 4 << 10)] {
        let info = server.client().await.describe(name).await.unwrap();
        assert_eq!((info.spec.kind(), info.durability), (Kind::Compact, Durability::Async));
        assert!((bytes - 64..=bytes).contains(&info.spec.memory_bytes()), "{name}");
        assert_eq!(
            connect(&server).say(&format!("MEMORY USAGE {name}")),
            info.spec.memory_bytes().to_string()
        );
    }
}

#[test]
fn counts_are_never_too_low_and_the_evictions_tell_the_top_list() {
    let (mut server, mut redis) = start(&[]);
    redis.check("CMS.INITBYDIM c 1000 4 => +OK\nTOPK.RESERVE t 20 => +OK");
    let batches = split(&zipf(1, 60_000, 5_000, 1.1), 500);
    let (mut so_far, mut evicted) = (BTreeMap::new(), BTreeSet::new());
    for batch in &batches {
        let keys = || batch.iter().map(|(key, _)| key);
        let counts = redis.call(with_items("CMS.INCRBY c", keys().flat_map(|key| [key, b"1"]))).integers();
        assert_eq!(counts.len(), batch.len());
        for (key, count) in keys().zip(counts) {
            assert!(count >= *so_far.entry(key).and_modify(|count| *count += 1).or_insert(1));
        }
        let before = redis.call(["TOPK.LIST", "t"]).strings();
        evicted.clear();
        evicted.extend(redis.call(with_items("TOPK.ADD t", keys())).strings());
        let after = redis.call(["TOPK.LIST", "t"]).strings();
        assert!(before.iter().all(|key| after.contains(key) || evicted.contains(key)));
    }
    let (listed, truth) = (redis.call(["TOPK.LIST", "t", "WITHCOUNT"]), exact(&batches));
    assert_eq!(recall(&truth, 20, listed.clone().strings().iter().map(Vec::as_slice)), 20);
    // Once from the log, and once from a snapshot.
    for _ in 0..2 {
        server.restart();
        assert_eq!(connect(&server).call(["TOPK.LIST", "t", "WITHCOUNT"]), listed);
        server.stop();
    }
}

#[test]
fn a_merge_overwrites_its_destination_which_may_be_a_source() {
    let (mut server, mut redis) = start(&["--redis-kind", "cms"]);
    redis.check(
        "CMS.INITBYDIM a 1000 4 => +OK
         CMS.INITBYDIM b 1000 4 => +OK
         CMS.INITBYDIM other 999 4 => +OK
         CMS.INCRBY a x 5 y 2 y -1 => [5 2 1]
         CMS.INCRBY b x 1 z 4 => [1 4]
         CMS.MERGE a 3 a b a WEIGHTS 2 -1 1 => +OK
         CMS.QUERY a x y => [14 3]
         CMS.MERGE a 2 b other => -CMS: width/depth is not equal
         CMS.MERGE a 2 b a WEIGHTS 1 9223372036854775807 => -CMS: MERGE overflow
         CMS.MERGE missing 1 a => -CMS: key does not exist
         CMS.INFO a => [+width 1000 +depth 4 +count 13]
         CMS.MERGE a 1 b => +OK
         CMS.QUERY a x y z => [1 0 4]",
    );
    server.fails("merge a a b", "", &["--replace"]);
    server.ok("merge a a b --weights 3,1 --replace", "");
    server.ok("merge new b --replace", "");
    server.restart();
    connect(&server).check("CMS.QUERY a x y z => [4 0 16]\nCMS.INFO new => [+width 1000 +depth 4 +count 5]");
    start(&[]).1.check(
        "CMS.INITBYDIM a 1000 4 => +OK
         CMS.MERGE a 1 a WEIGHTS -1 => -CMS: weights cannot be negative for sketches of this kind; they need the kind cms...",
    );
}

#[test]
fn inserts_that_race_with_a_merge_into_their_sketch_are_all_kept() {
    let (server, mut redis) = start(&[]);
    redis
        .check("CMS.INITBYDIM a 1000 4 => +OK\nCMS.INITBYDIM b 1000 4 => +OK\nCMS.INCRBY b x 1000 => [1000]");
    let mut other = connect(&server);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..50).for_each(|_| other.check("CMS.MERGE a 2 a b => +OK")));
        (0..200).for_each(|_| redis.check("CMS.INCRBY a x 1 => [..."));
    });
    redis.check("CMS.QUERY a x => [50200]");
}

#[tokio::test]
async fn any_key_names_a_sketch_that_the_other_ways_in_reach_too() {
    let (mut server, mut redis) = start(&[]);
    let longest: Vec<u8> = (0..=255).cycle().take(512).collect();
    let keys: [&[u8]; 7] =
        [b"plain:a.b-c_d", b"{user 1}/a@b", b"100%", b"", b"..", "é\r\n".as_bytes(), &longest];
    for (count, key) in (1..).zip(keys) {
        assert_eq!(redis.call([b"CMS.INITBYDIM", key, b"100", b"4"]).to_string(), "+OK");
        redis.call([b"CMS.INCRBY", key, b"x", count.to_string().as_bytes()]);
    }
    let refusal = redis.call([&b"CMS.INITBYDIM"[..], &[b'k'; 513], b"100", b"4"]).to_string();
    assert_eq!(refusal, "-ERR a key may have up to 512 bytes, not 513");
    for _ in 0..2 {
        server.restart();
        let (client, listed) = (server.client().await, connect(&server).call(["KEYS", "*"]).strings());
        assert_eq!(BTreeSet::from_iter(listed), keys.map(Vec::from).into());
        let mut counts = BTreeSet::new();
        for info in client.list().await.unwrap().sketches {
            counts.insert(estimates(&client, &info.name, ["x"]).await[0]);
        }
        assert_eq!(counts, (1..=7).collect());
        assert_eq!(estimates(&client, "plain:a.b-c_d", ["x"]).await, [1]);
        assert!(server.ok("query %7Buser%201%7D%2Fa%40b x", "").starts_with("x\t2"));
        server.fails("query a@b x", "", &["a%40b"]);
        server.stop();
    }
}

#[tokio::test]
async fn sketches_of_every_kind_serve_the_cms_commands_and_our_own() {
    let (server, mut redis) = start(&[]);
    let client = server.client().await;
    for &kind in Kind::ALL {
        create(&client, "s", kind, Settings::default()).await;
        client.insert("s", &Batch::from_keys(["x", "x"]).unwrap()).await.unwrap();
        let counted = redis.call(["CMS.INCRBY", "s", "x", "1"]).integers();
        let expected = client.query("s", &weighted([("x", 1)])).await.unwrap()[0];
        assert_eq!(counted, [expected.estimate], "{kind:?}");
        assert_eq!(redis.call(["CMS.QUERY", "s", "x"]).integers(), counted);
        let bounded = [Some(expected.estimate), expected.lower, expected.upper];
        assert_eq!(
            redis.call(["OFTENER.QUERY", "s", "ITEMS", "x"]).integers(),
            Vec::from_iter(bounded.into_iter().flatten())
        );
        redis.check("TYPE s => +CMSk-TYPE\nDEL s => 1");
    }
    redis.check(
        "OFTENER.CREATE w WINDOW 1h PANES 6 MEMORY 256KiB TOPK 5 TTL 1d => +OK
         OFTENER.CREATE v WINDOW soon => -ERR WINDOW is not valid...
         OFTENER.CREATE v COLOUR red => -ERR unknown option 'COLOUR'...
         CMS.INCRBY w a 3 ITEMS 1 => [3 1]
         OFTENER.QUERY w SPAN 10m ITEMS a ITEMS => [[3 3 3] [1 1 1]]
         OFTENER.QUERY w SPAN 2h ITEMS a => -ERR...
         OFTENER.TOP w K 1 => [+keys [[a 3 3 3]] +cutoff...
         OFTENER.INFO w => [+name w +kind compact...
         TTL w => 86400",
    );
}

#[test]
fn keys_expire_persist_and_are_dumped_and_restored() {
    let (mut server, mut redis) = start(&[]);
    redis.check(
        "TOPK.RESERVE a 3 => +OK
         TOPK.ADD a x y x => [nil nil nil]
         EXPIRE a 100 XX => 0
         EXPIREAT a 4000000000 NX => 1
         EXPIREAT a 3000000000 GT => 0
         CMS.INITBYDIM large 1000000 4 => +OK
         CMS.INCRBY large x 9 => [9]
         DUMP missing => nil",
    );
    let [top, large] = ["a", "large"].map(|key| redis.call(["DUMP", key]).strings().remove(0));
    let mut restore = |key: &str, ttl: &str, dump: &[u8], options: &[&str]| {
        let words = [b"RESTORE", key.as_bytes(), ttl.as_bytes(), dump];
        redis.call(words.into_iter().chain(options.iter().map(|word| word.as_bytes()))).to_string()
    };
    assert_eq!([restore("b", "0", &top, &[]), restore("copy", "0", &large, &[])], ["+OK", "+OK"]);
    assert!(restore("large", "0", &top, &[]).starts_with("-BUSYKEY"));
    assert!(restore("large", "0", &top[..top.len() - 1], &["REPLACE"]).starts_with("-ERR DUMP payload"));
    assert_eq!(restore("copy", "4500000000000", &large, &["REPLACE", "ABSTTL"]), "+OK");
    server.restart();
    let mut redis = connect(&server);
    redis.check(
        "EXPIRETIME a => 4000000000
         PEXPIRETIME copy => 4500000000000
         TTL b => -1
         TOPK.LIST b WITHCOUNT => [x 2 y 1]
         CMS.QUERY large x => [9]
         CMS.QUERY copy x => [9]
         PERSIST a => 1
         PERSIST a => 0
         EXPIRE copy -1 => 1
         EXISTS a a copy => 2
         PEXPIRE b 30 => 1",
    );
    wait_until("it has expired", || redis.say("TYPE b") == "+none");
    redis.check("TTL b => -2\nCMS.INITBYDIM b 10 4 => +OK\nTTL b => -1");
    let exported =
        tokio::runtime::Runtime::new().unwrap().block_on(async { export(&server.client().await, "a").await });
    assert_eq!(exported, top);
}

#[test]
fn a_scan_gives_each_key_that_stays_once_while_others_come_and_go() {
    let (_server, mut redis) = start(&[]);
    let keys: BTreeSet<_> = (0..2_500).map(|number| format!("k{number}").into_bytes()).collect();
    redis.check(
        &(0..keys.len()).map(|number| format!("CMS.INITBYDIM k{number} 2 2 => +OK\n")).collect::<String>(),
    );
    let (mut cursor, mut found, mut steps) = (b"0".to_vec(), Vec::new(), 0);
    while steps == 0 || cursor != b"0" {
        let mut strings = redis.call([&b"SCAN"[..], &cursor, b"MATCH", b"k*"]).strings();
        cursor = strings.remove(0);
        found.extend(strings);
        redis.check(&format!("TOPK.RESERVE t{steps} 1 => +OK\nUNLINK t{} => ...", steps - 1));
        steps += 1;
    }
    assert!(steps > 1 && found.len() == keys.len() && BTreeSet::from_iter(found) == keys);
    assert_eq!(redis.say("SCAN 0 TYPE topk-type"), format!("[0 [t{}]]", steps - 1));
    redis.check("DBSIZE => 2501\nFLUSHDB => +OK\nKEYS * => []");
}

#[test]
fn a_transaction_runs_nothing_until_exec_and_nothing_at_all_if_it_is_spoilt_or_left() {
    let (server, mut redis) = start(&[]);
    redis.check("CMS.INITBYDIM a 100 4 => +OK\nMULTI => +OK\nCMS.INCRBY a x 1 => +QUEUED");
    let mut other = connect(&server);
    other.check("CMS.QUERY a x => [0]\nMULTI => +OK\nCMS.INCRBY a x 100 => +QUEUED");
    drop(other);
    redis.check(
        "CMS.INCRBY missing x 1 => +QUEUED
         MULTI => -ERR MULTI calls can not be nested
         CMS.QUERY a x => +QUEUED
         EXEC => [[1] -CMS: key does not exist [1]]
         MULTI => +OK
         CMS.INCRBY a x 1 => +QUEUED
         NONSENSE => -ERR unknown command...
         EXEC => -EXECABORT...
         MULTI => +OK
         DEL a => +QUEUED
         DISCARD => +OK
         EXEC => -ERR EXEC without MULTI
         CMS.QUERY a x => [1]
         QUIT => +OK",
    );
    assert!(redis.is_closed());
}

#[tokio::test]
async fn a_token_selects_its_tenant_whose_role_quotas_and_revocation_apply() {
    let mut server = Server::secured(&[]).with_redis();
    server.restart();
    let admin = server.admin().await;
    admin.create_tenant("shop", Quotas::default().with(Quota::Sketches, 1)).await.unwrap();
    let writer = admin.create_token("shop", Role::Write, "").await.unwrap();
    let (write, read) = (&writer.secret, admin.create_token("shop", Role::Read, "").await.unwrap().secret);
    let mut redis = connect(&server);
    redis.check(&format!(
        "PING => -NOAUTH...
         HELLO 3 => -NOAUTH...
         CMS.QUERY a x => -NOAUTH...
         MULTI => -NOAUTH...
         AUTH wrong => -WRONGPASS...
         AUTH {ADMIN_TOKEN} => +OK
         CMS.INITBYDIM outside 100 4 => +OK
         AUTH other {write} => -WRONGPASS...
         EXISTS outside => 1
         HELLO 2 AUTH default {write} => [server...
         EXISTS outside => 0
         CMS.INITBYDIM a 100 4 => +OK
         CMS.INITBYDIM b 100 4 => -OOM...
         CMS.INCRBY a x 2 => [2]"
    ));
    connect(&server).check(&format!(
        "AUTH shop {read} => +OK
         CMS.QUERY a x => [2]
         CMS.INCRBY a x 1 => -NOPERM...
         FLUSHALL => -NOPERM...
         PERSIST a => -NOPERM...
         AUTH shop {ADMIN_TOKEN} => +OK
         KEYS * => [a]
         FLUSHALL => +OK
         DBSIZE => 0"
    ));
    admin.describe("outside").await.unwrap();
    admin.revoke_token("shop", &writer.info.id).await.unwrap();
    redis.check("CMS.INITBYDIM a 100 4 => -NOAUTH...");
    let metrics = server.http("/metrics");
    assert!(metrics.contains(r#""CMS.INCRBY""#), "{metrics}");
}

#[test]
fn an_open_address_needs_tokens_as_it_does_for_grpc() {
    let log = Server::stopped(&["--redis-listen", "192.0.2.1:6379"]).try_restart().unwrap_err();
    assert!(log.contains("192.0.2.1:6379 is not on loopback, so it needs authentication"), "{log}");
}
