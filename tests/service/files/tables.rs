//! The dialects of CSV, and what exports put around a table.

use std::collections::BTreeMap;

use rand::prelude::*;

use super::*;

#[test]
fn quotes_are_read_as_the_file_means_them_or_the_flag_is_named() {
    let server = with_sketch();
    std::fs::write(server.home.path().join("table"), "ip url\na /x\n").unwrap();
    server.command(["insert", "a", "table", "--column", "ip", "--delimiter", " "]).output().unwrap();
    assert_eq!(server.ok("top a", ""), "a\t1\t1\t1\n");
    assert_eq!(counted(&server, "--column name", "id, name\n1, \"x\"\n2,   \"y, z\"\n"), "x=1 y, z=1");

    let unquoted = "id\tq\n1\t\"red\n2\that\n3\t55\"\n";
    server.fails("insert a --column q --ignore-bad-rows", unquoted, &["line 2", "--quotes none"]);
    assert_eq!(counted(&server, "--column q --quotes none", unquoted), r#""red=1 55"=1 hat=1"#);
    assert_eq!(counted(&server, "--column id --quotes double", unquoted), "1=1");

    let escaped = "id,t\n1,\"a \\\"b\\\" c\"\n";
    server.fails("insert a --column t", escaped, &["line 2", "--quotes backslash"]);
    assert_eq!(counted(&server, "--column t --quotes backslash", escaped), r#"a "b" c=1"#);
    assert_eq!(counted(&server, "--column id", escaped), "1=1");
}

#[test]
fn comments_and_other_tables_are_left_out_with_a_note() {
    let server = with_sketch();
    let report = "City,Users\nOslo,5\n\n# Start date: 20260101\nBrowser,Users\nFirefox,5\n";
    assert_noted(&server, "--column City", report, "Oslo=1", "line 5 begins another table");
    assert_noted(&server, "--column Browser", report, "Firefox=1", "above the headings on line 5");
    let long =
        format!("City,Users\n{}\nBrowser,Users\nFirefox,5\n\nCity,Users\nRome,1\n", "Oslo,5\n".repeat(50));
    assert_noted(&server, "--column City", &long, "Oslo=50 Rome=1", "other tables passed over: 1");
    assert_eq!(counted(&server, "--column Browser", &long), "Firefox=1");
    assert_noted(
        &server,
        "--column tag",
        "tag,n\n#rust,1\n# a remark\n\nc,2\n",
        "#rust=1 c=1",
        "comments passed over: 1",
    );
}

#[test]
fn short_rows_at_the_top_are_not_dropped_in_silence() {
    let (server, flags) = (with_sketch(), "--column 3 --no-header");
    server.fails(&format!("insert a {flags}"), "a\nb\nc,1,x\n", &["line 1", "too few fields"]);
    assert_noted(
        &server,
        &format!("{flags} --ignore-bad-rows"),
        "a\nb\nc,1,x\n",
        "x=1",
        "bad rows passed over: 2",
    );
}

#[test]
fn a_total_is_noted_and_can_be_left_out() {
    let (server, flags) = (with_sketch(), "--column page --weight-column views");
    let table = "page,views\n/a,1\n/b,2\nTotal,3\n\n";
    assert_noted(&server, flags, table, "Total=3 /b=2 /a=1", "--skip-footer 1");
    assert_noted(
        &server,
        flags,
        "page,views\na,1\nb,2\nc,3\nalle,6\n",
        "alle=6 c=3 b=2 a=1",
        "line 5 looks like a total",
    );
    assert_eq!(counted(&server, &format!("{flags} --skip-footer 1"), table), "/b=2 /a=1");
    assert_eq!(
        counted(&server, &format!("{flags} --skip-footer 2"), format!("{table}(3 rows)\n")),
        "/b=2 /a=1"
    );
}

#[test]
fn random_tables_in_each_dialect_give_back_their_keys() {
    let (server, mut random) = (with_sketch(), StdRng::seed_from_u64(1));
    let dialects = [",", ";", "\t", "|", " ", ", "]
        .into_iter()
        .flat_map(|delimiter| ["double", "backslash", "none"].map(|quotes| (delimiter, quotes)));
    for (delimiter, quotes) in dialects.cycle().take(36 * server::scale() as usize) {
        let ending = *["\n", "\r\n", "\r"].choose(&mut random).unwrap();
        let is_special = |character: char| delimiter.contains(character) || "\r\n".contains(character);
        let letters = Vec::from_iter(
            "ab7é\"\\,;\t| \n\r#".chars().filter(|&letter| quotes != "none" || !is_special(letter)),
        );
        let (mut table, mut expected) = (["id", "key", "rest"].join(delimiter), BTreeMap::new());
        for id in 0..20 {
            let [key, rest] = [0; 2].map(|_| {
                String::from_iter(
                    (0..random.random_range(0..6)).map(|_| *letters.choose(&mut random).unwrap()),
                )
            });
            let [written, rest] = [&key, &rest].map(|field| match quotes {
                _ if !field.contains(|letter| is_special(letter) || letter == '"') && random.random() => {
                    field.clone()
                }
                "double" => format!("\"{}\"", field.replace('"', "\"\"")),
                "backslash" => format!("\"{}\"", field.replace('\\', "\\\\").replace('"', "\\\"")),
                _ => field.clone(),
            });
            table += &format!("{ending}{id}{delimiter}{written}{delimiter}{rest}");
            *expected.entry(key).or_insert(0) += 1;
        }
        table += if random.random() { ending } else { "" };

        server.ok("reset a", "");
        std::fs::write(server.home.path().join("table"), &table).unwrap();
        let named = if delimiter == " " { &["--delimiter", " "][..] } else { &[] };
        let line = [&["insert", "a", "table", "--column", "key", "--quotes", quotes][..], named].concat();
        let output = server.command(line).output().unwrap();
        assert!(output.status.success(), "{table:?}: {}", String::from_utf8_lossy(&output.stderr));
        let top = server.ok("top a --json", "");
        let read = top.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let read = read
            .map(|entry| (entry["key"].as_str().unwrap().to_owned(), entry["estimate"].as_i64().unwrap()));
        assert_eq!(BTreeMap::from_iter(read), expected, "{table:?}");
    }
}
