//! The real binary on a data directory that is incomplete, from a newer version, or in use.

use std::fs::{self, File};
use std::path::PathBuf;

use super::server::{files, image};
use super::*;

/// Stopped, with a count of 5 for `k` in a snapshot of `s`, and 7 more only in the log.
fn with_snapshot_and_log(memory: &str) -> Server {
    let mut server = Server::start();
    server.ok(&format!("create s --memory {memory}"), "");
    server.ok("insert s", "k\n".repeat(5));
    assert!(server.stop().success());
    server.restart();
    server.ok("insert s", "k\n".repeat(7));
    server.kill();
    server
}

fn only_entry(server: &Server, dir: &str) -> PathBuf {
    let entries: Vec<_> = fs::read_dir(server.data_dir().join(dir)).unwrap().map(Result::unwrap).collect();
    assert_eq!(entries.len(), 1, "{entries:?}");
    entries[0].path()
}

#[test]
fn a_snapshot_that_was_away_during_checkpoints_gives_back_every_write() {
    for memory in ["8MiB", "64KiB"] {
        let mut server = with_snapshot_and_log(memory);
        let (snapshot, aside) = (only_entry(&server, "snapshots"), server.home.path().join("aside"));
        fs::rename(&snapshot, &aside).unwrap();
        for other in ["a", "b"] {
            server.restart();
            server.fails("query s k", "", &["DATA_LOSS"]);
            server.ok(&format!("create {other}"), "");
            server.ok(&format!("insert {other}"), "k\n");
            assert!(server.stop().success());
        }
        fs::rename(&aside, &snapshot).unwrap();
        server.ok("admin check", "");
        server.restart();
        assert_eq!(server.ok("query s k", "") + &server.ok("query a k", ""), "k\t12\t12\t12\nk\t1\t1\t1\n");
        // The next checkpoint lets the held log go.
        server.ok("delete b", "");
        assert!(server.stop().success());
        assert_eq!(files(&server.data_dir().join("log")).len(), 1);
    }
}

#[test]
fn a_log_that_is_away_stops_the_start_until_it_is_back() {
    let mut server = with_snapshot_and_log("64KiB");
    let (log, aside) = (only_entry(&server, "log"), server.home.path().join("aside"));
    fs::rename(&log, &aside).unwrap();
    let said = server.try_restart().unwrap_err();
    assert!(said.contains(".log is missing") && said.contains("admin salvage"), "{said}");
    fs::rename(&aside, &log).unwrap();
    server.restart();
    assert_eq!(server.ok("query s k", ""), "k\t12\t12\t12\n");
}

#[test]
fn a_record_of_a_newer_version_stops_the_start_and_changes_nothing() {
    let mut server = with_snapshot_and_log("64KiB");
    let manifest = fs::read(server.data_dir().join("manifest-a")).unwrap();
    // The frame's length, the mark, and the keys and lengths of the envelope and the serial come before the salt.
    let salt = u64::from_le_bytes(manifest[12..20].try_into().unwrap());
    let path = only_entry(&server, "log");
    let (whole, mut log) = (fs::read(&path).unwrap(), fs::read(&path).unwrap());
    // The first record's first byte is changed, and both its checksums are made right again.
    let payload_start = 38 + "default/s".len();
    let payload_len = u32::from_le_bytes(log[24..28].try_into().unwrap()) as usize;
    log[payload_start] = 99;
    let checksum = crc32fast::hash(&log[payload_start..][..payload_len]);
    log[28..32].copy_from_slice(&checksum.to_le_bytes());
    let mut hasher = crc32fast::Hasher::new_with_initial((salt >> 32) as u32);
    hasher.update(&log[..payload_start - 4]);
    log[payload_start - 4..payload_start].copy_from_slice(&hasher.finalize().to_le_bytes());
    fs::write(&path, log).unwrap();

    let before = image(&server.data_dir());
    assert!(server.try_restart().unwrap_err().contains("newer oftener"));
    for line in ["admin check", "admin salvage"] {
        server.fails(line, "", &["newer oftener"]);
    }
    assert!(image(&server.data_dir()) == before);
    fs::write(&path, whole).unwrap();
    server.restart();
    assert_eq!(server.ok("query s k", ""), "k\t12\t12\t12\n");
}

/// A process on another host of NFS shares only the file's lock, and release 0.1.0 takes only the directory's.
#[test]
fn the_lock_on_either_the_directory_or_its_file_keeps_a_second_process_out() {
    let mut server = Server::start();
    let paths = [server.data_dir(), server.data_dir().join("LOCK")];
    for path in &paths {
        assert!(File::open(path).unwrap().try_lock().is_err(), "{path:?}");
    }
    server.kill();
    for path in &paths {
        let held = File::open(path).unwrap();
        held.lock().unwrap();
        assert!(server.try_restart().unwrap_err().contains("in use by another oftener process"));
        for line in ["admin check", "admin salvage"] {
            server.fails(line, "", &["in use by another oftener process"]);
        }
        held.unlock().unwrap();
    }

    fs::remove_file(&paths[1]).unwrap();
    let before = image(&server.data_dir());
    server.ok("admin check", "");
    server.fails("admin restore - --data-dir new", "no backup", &["does not begin as a backup"]);
    assert!(image(&server.data_dir()) == before && files(&server.home.path().join("new")).is_empty());
}
