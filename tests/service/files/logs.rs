//! Logs: their fields, and their own times.

use super::*;

const ACCESS: &str = r#"192.0.2.1 - - [01/Feb/2026:15:05:00 +0100] "GET /a?x=1 HTTP/1.1" 200 512 "-" "Mozilla/5.0 (X11; Linux)"
192.0.2.1 - Jo Doe [01/Feb/2026:15:05:00 +0100] "POST /a HTTP/2.0" 304 - "https://example.org/" "say \"hi\"" "203.0.113.9"
2001:db8::1 - - [01/Feb/2026:15:00:00 +0100] "\x16\x03\x01 \x02" 400 157 "-" "-"
"#;
const IIS: &str = "#Software: IIS\r\n#Fields: date time c-ip cs-uri-stem\r\n2026-02-01 14:05:00 a /x\r\n\
                   #Fields: cs-uri-stem date time c-ip\r\n/y 2026-02-01 14:05:00 a\r\n";
const CLOUDFRONT: &str = "#Version: 1.0\n#Fields: date time c-ip x-note\n2026-02-01\t14:05:00\ta\tone two\n";
const ZEEK: &str = "#separator \\x09\n#fields\tts\tid.orig_h\tbytes\n#types\ttime\taddr\tcount\n\
                    1769954700.25\ta\t7\n1769954700.50\ta\t-\n#close\t2026-02-01\n";
const LOGFMT: &str =
    "ts=2026-02-01T14:05:00Z ip=a msg=\"say \\\"ip=b\\\"\" cached\nmsg= IP=\"a\" time=1769954700\n";

#[test]
fn an_access_log_gives_each_of_its_fields() {
    let server = with_sketch();
    let fields = [
        ("client", "192.0.2.1=2 2001:db8::1=1"),
        ("user", "-=2 Jo Doe=1"),
        ("path", "/a=2 -=1"),
        ("url", "-=1 /a=1 /a?x=1=1"),
        ("query", "-=2 x=1=1"),
        ("method", "-=1 GET=1 POST=1"),
        ("agent", r#"-=1 Mozilla/5.0 (X11; Linux)=1 say \\"hi\\"=1"#),
        ("status --weight-field bytes", "200=512 400=157"),
    ];
    for (field, top) in fields {
        assert_eq!(counted(&server, &format!("--format combined --field {field}"), ACCESS), top);
    }
    assert_eq!(counted(&server, "--format common --column protocol", ACCESS), "-=1 HTTP/1.1=1 HTTP/2.0=1");
    server.fails("insert a --format common --field agent", ACCESS, &["no column \"agent\"", "\"status\""]);
    server.fails(
        "insert a --format combined --field client",
        format!("site:80 {ACCESS}"),
        &["line 1", "--regex"],
    );
    server.fails("insert a --column 1", ACCESS, &["access log", "--format combined"]);
    let cut = format!("{ACCESS}{}", &ACCESS[..60]);
    assert_noted(
        &server,
        "--format combined --field path --ignore-bad-rows",
        cut,
        "/a=2 -=1",
        "line 4 was passed over",
    );
}

#[test]
fn a_fields_line_names_the_columns_without_a_flag() {
    let server = with_sketch();
    assert_eq!(counted(&server, "--column src", "#fields\tsrc\tdst\nA\tB\n"), "A=1");
    assert_eq!(counted(&server, "--field cs-uri-stem", IIS), "/x=1 /y=1");
    assert_eq!(counted(&server, "--format w3c --field x-note", CLOUDFRONT), "one two=1");
    assert_eq!(counted(&server, "--format zeek --field id.orig_h --weight-field bytes", ZEEK), "a=7");
    server.fails("insert a --format w3c --field c-ip", "a b\n", &["line 1", "#fields"]);
    server.fails("insert a --field c-ip", format!("{IIS}/z 2026\r\n"), &["line 6", "2 fields"]);
}

#[test]
fn logfmt_and_a_regex_give_named_fields() {
    let server = with_sketch();
    assert_eq!(counted(&server, "--format logfmt --field ip", LOGFMT), "a=2");
    assert_eq!(counted(&server, "--format logfmt --field msg", LOGFMT), r#"=1 say "ip=b"=1"#);
    server.fails("insert a --format logfmt --field url", LOGFMT, &["line 1", r#"["ts", "ip", "msg"]"#]);

    let (flags, log) =
        (r"--regex from\s(?<client>\S+) --field client", "Failed password from a port 22\nStarted\n");
    server.fails(&format!("insert a {flags}"), log, &["line 2", "does not match"]);
    assert_eq!(counted(&server, &format!("{flags} --ignore-bad-rows"), log), "a=1");
    server.fails("insert a --regex from --field client", log, &["no group"]);
}

#[test]
fn a_logs_own_time_is_the_event_time_of_a_time_window() {
    let server = Server::start();
    server.ok("create a --window 1h", "");
    let syslog = r"--regex ^(?<time>.{15})\s(?<host>\S+) --field host --time-zone UTC --year 2026";
    let logs = [
        (
            "--format combined --field client",
            &*ACCESS.replace("192.0.2.1", "a").replace("2001:db8::1", "a"),
            2,
        ),
        ("--field c-ip", IIS, 2),
        ("--format w3c --field c-ip", CLOUDFRONT, 1),
        ("--column id.orig_h", ZEEK, 2),
        ("--format logfmt --field ip", LOGFMT, 2),
        (syslog, "Feb  1 14:05:00 a sshd[7]: started\n", 1),
        ("--column ip --time-column date,time --time-zone UTC", "date,time,ip\n2026-02-01,14:05:00,a\n", 1),
    ];
    for (flags, log, count) in logs {
        server.ok("reset a", "");
        server.ok(&format!("insert a {flags}"), log);
        let answer = server.ok("query a a --span 2s --at 2026-02-01T14:05:01Z", "");
        assert_eq!(answer, format!("a\t{count}\t{count}\t{count}\n"), "{flags}");
    }
    server.ok("eval - --format combined --field path --window 5m --memory 256KiB", ACCESS);
}
