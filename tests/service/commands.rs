//! The command line's contract.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use super::server::wait_until;
use super::*;

fn objects(text: String) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn count(key: &str, count: i64) -> Value {
    json!({ "key": key, "estimate": count, "lower": count, "upper": count })
}

#[test]
fn a_sketch_goes_through_its_whole_life() {
    let server = Server::start();
    assert_eq!(server.ok("create a --memory 64KiB --top-k 5 --seed 7 --durability async --ttl 1h", ""), "");
    assert_eq!(server.ok("insert a", "x\ny\nx\n"), "");
    assert_eq!(
        objects(server.ok("--json query a y nothing x", "")),
        [count("y", 1), count("nothing", 0), count("x", 2)]
    );
    assert_eq!(objects(server.ok("query a --keys - --json", "x\ny\n")), [count("x", 2), count("y", 1)]);

    server.ok("export a a.sketch", "");
    server.ok("import b a.sketch", "");
    server.ok("merge c a b --weights 1,2", "");
    assert_eq!(objects(server.ok("top c -k 1 --json", "")), [count("x", 6)]);
    assert_eq!(server.ok("top c", ""), "x\t6\t6\t6\ny\t3\t3\t3\n");
    assert_eq!(
        server.run("export a -", "").stdout,
        std::fs::read(server.home.path().join("a.sketch")).unwrap()
    );

    let described = &objects(server.ok("describe c --json", ""))[0];
    let fields = ["name", "kind", "memory_bytes", "total_weight", "confidence", "durability"]
        .map(|field| described[field].clone());
    assert_eq!(json!(fields), json!(["c", "compact", 65536, 9, 0.99, "async"]));
    assert_eq!(objects(server.ok("update a --no-ttl --json", ""))[0]["expire_time"], Value::Null);

    server.ok("reset b", "");
    server.ok("delete c", "");
    let totals: Vec<_> = objects(server.ok("list --json", ""))
        .iter()
        .map(|sketch| json!([sketch["name"], sketch["total_weight"]]))
        .collect();
    assert_eq!(totals, [json!(["a", 3]), json!(["b", 0])]);
    server.ok("tenant create other", "");
    assert_eq!(server.ok("list --tenant other", ""), "");
}

#[test]
fn mistakes_are_explained() {
    let mut server = Server::start();
    server.fails("create a --memory lots", "", &["--memory", "64KiB"]);
    server.fails("create a --memory 1MiB --width 5 --depth 2", "", &["cannot be used with"]);
    server.fails("create a --width 5", "", &["--depth"]);
    server.fails("create a --kind hll", "", &["compact, cms, count-sketch"]);
    server.fails("create a/b", "", &["INVALID_ARGUMENT", "'/'"]);
    server.fails("insert a", "", &["NOT_FOUND", "create it first"]);

    std::fs::write(server.home.path().join("precious"), "kept").unwrap();
    server.fails("export a precious", "", &["NOT_FOUND"]);
    assert_eq!(std::fs::read(server.home.path().join("precious")).unwrap(), b"kept");
    server.fails("import a precious", "", &["not a valid sketch export"]);
    server.fails("admin restore precious --data-dir new", "", &["does not begin as a backup"]);
    server.fails("admin check --data-dir new", "", &["not an oftener data directory"]);

    server.kill();
    server.fails("list", "", &["cannot reach", "oftener serve"]);
}

#[test]
fn odd_keys_print_without_loss_and_without_control_codes() {
    let server = Server::start();
    server.ok("create a", "");
    server.ok("insert a --raw", b"a\0b\n\n\xff\\\n\x1b[2J\xc2\x9b\r\n");
    let lines = [r"", r"\x1b[2J\xc2\x9b\r", r"a\x00b", r"\xff\\"].map(|key| format!("{key}\t1\t1\t1\n"));
    assert_eq!(server.ok("top a", ""), lines.concat());

    let printed = server.ok("top a --json", "");
    assert!(!printed.contains(|character: char| character.is_control() && character != '\n'));
    let mut binary = count(r"\xff\\", 1);
    binary["key_base64"] = "/1w=".into();
    assert_eq!(objects(printed), [count("", 1), count("\x1b[2J\u{9b}\r", 1), count("a\0b", 1), binary]);

    let queried =
        server.command([&b"query"[..], b"a", b"\xff\\", b""].map(OsStr::from_bytes)).output().unwrap();
    assert_eq!(String::from_utf8(queried.stdout).unwrap(), [&*lines[3], &lines[0]].concat());
}

#[test]
fn keys_from_a_slow_pipe_are_counted_while_it_stays_open_and_through_a_restart() {
    let mut server = Server::start();
    server.ok("create a", "");
    let mut insert = server.command(["insert", "a"]).spawn().unwrap();
    for count in 1..=2 {
        insert.stdin.as_ref().unwrap().write_all(b"x\n").unwrap();
        wait_until("the key is counted", || server.ok("query a x", "").starts_with(&format!("x\t{count}")));
        server.restart();
    }
    assert!(insert.wait().unwrap().success());
    assert_eq!(server.ok("query a x", ""), "x\t2\t2\t2\n");
}

#[test]
fn the_demo_shows_estimates_beside_exact_counts() {
    let unused = Server::stopped(&[]);
    std::fs::write(unused.home.path().join("text"), "To be, or not to be. To").unwrap();
    let rows = objects(unused.ok("demo text --words --json", ""));
    assert_eq!(rows[0], json!({ "key": "to", "estimate": 3, "lower": 3, "upper": 3, "exact": 3 }));

    let shown = unused.ok("demo", "");
    assert!(
        ["a generated stream", "/page/1 ", "████", "EXACT", "lie within their bounds"]
            .iter()
            .all(|text| shown.contains(text)),
        "{shown}"
    );
}

#[test]
fn every_help_has_an_example_of_its_command() {
    let (unused, mut commands, mut seen) = (Server::stopped(&[]), vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let help = unused.ok(&format!("{command}--help"), "");
        let examples = help.split_once("\nExample").unwrap_or_else(|| panic!("`{command}` has no example")).1;
        assert!(examples.contains(format!("  oftener {command}").trim_end()), "{help}");
        let listed = help
            .lines()
            .skip_while(|&line| line != "Commands:")
            .skip(1)
            .map_while(|line| line.split_whitespace().next());
        commands.extend(listed.filter(|&name| name != "help").map(|name| format!("{command}{name} ")));
        seen += 1;
    }
    assert!(seen > 40);
}

#[test]
fn completions_know_commands_and_flags() {
    let unused = Server::stopped(&[]);
    for shell in ["zsh", "fish"] {
        assert!(unused.ok(&format!("completions {shell}"), "").contains("weight-column"));
    }
    let ask = "COMP_WORDS=(oftener create --dur); COMP_CWORD=2; _oftener oftener --dur create; echo ${COMPREPLY[@]}";
    std::fs::write(unused.home.path().join("script"), unused.ok("completions bash", "") + ask).unwrap();
    let completed =
        std::process::Command::new("bash").arg(unused.home.path().join("script")).output().unwrap();
    assert_eq!(completed.stdout, b"--durability\n");
}

#[test]
fn a_closed_pipe_ends_every_command_quietly() {
    let server = Server::start();
    server.ok("create a", "");
    server.ok("insert a", "x\ny\n");
    std::fs::write(server.home.path().join("keys"), "x\ny\n").unwrap();
    let lines = [
        "top a",
        "top a --watch",
        "query a x --json",
        "list",
        "describe a",
        "tenant list",
        "export a -",
        "admin backup -",
        "eval keys",
        "demo keys",
        "completions bash",
        "--help",
    ];
    for line in lines {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = server.command(line.split(' ')).stdout(writer).output().unwrap();
        let status = if line.ends_with(" -") { 141 } else { 0 };
        assert!(output.status.code() == Some(status) && output.stderr.is_empty(), "`{line}`: {output:?}");
    }
}
