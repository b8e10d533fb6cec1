//! Redis's protocol with bad input, clients that stall, and kills.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::server::scale;

fn pools_are_empty(server: &Server) -> bool {
    ["requests", "queued", "replies"]
        .iter()
        .all(|pool| server.metric(&format!("pool_used_bytes{{pool=\"{pool}\"}}")) == Some(0))
}

#[test]
fn malformed_oversized_and_endless_input_gets_an_error_after_the_replies_before_it() {
    let (server, mut redis) = start(&[]);
    let endless_array =
        [b"*200000\r\n".to_vec(), [b"$60000\r\n", &[b'x'; 60_000][..], b"\r\n"].concat().repeat(600)]
            .concat();
    let endless_transaction =
        [b"MULTI\r\n".to_vec(), encode([&b"ECHO"[..], &[b'x'; 60_000]]).repeat(600)].concat();
    let faults: [(&[u8], _); 6] = [
        (b"*1\r\n$9999999999\r\n", "invalid bulk length"),
        (b"*9999999999\r\n", "invalid multibulk length"),
        (b"*1\r\n+PING\r\n", "expected '$', got '+'"),
        (&[b'a'; 1 << 20], "too big inline request"),
        (&endless_array, "a command may have up to 33554432 bytes"),
        (&endless_transaction, "the commands after MULTI may take up to"),
    ];
    for (input, phrase) in faults {
        let mut bad = connect(&server);
        // The server may rightly stop reading.
        let _ = bad.send(&[b"PING\r\n", input].concat());
        assert_eq!(bad.receive().unwrap().to_string(), "+PONG");
        let error = std::iter::repeat_with(|| bad.receive().unwrap().to_string())
            .find(|reply| reply.starts_with('-'));
        assert!(error.as_ref().unwrap().contains(phrase), "{error:?}");
        assert!(bad.is_closed());
    }
    redis.check("CMS.INITBYDIM a 100 4 => +OK");
    let mut browser = connect(&server);
    browser.send(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nFLUSHALL\r\n").unwrap();
    assert!(browser.is_closed());

    let too_many = redis.call(with_items("CMS.QUERY a", std::iter::repeat_n(&b"x"[..], 100_001))).to_string();
    assert!(too_many.starts_with("-ERR a command may have up to 100000 items"), "{too_many}");
    let too_long = redis.call([&b"CMS.INCRBY"[..], b"a", b"x", b"1", &[b'y'; 70_000], b"1"]).to_string();
    assert!(too_long.starts_with('-') && too_long.contains("70000"), "{too_long}");
    assert!(!redis.call(["a\r\n+OK\x1b[2J"]).to_string().contains(char::is_control));
    redis.check("CMS.QUERY a x => [0]");
    wait_until("all room is given back", || pools_are_empty(&server));
}

#[test]
fn every_random_command_gets_exactly_one_reply() {
    let (mut server, mut redis) = start(&["--max-memory", "32MiB"]);
    let mut names = redis.call(["COMMAND", "LIST"]).strings();
    names.retain(|name| ![&b"quit"[..], b"multi"].contains(&&name[..]));
    let words = "a b c a b c 0 1 1 2 3 -1 100 0.5 1e-300 nan 4294967295 9223372036854775807 -9223372036854775808  * [ \
        WEIGHTS WITHCOUNT CELL_SIZE ITEMS SPAN WINDOW PANES TTL MEMORY TOPK KIND K cms wcss meta lcms 1h 0s 500y USAGE \
        MATCH COUNT TYPE REPLACE ABSTTL NX GT LT INFO SETNAME AUTH é";
    let (words, mut rng) = (words.split(' ').collect::<Vec<_>>(), StdRng::seed_from_u64(1));
    for _ in 0..100 * scale() {
        let mut input = b"CMS.INITBYDIM a 100 4\nTOPK.RESERVE b 3\n".to_vec();
        for _ in 0..200 {
            let mut command = vec![&names.choose(&mut rng).unwrap()[..]];
            for index in 0..rng.random_range(0..7) {
                let choices = if index == 0 && rng.random_bool(0.7) { &words[..3] } else { &words };
                command.push(choices.choose(&mut rng).unwrap().as_bytes());
            }
            input.extend(encode(command));
        }
        redis.send(&input).unwrap();
        (0..202).for_each(|_| drop(redis.receive().unwrap_or_else(|_| panic!("{}", server.log()))));
        redis.check("ECHO end => end");
    }
    assert!(!server.log().contains("panicked"));
    server.restart();
}

#[test]
fn a_client_may_send_a_long_pipeline_before_it_reads_but_one_that_never_reads_or_finishes_is_cut_off() {
    let (server, mut redis) = start(&["--max-memory", "64MiB", "--stall-timeout", "2s"]);
    redis.check("CMS.INITBYDIM a 100 4 => +OK");
    redis.send(&encode(["CMS.INCRBY", "a", "x", "1"]).repeat(500_000)).unwrap();
    (1..=500_000)
        .for_each(|count| assert_eq!(redis.receive().unwrap(), Reply::Array(vec![Reply::Integer(count)])));

    let (mut deaf, mut slow) = (connect(&server), connect(&server));
    slow.send(&[b"*2\r\n$4\r\nECHO\r\n$1000000\r\n", &[b'x'; 100_000][..]].concat()).unwrap();
    let echo = encode([&b"ECHO"[..], &[b'x'; 100_000]]);
    assert!((0..2_000).any(|_| deaf.send(&echo).is_err()), "200 MB of replies were kept");
    assert!(slow.is_closed());
    wait_until("all room is given back", || pools_are_empty(&server));
    // A connection that is merely idle stays.
    redis.check("PING => +PONG");
}

#[test]
fn long_commands_that_are_read_in_bulk_get_running_counts_and_leave_no_room_taken() {
    let (server, mut redis) = start(&["--max-memory", "1GiB"]);
    redis.check("CMS.INITBYDIM a 1000 4 => +OK");
    // A bulk read holds more of these keys than one batch may.
    let words = ["CMS.INCRBY", "a"].into_iter().chain(["x", "1", "y", "2"].repeat(3_500));
    let line = Vec::from_iter(words.clone()).join(" ") + "\n";
    redis.send(&[line.as_bytes().repeat(40), encode(words).repeat(20)].concat()).unwrap();
    for before in (0..60).map(|command| command * 3_500) {
        let counts = Vec::from_iter((before + 1..=before + 3_500).flat_map(|count| [count, 2 * count]));
        assert!(redis.receive().unwrap().integers() == counts, "after {before}");
    }
    wait_until("all room is given back", || pools_are_empty(&server));
}

#[test]
fn kills_under_load_lose_nothing_that_was_acknowledged() {
    let (mut server, mut redis) = start(&["--checkpoint-after", "64KiB"]);
    redis.check(
        "CMS.INITBYDIM s0 1000 4 => +OK
         CMS.INITBYDIM s1 1000 4 => +OK
         OFTENER.CREATE s2 DURABILITY async MEMORY 16KiB => +OK
         OFTENER.CREATE s3 DURABILITY async MEMORY 16KiB => +OK",
    );
    // Each writer counts a key of its own in each sketch, two at a time so that half an insert would show.
    let (mut rng, mut counts) = (StdRng::seed_from_u64(1), [[0; 4]; 6]);
    for _ in 0..8 * scale() {
        let write = |writer: usize, mut redis: Connection, counts: &mut [i64; 4]| -> std::io::Result<()> {
            let key = writer.to_string();
            let round =
                (0..4).flat_map(|sketch| encode(["CMS.INCRBY", &format!("s{sketch}"), &key, "1", &key, "1"]));
            let pipeline = round.collect::<Vec<_>>().repeat(1 + writer);
            loop {
                redis.send(&pipeline)?;
                for sketch in (0..4).cycle().take(4 * (1 + writer)) {
                    let reply = redis.receive()?.integers();
                    assert_eq!(reply, [counts[sketch] + 1, counts[sketch] + 2]);
                    counts[sketch] += 2;
                }
            }
        };
        std::thread::scope(|scope| {
            for (writer, counts) in counts.iter_mut().enumerate() {
                let redis = connect(&server);
                scope.spawn(move || write(writer, redis, counts));
            }
            std::thread::sleep(Duration::from_millis(rng.random_range(50..400)));
            server.kill();
        });
        server.restart();
        let mut redis = connect(&server);
        for (writer, counts) in counts.iter_mut().enumerate() {
            for (sketch, count) in counts.iter_mut().enumerate() {
                let found =
                    redis.call(["CMS.QUERY", &format!("s{sketch}"), &writer.to_string()]).integers()[0];
                assert!(
                    (*count..=*count + 2 * (1 + writer as i64)).contains(&found) && found % 2 == 0,
                    "{found} of {count}"
                );
                *count = found;
            }
        }
    }
    assert!(counts.as_flattened().iter().all(|&count| count > 0));
}
