//! A log is written through rotations of every sort, while its followers and the server are killed at random.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::server::scale;

const COMMAND: &str = "paths logs/a.log --format combined --field path --also clients=client";

/// Writes and rotates a log as a web server and logrotate do, and keeps the exact counts.
struct Site {
    logs: Logs,
    rng: StdRng,
    lines: u64,
    generations: u32,
    /// The paths, and the clients.
    exact: [BTreeMap<String, i64>; 2],
}

impl Site {
    fn lines(&mut self) -> String {
        let (count, mut text) =
            (self.rng.random_range(1..=[3, 50, 3000][self.lines as usize % 3]), String::new());
        for _ in 0..count {
            let keys = [
                format!("/{}", self.rng.random_range(0..60)),
                format!("10.0.0.{}", self.rng.random_range(0..40)),
            ];
            self.lines += 1;
            text += &format!(
                "{} - - [25/Dec/2026:10:00:00 +0000] \"GET {}?{} HTTP/1.1\" 200 5 \"-\" \"-\"\n",
                keys[1], keys[0], self.lines
            );
            self.exact.iter_mut().zip(keys).for_each(|(exact, key)| *exact.entry(key).or_default() += 1);
        }
        text
    }

    /// In two parts that are cut anywhere.
    fn write(&mut self) {
        let text = self.lines();
        let (first, second) = text.split_at(self.rng.random_range(0..text.len()));
        for part in [first, second] {
            self.logs.append(part);
            std::thread::sleep(Duration::from_millis(self.rng.random_range(0..30)));
        }
    }

    fn rotate(&mut self) {
        for number in (1..=self.generations).rev() {
            for ending in ["", ".gz"]
                .into_iter()
                .filter(|ending| self.logs.0.join(format!("a.log.{number}{ending}")).exists())
            {
                self.logs
                    .rename(&format!("a.log.{number}{ending}"), &format!("a.log.{}{ending}", number + 1));
            }
        }
        self.generations += 1;
        if self.rng.random() {
            self.logs.copy_and_truncate("a.log.1");
        } else {
            self.logs.rename("a.log", "a.log.1");
            self.write();
            let late = self.lines();
            self.logs.append_to("a.log.1", late);
        }
        let name = ["a.log.1", "a.log.2", "none"][self.rng.random_range(0..3)];
        if self.logs.0.join(name).exists() {
            self.logs.compress(name, self.rng.random_bool(0.8));
        }
    }

    fn await_exact(&self, server: &Server, followers: &[Follower]) {
        let (found, began) = (|| ["paths", "clients"].map(|sketch| counts(server, sketch)), Instant::now());
        while found() != self.exact {
            let totals =
                |counts: [BTreeMap<String, i64>; 2]| counts.map(|counts| counts.values().sum::<i64>());
            assert!(
                began.elapsed() < Duration::from_secs(30),
                "counted {:?} of {:?}, at {} after: {:?}",
                totals(found()),
                totals(self.exact.clone()),
                server.ok("cursors paths", ""),
                Vec::from_iter(followers.iter().map(Follower::notes))
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

/// With `OFTENER_TEST_SCALE=10` there are 200 kills.
#[test]
fn both_sketches_end_exact_wherever_the_lines_still_existed() {
    let mut server = Server::start();
    server.ok("create paths", "");
    server.ok("create clients --kind cms", "");
    let (logs, rng) = (Logs::new(&server), StdRng::seed_from_u64(scale().into()));
    let mut site = Site { logs, rng, lines: 0, generations: 0, exact: Default::default() };
    let mut followers = vec![Follower::start(&server, COMMAND)];
    let (mut rotations, mut losses) = (0, 0);
    site.write();
    site.await_exact(&server, &followers);

    for kill in 1..=20 * scale() {
        let is_server = site.rng.random_bool(0.4);
        for is_down in [false, true] {
            if is_down && is_server {
                server.kill();
            } else if is_down {
                let victim = followers.remove(site.rng.random_range(0..followers.len()));
                assert!(!victim.notes().contains("error"), "{}", victim.notes());
            }
            for _ in 0..site.rng.random_range(0..4) {
                site.write();
                if site.rng.random_bool(0.4) {
                    site.rotate();
                    rotations += 1;
                }
            }
        }
        if is_server {
            server.restart();
        }
        let wanted = if site.rng.random_bool(0.3) { 2 } else { 1 };
        followers.extend((followers.len()..wanted).map(|_| Follower::start(&server, COMMAND)));

        if kill % 10 == 0 {
            site.write();
            site.await_exact(&server, &followers);
            // Now that all is counted, the old files go, and so do some lines that no follower has seen.
            followers.clear();
            logs_but_the_live_one(&site.logs).for_each(|path| fs::remove_file(path).unwrap());
            site.generations = 0;
            site.logs.append(
                "10.0.0.1 - - [25/Dec/2026:10:00:00 +0000] \"GET /lost HTTP/1.1\" 200 5 \"-\" \"-\"\n",
            );
            site.logs.truncate();
            followers.push(Follower::start(&server, COMMAND));
            site.write();
            site.await_exact(&server, &followers);
            assert!(followers[0].notes().contains("gone for good"));
            losses += 1;
        }
    }
    println!(
        "{} kills, {rotations} rotations, {losses} losses reported, {} lines counted once",
        20 * scale(),
        site.lines
    );
}

fn logs_but_the_live_one(logs: &Logs) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(&logs.0).unwrap().map(|entry| entry.unwrap().path()).filter(|path| !path.ends_with("a.log"))
}
