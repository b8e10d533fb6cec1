//! What the server really asks of the kernel, seen through strace. Run it with `cargo test --test syscalls`.

#[path = "support/oracle.rs"]
mod oracle;
#[path = "support/server.rs"]
mod server;
#[path = "support/stream.rs"]
mod stream;

use std::process::Command;

use oftener::sketch::{Batch, Kind, Settings};
use server::{Server, files, image, wait_until};

/// One system call, with the lines on which it began and returned.
struct Call {
    text: String,
    began: usize,
    ended: usize,
}

impl Call {
    fn is(&self, names: &[&str], subject: &str) -> bool {
        names.iter().any(|name| self.text.starts_with(name)) && self.text.contains(subject)
    }
}

const SYNCS: &[&str] = &["fsync(", "fdatasync("];

fn parse(trace: &str) -> Vec<Call> {
    let (mut calls, mut unfinished) = (Vec::new(), std::collections::HashMap::new());
    for (number, line) in trace.lines().enumerate() {
        let (thread, text) = line.split_once(' ').unwrap();
        if let Some(index) = unfinished.remove(thread) {
            let call: &mut Call = &mut calls[index];
            call.ended = number;
            continue;
        }
        if text.ends_with("<unfinished ...>") {
            unfinished.insert(thread, calls.len());
        }
        calls.push(Call { text: text.trim_start().into(), began: number, ended: number });
    }
    calls
}

#[tokio::test]
async fn fsync_comes_before_each_reply_and_before_the_log_is_trimmed() {
    let mut server = Server::start();
    let [trace, notes] = ["trace", "strace.log"].map(|name| server.home.path().join(name));
    let mut strace = Command::new("strace")
        .args([
            "-f",
            "-yy",
            "-s",
            "400",
            "-e",
            "trace=pwrite64,write,writev,sendto,fsync,fdatasync,/rename,/unlink",
            "-o",
        ])
        .arg(&trace)
        .args(["-p", &server.pid().as_raw_nonzero().to_string()])
        .stderr(std::fs::File::create(&notes).unwrap())
        .spawn()
        .expect("strace must be installed");
    wait_until("strace is attached", || std::fs::read_to_string(&notes).unwrap().contains("attached"));

    let client = server.client().await;
    for &kind in Kind::ALL {
        oracle::create(&client, kind.name(), kind, Settings::default()).await;
        client
            .insert_and_query(kind.name(), &Batch::from_weighted([(format!("key-for-{kind}"), 49)]).unwrap())
            .await
            .unwrap();
    }
    client.create("large", Settings::default().memory(4 << 20)).await.unwrap();
    drop(client);
    assert!(tokio::task::spawn_blocking(move || (server.stop(), server)).await.is_ok_and(
        |(status, server)| {
            strace.wait().unwrap();
            check(&parse(&std::fs::read_to_string(&trace).unwrap()), &server);
            status.success()
        }
    ));
}

fn check(calls: &[Call], server: &Server) {
    let first = |after: usize, names: &[&str], subject: &str| {
        calls
            .iter()
            .find(|call| call.began >= after && call.is(names, subject))
            .unwrap_or_else(|| panic!("no {names:?} of {subject}"))
    };
    // A count of 49 is the letter b on the wire, as the estimate, followed by a bound or the confidence.
    let replies: Vec<_> = calls
        .iter()
        .filter(|call| {
            call.is(&["write", "sendto("], "<TCP:")
                && [r"\n\1b\22\1b", r"\n\1b\32\1b", r"\n\1b!"].iter().any(|reply| call.text.contains(reply))
        })
        .collect();
    assert_eq!(replies.len(), Kind::ALL.len());
    for (kind, reply) in Kind::ALL.iter().zip(replies) {
        let logged = first(0, &["pwrite64("], &format!("key-for-{kind}"));
        assert!(
            first(logged.ended, SYNCS, ".log>").ended < reply.began,
            "{kind} was acknowledged before fsync"
        );
    }

    let committed = first(0, &["rename"], "manifest-a");
    let snapshots = files(&server.data_dir().join("snapshots"));
    assert!(
        snapshots.iter().any(|(path, _)| path.ends_with("db")) && snapshots.len() > 2,
        "sled and a plain file: {snapshots:?}"
    );
    for path in snapshots.iter().flat_map(|(path, _)| [path.as_path(), path.parent().unwrap()]) {
        let subject = format!("{}>", path.canonicalize().unwrap().display());
        let last_write = calls
            .iter()
            .rfind(|call| call.is(&["pwrite64(", "write("], &subject))
            .map_or(0, |call| call.ended);
        assert!(
            first(last_write, SYNCS, &subject).ended < committed.began,
            "{subject} was not synced before the commit"
        );
    }
    let durable = first(first(committed.ended, &["rename"], "manifest-b").ended, SYNCS, "oftener-data>");
    assert!(
        durable.ended < first(0, &["unlink"], ".log").began,
        "the log was trimmed before the commit was durable"
    );
}

/// Runs the server under strace, which fails one sort of call on one path with EIO.
fn failing(call: &str, path: &std::path::Path, when: &str) -> Vec<String> {
    let (path, inject) = (path.display().to_string(), format!("inject={call}:error=EIO:when={when}"));
    ["strace", "-D", "-f", "-qq", "-o", "trace", "-P", &path, "-e", &inject].map(Into::into).into()
}

/// This covers sled's files, which the simulated disk cannot.
#[test]
fn no_read_error_on_any_file_loses_a_write() {
    let mut server = Server::stopped(&[]);
    // strace compares paths as they are spelt.
    let dir = server.home.path().canonicalize().unwrap().join("oftener-data");
    server.flags = vec!["--data-dir".into(), dir.display().to_string()];
    server.restart();
    for (name, memory) in [("small", "64KiB"), ("large", "3MiB")] {
        server.ok(&format!("create {name} --memory {memory}"), "");
        server.ok(&format!("insert {name}"), "k\n".repeat(5));
    }
    assert!(server.stop().success());
    server.restart();
    ["small", "large"].iter().for_each(|name| drop(server.ok(&format!("insert {name}"), "k\n".repeat(7))));
    server.kill();
    let whole = image(&dir);
    let assert_whole = |server: &mut Server, context: &str| {
        server.wrapper.clear();
        let answers = server.ok("query small k", "") + &server.ok("query large k", "");
        assert_eq!(answers, "k\t12\t12\t12\n".repeat(2), "{context}");
    };

    let mut paths: Vec<_> =
        whole.iter().map(|(path, _)| (path.clone(), ["openat", "statx", "read,pread64"])).collect();
    let shelf = paths.iter().find(|(path, _)| path.ends_with("db")).unwrap().0.parent().unwrap().to_owned();
    let folders = [dir.join(""), dir.join("log"), dir.join("snapshots"), shelf.join("blobs")];
    paths.extend(folders.map(|path| (path, ["openat", "fstat,newfstatat", "getdents64"])));
    let (mut cases, mut refusals) = (0, 0);
    for (path, calls) in paths {
        for (call, when) in calls.into_iter().flat_map(|call| [(call, "1"), (call, "1+")]) {
            let context = format!("{call} of {} at {when}", path.display());
            server.wrapper = failing(call, &path, when);
            match server.try_restart() {
                Ok(()) => assert_whole(&mut server, &context),
                Err(log) => {
                    assert!(log.contains("Input/output error"), "{context}: {log}");
                    assert!(image(&dir) == whole, "{context}: it changed the directory");
                    refusals += 1;
                }
            }
            server.kill();
            cases += usize::from(
                std::fs::read_to_string(server.home.path().join("trace")).unwrap().contains("INJECTED"),
            );

            server.wrapper = failing(call, &path, when);
            let salvage = server.command(["admin", "salvage", "--data-dir"]).arg(&dir).output().unwrap();
            assert!(salvage.stdout.is_empty(), "{context}: {salvage:?}");
            server.wrapper.clear();
            server.restart();
            assert_whole(&mut server, &context);
            server.kill();

            std::fs::remove_dir_all(&dir).unwrap();
            std::fs::create_dir_all(shelf.join("blobs")).unwrap();
            for (path, bytes) in &whole {
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, bytes).unwrap();
            }
        }
    }
    println!("{cases} read faults struck a start, and {refusals} stopped it");
    assert!(refusals >= 30 && cases > refusals);
}
