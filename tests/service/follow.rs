//! `insert --follow`, on logs that grow and are rotated.

mod kills;

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::path::PathBuf;
use std::process::Child;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::server::wait_until;
use super::*;

/// Killed when dropped.
struct Follower {
    child: Child,
    notes: PathBuf,
}

impl Follower {
    fn start(server: &Server, arguments: &str) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let notes = server.home.path().join(format!("notes-{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        let mut command = server.command(["insert", "--follow"].into_iter().chain(arguments.split(' ')));
        Self { child: command.stderr(File::create(&notes).unwrap()).spawn().unwrap(), notes }
    }

    fn notes(&self) -> String {
        fs::read_to_string(&self.notes).unwrap()
    }

    /// With SIGTERM. Returns its notes.
    fn stop(mut self) -> String {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        assert!(self.child.wait().unwrap().success(), "{}", self.notes());
        self.notes()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }
}

/// The folder `logs` of a server's home, whose log is `a.log`.
struct Logs(PathBuf);

impl Logs {
    fn new(server: &Server) -> Self {
        let folder = server.home.path().join("logs");
        fs::create_dir(&folder).unwrap();
        Self(folder)
    }

    fn append_to(&self, name: &str, text: impl AsRef<[u8]>) {
        let mut file = OpenOptions::new().append(true).create(true).open(self.0.join(name)).unwrap();
        file.write_all(text.as_ref()).unwrap();
    }

    fn append(&self, text: impl AsRef<[u8]>) {
        self.append_to("a.log", text);
    }

    fn rename(&self, name: &str, new_name: &str) {
        fs::rename(self.0.join(name), self.0.join(new_name)).unwrap();
    }

    fn truncate(&self) {
        File::create(self.0.join("a.log")).unwrap();
    }

    fn copy_and_truncate(&self, copy: &str) {
        fs::copy(self.0.join("a.log"), self.0.join(copy)).unwrap();
        self.truncate();
    }

    fn compress(&self, name: &str, keeps_time: bool) {
        let (plain, packed) = (self.0.join(name), File::create(self.0.join(format!("{name}.gz"))).unwrap());
        let mut encoder = flate2::write::GzEncoder::new(packed, flate2::Compression::fast());
        encoder.write_all(&fs::read(&plain).unwrap()).unwrap();
        let packed = encoder.finish().unwrap();
        if keeps_time {
            packed.set_modified(plain.metadata().unwrap().modified().unwrap()).unwrap();
        }
        fs::remove_file(plain).unwrap();
    }
}

fn counts(server: &Server, sketch: &str) -> BTreeMap<String, i64> {
    let row = |line: &str| {
        let mut cells = line.split('\t');
        (cells.next().unwrap().to_owned(), cells.next().unwrap().parse().unwrap())
    };
    server.ok(&format!("top {sketch}"), "").lines().map(row).collect()
}

/// Waits until the sketch `s` has these counts, given as `a=2 b=1`.
#[track_caller]
fn await_counts(server: &Server, follower: &Follower, expected: &str) {
    let found =
        || Vec::from_iter(counts(server, "s").iter().map(|(key, count)| format!("{key}={count}"))).join(" ");
    let began = Instant::now();
    while found() != expected {
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "{} and not {expected}, after: {}",
            found(),
            follower.notes()
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn await_cursor(server: &Server) {
    wait_until("there is a cursor", || !server.ok("cursors s --json", "").is_empty());
}

fn start() -> (Server, Logs) {
    let server = Server::start();
    server.ok("create s", "");
    let logs = Logs::new(&server);
    (server, logs)
}

#[test]
fn it_waits_for_the_server_the_file_and_the_end_of_a_line_and_sends_the_rest_when_it_is_stopped() {
    let (mut server, logs) = start();
    logs.append_to("a.log.1", "older\n");
    server.kill();
    let follower = Follower::start(&server, "s logs/a.log");
    wait_until("the outage is noted", || follower.notes().contains("waiting for the server"));
    server.restart();
    await_cursor(&server);
    logs.append("a\nha");
    await_counts(&server, &follower, "a=1");
    logs.append("lf\r\nb\nunfinished");
    let notes = follower.stop();
    assert!(notes.contains("does not exist yet") && notes.contains("counted 3 keys"), "{notes}");

    // Another path to the same file leads to the same cursor, as another host name does.
    std::os::unix::fs::symlink("logs/a.log", server.home.path().join("link")).unwrap();
    let follower = Follower::start(&server, "s link --from-end");
    logs.append("\n");
    await_counts(&server, &follower, "a=1 b=1 half=1 unfinished=1");
    assert_eq!(server.ok("cursors s --json", "").lines().count(), 1);
}

#[test]
fn from_the_end_it_still_knows_the_headings_and_the_numbers_of_lines() {
    let fields = "#Fields: key other\nold old\n#Fields: other key\n";
    for (flags, old, row) in [
        ("--column key", "A title\nother;key\nold;old\n", "x;new\n"),
        ("--column 2 --no-header", "old\told\nold\told\nold\told\n", "x\tnew\n"),
        ("--field key", fields, "x new\n"),
        ("--field key", "{\"key\": \"old\"}\n\n\n", "{\"key\": \"new\"}\n"),
    ] {
        let (server, logs) = start();
        logs.append(old);
        let follower = Follower::start(&server, &format!("s logs/a.log --from-end {flags}"));
        await_cursor(&server);
        logs.append(format!("{{\n\"x\n{row}"));
        await_counts(&server, &follower, "new=1");
        assert!(follower.stop().contains("a.log: line 5 was passed over"), "{flags}");
        logs.append(row);
        await_counts(&server, &Follower::start(&server, &format!("s logs/a.log {flags}")), "new=2");
    }
}

#[test]
fn it_takes_each_keys_group_from_a_field() {
    let (server, logs) = start();
    server.ok("create grouped --groups 5", "");
    logs.append("user=ann path=/a\nuser=bob path=/a\npath=/nobody\nuser=ann path=/a\n");
    let follower = Follower::start(
        &server,
        "grouped logs/a.log --format logfmt --field path --group-field user --also s=user",
    );
    wait_until("the lines are counted", || {
        server.ok("top grouped", "") == "ann\t/a\t2\t2\t2\nbob\t/a\t1\t1\t1\n"
    });
    await_counts(&server, &follower, "ann=2 bob=1");
    assert!(follower.stop().contains("line 3"));
}

#[test]
fn rotations_lose_no_late_line_and_split_none() {
    let (server, logs) = start();
    logs.append("a\n");
    let follower = Follower::start(&server, "s logs/a.log");
    await_counts(&server, &follower, "a=1");
    logs.rename("a.log", "any name");
    logs.append("a\n");
    await_counts(&server, &follower, "a=2");
    logs.append_to("any name", "late\nunended");
    await_counts(&server, &follower, "a=2 late=1 unended=1");

    logs.append("b\nha");
    logs.copy_and_truncate("a.log.1");
    logs.append("lf\n");
    await_counts(&server, &follower, "a=2 b=1 half=1 late=1 unended=1");

    // A writer that does not append leaves a hole where the old lines were.
    server.ok("reset s", "");
    logs.copy_and_truncate("a.log.2");
    let log = OpenOptions::new().write(true).open(logs.0.join("a.log")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&log, b"c\n", 9 << 20).unwrap();
    await_counts(&server, &follower, "c=1");
    assert!(!follower.stop().contains("gone for good"));
}

#[test]
fn after_a_restart_it_finds_its_file_and_the_later_ones_or_says_that_they_are_gone() {
    let (server, logs) = start();
    let (start, pause) =
        (|| Follower::start(&server, "s logs/a.log"), || std::thread::sleep(Duration::from_millis(20)));
    logs.append_to("a.log.9", "older\n");
    pause();
    logs.append("a\n");
    await_counts(&server, &start(), "a=1");
    logs.append("b\n");
    logs.rename("a.log", "a.log.3");
    logs.compress("a.log.3", true);
    logs.append_to("b.log.1", "another log\n");
    for (line, name) in [("c\n", "a.log.2"), ("d\n", "a.log.1")] {
        pause();
        logs.append(line);
        logs.copy_and_truncate(name);
    }
    logs.append("e\n");
    let follower = start();
    await_counts(&server, &follower, "a=1 b=1 c=1 d=1 e=1");
    assert!(!follower.stop().contains("gone for good"));

    logs.append("lost\n");
    logs.truncate();
    logs.append("f\nf\nf\nf\n");
    let follower = start();
    await_counts(&server, &follower, "a=1 b=1 c=1 d=1 e=1 f=4");
    assert_eq!(follower.stop().matches("gone for good").count(), 1);
}

#[test]
fn bad_lines_are_passed_over_with_few_notes_and_a_misspelt_field_loses_nothing() {
    let (server, logs) = start();
    let row = |key: &str, weight: i64| format!("key={key} n={weight}\n");
    logs.append(row("a", 1));
    let misspelt = Follower::start(&server, "s logs/a.log --format logfmt --field kye");
    wait_until("the line is noted", || misspelt.notes().contains("is not among"));
    misspelt.stop();

    let follower = Follower::start(&server, "s logs/a.log --format logfmt --field key --weight-field n");
    logs.append(
        [row(&"x".repeat(5 << 20), 1), row(&"x".repeat(70_000), 1), row("b", i64::MAX), row("b", -1)]
            .concat(),
    );
    logs.append(b"key=caf\xe9 n=1\n");
    logs.append("key=\"open\n".repeat(5000) + &row("c", 2));
    await_counts(&server, &follower, "a=1 c=2");
    let notes = follower.stop();
    assert!(notes.contains("bad rows passed over: 5,005") && notes.lines().count() <= 12, "{notes}");
    assert!(notes.contains("line 2 was passed over: it is too long"), "{notes}");
}

#[test]
fn what_cannot_be_followed_is_refused_with_the_reason() {
    let (server, logs) = start();
    logs.append("a,b\n1,2\n");
    logs.append_to("packed", "a\n");
    logs.compress("packed", true);
    logs.append_to("wide", b"\xff\xfea\0\n\0");
    server.ok("insert s logs/a.log --cursor once", "");
    for (arguments, phrase) in [
        ("s", "takes one file"),
        ("s -", "a pipe"),
        ("s logs", "not an ordinary file"),
        ("s logs/packed.gz", "compressed"),
        ("s logs/wide", "UTF-16"),
        ("s logs/a.log --column c", "no column"),
        ("s logs/a.log --cursor once", "not made by --follow"),
        ("missing logs/a.log", "does not exist"),
    ] {
        server.fails(&format!("insert --follow {arguments}"), "", &[phrase]);
    }
}
