//! What any release has left in JetStream, and in a replica's directory, still gives the answers that it gave then.

use super::nats::Nats;
use super::server::wait_until;
use super::stored::{answers, check, fill, pack, releases, unpack, write_answers};
use super::*;

#[test]
#[ignore = "it writes the files of a new release"]
fn store_this_release() {
    let mut nats = Nats::start_with(1, "", "");
    let mut server = nats.member(0, &[]).with_redis();
    server.flags.extend(["--checkpoint-after".into(), "64KiB".into()]);
    server.restart();
    let found = fill(&mut server, |server| {
        // Until only a shared snapshot has the first writes.
        server.ok("create filler --memory 2KiB", "");
        wait_until("the log is trimmed", || {
            server.ok("insert filler", format!("{}\n", "x".repeat(50_000)).repeat(20));
            nats.stream(LOG)["state"]["first_seq"].as_u64().is_some_and(|first| first > 1)
        });
        assert!(server.stop().success());
        server.flags.truncate(server.flags.len() - 2);
        server.restart();
        server.ok("insert filler", "too short to be packed\n");
    });
    write_answers(&found, "cluster/answers.json");
    server.kill();
    nats.kill(0);
    pack(&server.data_dir(), "cluster/replica.tar.zst");
    pack(&nats.home.path().join("n0"), "cluster/jetstream.tar.zst");
}

/// A NATS server with what this release left in JetStream.
pub fn nats_of(release: &std::path::Path) -> Nats {
    let mut nats = Nats::start_with(1, "", "");
    nats.kill(0);
    std::fs::remove_dir_all(nats.home.path().join("n0")).unwrap();
    unpack(&release.join("cluster/jetstream.tar.zst"), &nats.home.path().join("n0"));
    nats.restart(0);
    nats.wait_until_whole();
    nats
}

#[test]
fn a_replica_catches_up_from_its_own_directory_or_from_none() {
    for release in releases() {
        let nats = nats_of(&release);
        let mut servers = [0, 0].map(|shard| nats.member(shard, &[]));
        unpack(&release.join("cluster/replica.tar.zst"), &servers[0].data_dir());
        for (server, is_new) in servers.iter_mut().zip([false, true]) {
            server.restart();
            assert_eq!(server.log().contains("loaded the shared snapshot"), is_new);
            check(server, answers(&release.join("cluster/answers.json")));
        }
    }
}
