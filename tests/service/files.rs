//! Reading users' files.

mod logs;
mod packed;
mod tables;

use std::io::Write;

use super::*;

/// Inserts into an empty sketch, and gives the top keys as `key=count`.
#[track_caller]
fn counted(server: &Server, flags: &str, input: impl AsRef<[u8]>) -> String {
    server.ok("reset a", "");
    server.ok(format!("insert a {flags}").trim_end(), input);
    server
        .ok("top a", "")
        .lines()
        .map(|line| line.split('\t').take(2).collect::<Vec<_>>().join("="))
        .collect::<Vec<_>>()
        .join(" ")
}

/// Checks the top keys, and that `insert` says something about how it read them.
#[track_caller]
fn assert_noted(server: &Server, flags: &str, input: impl AsRef<[u8]>, top: &str, note: &str) {
    assert_eq!(counted(server, flags, &input), top);
    let said = String::from_utf8(server.run(format!("insert a {flags}").trim_end(), input).stderr).unwrap();
    assert!(said.contains(note), "{said}");
}

fn with_sketch() -> Server {
    let server = Server::start();
    server.ok("create a", "");
    server
}

#[test]
fn lines_count_alike_however_they_were_saved() {
    let (server, text) = (with_sketch(), "007\né\n007\n");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(text.as_bytes()).unwrap();
    let saved: [Vec<u8>; 8] = [
        text.into(),
        text.trim_end().into(),
        text.replace('\n', "\r\n\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("\u{feff}{text}").into(),
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        gzip.finish().unwrap(),
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
    ];
    for bytes in &saved {
        assert_eq!(counted(&server, "", bytes), "007=2 é=1", "{bytes:?}");
    }
    assert_eq!(counted(&server, "--trim", "007 \n  \n\té\n 007\n "), "007=2 é=1");
    assert_eq!(counted(&server, "--encoding windows-1252", b"007\n\xe9\n007\n"), "007=2 é=1");
    assert_eq!(counted(&server, "", b"\xff\xfe\nab\nab\n"), r"ab=2 \xff\xfe=1");
    server.fails("insert a", &saved[5][2..], &["--encoding utf-16le", "nothing was counted"]);
    server.fails("insert a", &saved[7][..saved[7].len() - 3], &["standard input", "nothing was counted"]);
}

#[test]
fn words_are_lower_cased_and_never_split_between_reads() {
    let server = with_sketch();
    assert_eq!(counted(&server, "--words", "Don't -- DON’T! Été,\r\nété; (42)"), "don't=2 été=2 42=1");
    assert_eq!(counted(&server, "--words", "Überall, ".repeat(60_000)), "überall=60000");
    assert_eq!(counted(&server, "--words", "Überall;".repeat(60_000)), "überall=60000");
    server.fails("insert a --words", b"fine\ncaf\xe9 au lait", &["line 2", "--encoding"]);
    server.fails("insert a --words", "x".repeat(400_000), &["line 1", "65535 bytes"]);
}

#[test]
fn csv_columns_are_found_by_heading_or_number() {
    let server = with_sketch();
    let tables = [
        ("url", "bytes", "id,url,bytes\n1,\"a,b\",5\n2,c,2\n3,\"a,b\",1"),
        ("url", "bytes", "\u{feff}Report for March\r\n\r\n URL ;Bytes\r\na,b;5.0\r\n;\r\nc; +2\r\na,b;1\r\n"),
        ("url", "bytes", "sep=;\rTitle\rURL;bytes\ra,b;5,00\rc;2\r\u{feff}URL;bytes\ra,b;1E+00\r"),
        ("1", "2", "March,\n,\nurl,bytes\n\"a,b\",6\nc,2\n"),
        ("url", "bytes", "id; url; bytes\n1; a,b; 6\n2; c; 2"),
        ("url", "bytes", "url|bytes\na,b|6\nc|2"),
        ("2", "1", "n\tkey\n6\ta,b\n2\tc\n"),
        ("1", "2 --no-header --delimiter |", "a,b|6\nc|2\n"),
    ];
    for (key, weight, table) in tables {
        assert_eq!(
            counted(&server, &format!("--column {key} --weight-column {weight}"), table),
            "a,b=6 c=2",
            "{table}"
        );
    }
    assert_eq!(counted(&server, "--column k", "k,v\n\"x\ny\",1\n,2\n"), r"=1 x\ny=1");
}

#[test]
fn a_bad_row_is_named_by_its_line_and_nothing_of_its_batch_is_counted() {
    let server = with_sketch();
    let rows = [
        ("b,many", "\"many\" is not a whole number"),
        ("b,1.000", "--decimal point"),
        ("b,99999999999999999999", "64 bits"),
        ("b,9223372036854775807", "would overflow"),
        ("b,-1", "no negative weights"),
        ("b", "1 fields"),
        ("b,1,2", "3 fields"),
        ("\"b,1", "quote is never closed"),
    ];
    for ((row, phrase), ending) in rows.into_iter().flat_map(|row| [(row, "\n"), (row, "\r\n")]) {
        let table = ["k,w", "a,1", "", row, "c,1", ""].join(ending);
        server.fails(
            "insert a --column k --weight-column w",
            table,
            &["line 4", phrase, "nothing was counted"],
        );
    }
    server.fails("insert a --column key", "k,w\na,1\n", &["no column \"key\" among \"k\", \"w\""]);
    server.fails("insert a --column k", "k,k\na,1\n", &["several columns"]);
    server.fails(
        "insert a --column k",
        format!("k\n\"{}", "open\n".repeat(2_000_000)),
        &["line 2", "over 4 MiB"],
    );
    server.fails("insert a - absent.txt", "a\n", &["cannot read absent.txt"]);
    assert_eq!(server.ok("top a", ""), "");
}

#[test]
fn after_a_failure_part_way_skip_goes_on_without_counting_twice() {
    let server = with_sketch();
    let file = |middle: &str| {
        std::fs::write(
            server.home.path().join("keys"),
            ["a\n".repeat(20_000), format!("{middle}\n"), "b\n".repeat(9)].concat(),
        )
    };
    file(&"x".repeat(70_000)).unwrap();
    let failed = server.run("insert a keys", "");
    let said = String::from_utf8(failed.stderr).unwrap();
    assert!(!failed.status.success() && said.contains("keys: line 20001"), "{said}");

    file("mended").unwrap();
    let skip = said.split("go on with ").nth(1).unwrap().lines().next().unwrap();
    server.ok(&format!("insert a keys {skip}"), "");
    assert_eq!(server.ok("top a", ""), "a\t20000\t20000\t20000\nb\t9\t9\t9\nmended\t1\t1\t1\n");
}

#[test]
fn keys_that_look_like_mistakes_are_kept_as_they_are_and_noted() {
    let (server, input) = (with_sketch(), b"caf\xff\n\n\n a\n");
    let said = String::from_utf8(server.run("insert a", input).stderr).unwrap();
    assert!(
        ["as keys): 2", "takes it off): 1", "converts them): 1"].iter().all(|note| said.contains(note)),
        "{said}"
    );
    assert_eq!(counted(&server, "", input), r" a=1 caf\xff=1");
}

#[test]
fn text_in_a_code_page_is_not_taken_for_other_keys() {
    let server = with_sketch();
    server.fails(
        "insert a",
        b"tea\ncaf\xe9\n",
        &["line 2", "--encoding windows-1252", "--raw", "nothing was counted"],
    );
    server.fails("insert a --column Größe", b"Gr\xf6\xdfe\n1\n", &["--encoding windows-1252"]);
    server.fails("insert a --field k", b"{\"k\":\"caf\xe9\"}", &["line 1", "--encoding windows-1252"]);
    assert_eq!(
        counted(&server, "--column größe --encoding windows-1252", b"Gr\xf6\xdfe\ncaf\xe9\n"),
        "café=1"
    );
    for flags in ["--raw", "--encoding utf-8"] {
        assert_eq!(counted(&server, flags, b"caf\xe9\n"), r"caf\xe9=1");
    }
}

#[test]
fn json_fields_are_taken_as_they_were_written() {
    let server = with_sketch();
    let rows = [
        r#"{"id":"007","n":2}"#,
        "",
        r#" {"n":"1,000","ID":1.10} "#,
        r#"{"id":12345678901234567890123,"n":3e0}"#,
        r#"{"id":"\u00e9\n","n":1.0}"#,
    ];
    for flags in ["--field id --weight-field n", "--column id --weight-column n"] {
        assert_eq!(
            counted(&server, flags, rows.join("\r\n")),
            r"1.10=1000 12345678901234567890123=3 007=2 é\n=1"
        );
    }
    assert_eq!(
        counted(
            &server,
            "--field a.b.c",
            "{\"a\":{\"b\":{\"c\":true}}}\n{\"a.b.c\":true}\n{\"a.b\":{\"c\":true}}"
        ),
        "true=3"
    );

    let faults = [
        (r#"{"k":null}"#, "is null"),
        (r#"{"j":1}"#, r#"is not among ["j"]"#),
        (r#"{"k":[1,2]}"#, "an array"),
        (r#"{"k":"#, "ends too early"),
        ("7", "no JSON object"),
        (r#"{"k":"\ud800"}"#, "surrogate"),
        (r#"{"k":1}{"k":1}"#, "not valid JSON"),
    ];
    for (row, phrase) in faults {
        server.fails(
            "insert a --field k",
            format!("{{\"k\":1}}\n\n{row}\n"),
            &["line 3", phrase, "nothing was counted"],
        );
    }
    assert_eq!(counted(&server, "--field k", "{\"k\":1}\r{\"k\":1}\r"), "1=2");
    server.fails("insert a --field k", "[\n{\"k\":1}\n]", &["not JSON Lines", "jq"]);
}

#[test]
fn json_logs_count_despite_stray_lines_and_bytes_and_with_arrays() {
    let server = with_sketch();
    assert_eq!(
        counted(&server, "--field ip", b"{\"ip\":\"a\",\"ua\":\"caf\xe9\"}\n{\"ip\":\"b\"}\n"),
        "a=1 b=1"
    );
    let flags = "--field ip --ignore-bad-rows";
    assert_noted(&server, flags, b"{\"ip\":\"caf\xe9\"}\n{\"ip\":\"b\"}\n", "b=1", "--encoding");
    assert_noted(&server, flags, "[info] starting\n{\"ip\":\"a\"}\n", "a=1", "line 1 was passed over");
    let row = r#"{"headers":{"User-Agent":["curl/8"]},"hops":[{"ip":"a"},{"ip":"b"}]}"#;
    for (field, top) in
        [("headers.User-Agent", "curl/8=1"), ("headers.User-Agent.0", "curl/8=1"), ("hops.1.ip", "b=1")]
    {
        assert_eq!(counted(&server, &format!("--field {field}"), row), top);
    }
}

#[test]
fn rows_that_the_server_would_refuse_can_be_passed_over_too() {
    let server = Server::start();
    server.ok("create a --window 1h", "");
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let table = format!("k,w,t\na,1,{now}\nb,1,{}\nc,-1,{now}\n", now + 600);
    let flags = "--column k --weight-column w --time-column t --ignore-bad-rows";
    assert_noted(&server, flags, &table, "a=1", "line 3 was passed over: the time");
    assert_noted(&server, flags, &table, "a=1", "line 4 was passed over: the weight");
}

#[test]
fn bad_rows_are_passed_over_when_asked_but_ambiguous_ones_never() {
    let (server, table) = (with_sketch(), "k;w\na;1\nb;n/a\nc\na;2\n");
    let flags = "--column k --weight-column w --ignore-bad-rows";
    assert_eq!(counted(&server, flags, table), "a=3");
    let said = String::from_utf8(server.run(&format!("insert a {flags}"), table).stderr).unwrap();
    assert!(
        ["line 3 was passed over", "line 4 was passed over", "bad rows passed over: 2"]
            .iter()
            .all(|note| said.contains(note)),
        "{said}"
    );
    server.fails(&format!("insert a {flags}"), "k;w\na;1.200\n", &["line 2", "--decimal"]);
    assert_eq!(counted(&server, &format!("{flags} --decimal comma"), "k;w\na;1.200\n"), "a=1200");
}

#[test]
fn event_times_count_alike_however_they_were_spelled() {
    let server = Server::start();
    server.ok("create a --window 1h", "");
    let spellings = [
        ("2026-02-01T14:05:00Z", ""),
        ("1769954700000", ""),
        ("01/02/2026 15:05", " --time-zone +01:00 --date-order dmy"),
        ("2/1/26 9:05 AM", " --time-zone -05:00 --date-order mdy"),
    ];
    for (time, flags) in spellings {
        server.ok(&format!("insert a --column k --time-column t{flags}"), format!("k,t\nx,{time}\n"));
    }
    server.ok(
        "insert a --field k --time-field t --time-zone UTC --time-format %Y.%j_%R",
        r#"{"k":"x","t":"2026.032_14:05"}"#,
    );
    assert_eq!(server.ok("query a x --span 1s --at 2026-02-01T14:05:00Z", ""), "x\t5\t5\t5\n");
    server.fails(
        "insert a --column k --time-column t",
        "k,t\nx,2026-02-01 14:05\n",
        &["line 2", "--time-zone"],
    );
    server.fails(
        "insert a --column k --time-column t --time-zone UTC",
        "k,t\nx,01/02/2026\n",
        &["line 2", "--date-order"],
    );
}
