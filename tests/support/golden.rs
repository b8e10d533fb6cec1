//! What each release stored in `tests/golden/VERSION`, and what it answered then. Those files never change.
#![allow(dead_code)]

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::resp::Connection;
use super::server::Server;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");
const KEYS: &str = "key-1 key-2 key-3 key-10 key-50 key-500 absent";
const NOON: &str = "2026-01-31T12:00:00Z";

/// Each model's name, with how it is trained.
pub const MODELS: [(&str, &str); 4] = [
    ("oracle", "oracle keys --steps 60 --rows 256 --hidden 4"),
    ("lstm", "oracle keys --steps 3 --arch lstm --hidden 4"),
    ("next-arrival", "next-arrival keys --window 500 --steps 30 --hidden 4"),
    ("meta", "meta --steps 20"),
];

/// Each sketch's name, with its flags. Every kind is among the names.
pub const SKETCHES: [(&str, &str); 21] = [
    ("compact", "--memory 2KiB --seed 7"),
    ("cms", "--kind cms --memory 4KiB --durability async"),
    ("count-sketch", "--kind count-sketch --width 100 --depth 5"),
    ("lcms", "--kind lcms --memory 4KiB --model oracle --sample keys"),
    ("optlcms", "--kind optlcms --memory 4KiB --model oracle --sample keys --counters cms"),
    ("bubble", "--kind bubble --memory 4KiB"),
    ("wcss", "--kind wcss --memory 8KiB --window 3000"),
    ("lwcss", "--kind lwcss --memory 8KiB --window 3000"),
    ("meta", "--kind meta --memory 4KiB"),
    ("lwcss.model", "--kind lwcss --memory 8KiB --window 3000 --model next-arrival"),
    ("meta.model", "--kind meta --memory 32KiB --model meta"),
    ("window", "--memory 8KiB --window 1h --panes 3"),
    ("cms.heavy", "--kind cms --memory 4KiB"),
    ("compact.heavy", "--memory 2KiB"),
    ("cms.distinct", "--kind cms --memory 32KiB --distinct"),
    ("grouped", "--memory 16KiB --groups 3"),
    ("window.grouped", "--memory 64KiB --window 1h --panes 3 --groups 3"),
    ("window.rollups", "--memory 128KiB --window 1h --panes 6 --rollup 1h:6h"),
    ("window.learning", "--kind lcms --memory 32KiB --window 1h --panes 12"),
    ("window.advised", "--kind lcms --memory 32KiB --window 1h --panes 12 --model oracle"),
    ("large", "--kind cms --memory 3MiB"),
];

/// The first is 0.1.0.
pub fn releases() -> Vec<PathBuf> {
    let mut releases: Vec<_> = fs::read_dir(ROOT).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!releases.is_empty());
    releases.sort();
    releases
}

/// A file of this release's that is not there yet.
pub fn new_file(name: &str) -> File {
    let path = Path::new(ROOT).join(env!("CARGO_PKG_VERSION")).join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    File::create_new(path).expect("a release's files never change; raise the version first")
}

pub fn pack(dir: &Path, name: &str) {
    let mut archive = tar::Builder::new(zstd::Encoder::new(new_file(name), 19).unwrap());
    archive.mode(tar::HeaderMode::Deterministic);
    archive.append_dir_all(".", dir).unwrap();
    archive.into_inner().unwrap().finish().unwrap();
}

pub fn unpack(archive: &Path, dir: &Path) {
    tar::Archive::new(zstd::Decoder::new(File::open(archive).unwrap()).unwrap()).unpack(dir).unwrap();
}

/// `key-N` occurs `1000 / N` times.
fn ranks() -> impl Iterator<Item = u32> {
    (1..=1000).flat_map(|turn| 1..=1000 / turn)
}

/// Counts every key in every sketch. In most windows that takes the ten minutes from `minute` on, so that keys recur.
fn count_all(server: &Server, minute: u32) {
    for (name, _) in SKETCHES {
        let (is_timed, is_grouped) = (name.starts_with("window"), name.ends_with("grouped"));
        let weight = if name.ends_with(".heavy") { 1_000_000_007 } else { 1 };
        let row = |(index, rank): (usize, u32)| {
            format!(
                "key-{rank},{weight},2026-01-31T11:{}:00Z,group-{}\n",
                minute + index as u32 / 710,
                rank % 4
            )
        };
        let flags = [
            (weight > 1, " --weight-column 2"),
            (is_timed, " --time-column 3"),
            (is_grouped, " --group-column 4"),
        ];
        let flags = String::from_iter(flags.map(|(is_given, flag)| if is_given { flag } else { "" }));
        let rows = String::from_iter(ranks().enumerate().map(row));
        server.ok(&format!("insert {name} --column 1 --no-header{flags}"), rows);
    }
}

/// Makes sketches of their own by the writes that `count_all` does not use. Returns the questions about them.
fn write_otherwise(server: &Server, suffix: &str) -> Vec<String> {
    let lines = [
        "create resized@ --memory 16KiB --top-k 5",
        "insert resized@ keys --cursor file",
        "update resized@ --memory 32KiB --top-k 8",
        "forget resized@ key-2",
        "merge replaced@ resized@",
        "merge replaced@ replaced@ resized@ --replace",
        "create swapped@ --kind lwcss --memory 8KiB --window 3000 --model next-arrival",
        "insert swapped@ keys",
        "update swapped@ --model next-arrival-copy",
    ];
    lines.iter().for_each(|line| drop(server.ok(&line.replace('@', suffix), "")));
    let script = "CMS.INITBYDIM {cms}@ 200 4 => +OK
        CMS.INCRBY {cms}@ key-1 7 key-2 3 => [7 3]
        TOPK.RESERVE topk@ 2 => +OK
        TOPK.ADD topk@ key-1 key-2 key-2 key-3 key-3 => [...
        EXPIRE topk@ 3000000000 => 1";
    Connection::open(&server.redis_address).unwrap().check(&script.replace('@', suffix));
    let names = ["resized", "replaced", "swapped", "%7Bcms%7D", "topk"].map(|name| format!("{name}{suffix}"));
    let questions =
        names.into_iter().flat_map(|name| [format!("query {name} {KEYS}"), format!("top {name}")]);
    questions.chain([format!("cursors resized{suffix}")]).collect()
}

/// Makes every sort of write, before and after `save`, so that some are in snapshots and some only in the log.
/// Returns each question with its answer. The server must speak Redis's protocol.
pub fn fill(server: &mut Server, save: impl FnOnce(&mut Server)) -> Value {
    let keys: String = ranks().map(|rank| format!("key-{rank}\n")).collect();
    fs::write(server.home.path().join("keys"), keys).unwrap();
    for (name, flags) in MODELS {
        server.ok(&format!("train {flags} --out {name}.onnx"), "");
        server.ok(&format!("model push {name} {name}.onnx"), "");
    }
    for (name, flags) in SKETCHES {
        server.ok(&format!("create {name} --top-k 5 {flags}"), "");
    }
    server.ok("tenant create team --max-memory 1GiB --max-sketches 9 --max-streams 8", "");
    server.ok("create deleted --memory 2KiB", "");
    server.ok("model push next-arrival-copy next-arrival.onnx", "");
    count_all(server, 15);
    let mut questions = write_otherwise(server, ".saved");

    save(server);
    count_all(server, 45);
    questions.extend(write_otherwise(server, ".logged"));
    for line in [
        "tenant update team --max-keys-per-second 70000",
        "create own --memory 2KiB --tenant team",
        "model push late oracle.onnx",
        "merge merged compact compact --weights 1,2",
        "update compact --ttl 99y",
        "delete deleted",
    ] {
        server.ok(line, "");
    }
    let token = server.ok("token create team --role read --description golden", "");

    questions.extend(["list", "model list", "tenant describe team", "token list team"].map(String::from));
    questions.extend([
        "groups grouped".into(),
        format!("series window.rollups key-1 --from 2026-01-31T08:00:00Z --to {NOON}"),
        format!("series window.rollups --from 2026-01-31T11:00:00Z --to {NOON}"),
    ]);
    questions.push(format!("list --tenant team --token {}", token.trim()));
    for name in SKETCHES.map(|(name, _)| name).into_iter().chain(["merged"]) {
        let (at, group) = scope_of(name);
        questions.extend([format!("query {name} {KEYS}{at}{group}"), format!("top {name}{at}")]);
    }
    questions.into_iter().map(|line| (line.clone(), ask(server, &line))).collect()
}

/// The flags that a query of this sketch needs for its time and for its group.
pub fn scope_of(name: &str) -> (String, &'static str) {
    let at = if name.starts_with("window") { format!(" --at {NOON}") } else { String::new() };
    (at, if name.ends_with("grouped") { " --group group-1" } else { "" })
}

pub fn ask(server: &Server, line: &str) -> Value {
    let printed = server.ok(&format!("{line} --json"), "");
    printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
}

/// One question to a line.
pub fn write_answers(answers: &Value, name: &str) {
    let lines = answers.as_object().unwrap().iter().map(|(line, answer)| format!("{line:?}: {answer}"));
    let text = format!("{{\n{}\n}}\n", Vec::from_iter(lines).join(",\n"));
    std::io::Write::write_all(&mut new_file(name), text.as_bytes()).unwrap();
}

pub fn answers(file: &Path) -> Map<String, Value> {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

/// A later release may add fields and reword warnings, and floats may differ in their last digits between processors.
fn agrees(then: &Value, now: &Value) -> bool {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => then
            .iter()
            .all(|(field, then)| now.get(field).is_some_and(|now| field == "warnings" || agrees(then, now))),
        (Value::Array(then), Value::Array(now)) => {
            then.len() == now.len() && then.iter().zip(now).all(|(then, now)| agrees(then, now))
        }
        _ if then.is_f64() => then
            .as_f64()
            .zip(now.as_f64())
            .is_some_and(|(then, now)| (then - now).abs() <= 1e-4 * (1.0 + then.abs())),
        _ => then == now,
    }
}

#[track_caller]
pub fn check(server: &Server, answers: impl IntoIterator<Item = (String, Value)>) {
    let mut asked = 0;
    for (line, then) in answers {
        let now = ask(server, &line);
        assert!(agrees(&then, &now), "`{line}` gave\n{then}\nand now gives\n{now}");
        asked += 1;
    }
    assert!(asked > 0);
}
