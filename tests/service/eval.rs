//! `oftener eval`, against what the real server then does with the commands that it prints.

use std::fmt::Write;

use serde_json::{Value, json};

use super::stream::{exact, recall, split, zipf};
use super::*;

fn lines<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Vec<u8> {
    batches.into_iter().flat_map(Batch::iter).flat_map(|(key, _)| [key, b"\n"].concat()).collect()
}

fn eval(server: &Server, flags: &str, input: impl AsRef<[u8]>) -> Vec<Value> {
    server
        .ok(&format!("eval --json {flags}"), input)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn column<'a>(rows: &'a [Value], field: &str) -> Vec<&'a Value> {
    rows.iter().map(|row| &row[field]).collect()
}

fn recommended<'a>(rows: &'a [Value], purpose: &str) -> &'a Value {
    let all: Vec<_> = rows
        .iter()
        .filter(|row| row["recommended_for"].as_array().unwrap().contains(&json!(purpose)))
        .collect();
    assert_eq!(all.len(), 1, "{rows:?}");
    all[0]
}

/// Runs the row's commands, counts the input, and checks the row's figures against the server's answers.
async fn check(server: &Server, row: &Value, insert_flags: &str, input: &[u8], counts: &Batch) {
    for command in row["commands"].as_array().unwrap() {
        server.ok(command.as_str().unwrap().strip_prefix("oftener ").unwrap(), "");
    }
    server.ok(format!("insert keys {insert_flags}").trim_end(), input);
    let client = server.client().await;
    let found = client.query("keys", counts).await.unwrap();
    let errors =
        || found.iter().zip(counts.iter()).map(|(found, (_, count))| (found.estimate - count, count));
    let mean = errors().map(|(error, _)| error.abs()).sum::<i64>() as f64 / counts.len() as f64;
    let weighted = errors().map(|(error, count)| (error * count).abs()).sum::<i64>() as f64
        / errors().map(|(_, count)| count.abs()).sum::<i64>() as f64;
    let listed = client.top("keys", 0).await.unwrap().keys;
    let top_keys =
        recall(counts, row["top_keys"].as_u64().unwrap() as usize, listed.iter().map(|row| &row.key[..]));
    let measured = [counts.len(), errors().filter(|&(error, _)| error < 0).count(), top_keys]
        .map(|number| number as f64);
    for (field, figure) in ["distinct_keys", "keys_too_low", "top_keys_found"]
        .into_iter()
        .zip(measured)
        .chain([("mean_error", mean), ("weighted_error", weighted)])
    {
        assert!((row[field].as_f64().unwrap() - figure).abs() < 1e-9, "{field} is {figure}: {row}");
    }
    assert_eq!(json!(client.describe("keys").await.unwrap().spec.memory_bytes()), row["memory_bytes"]);
    client.delete("keys").await.unwrap();
}

#[tokio::test]
async fn every_figure_is_what_the_server_gives_for_the_printed_command() {
    let (server, keys) = (Server::start(), zipf(1, 60_000, 20_000, 1.0));
    let rows = eval(&server, "- --memory 12KiB --top-k 20", lines([&keys]));
    assert_eq!(column(&rows, "kind"), ["compact", "cms", "count-sketch", "bubble", "meta"]);
    for row in &rows {
        check(&server, row, "", &lines([&keys]), &exact([&keys])).await;
    }
    assert_eq!(
        [&recommended(&rows, "point-queries")["kind"], &recommended(&rows, "top-k")["top_keys_found"]],
        [&json!("compact"), &json!(20)]
    );
    let shown = server.ok("eval - --memory 12KiB --top-k 20", lines([&keys]));
    assert!(
        shown.contains("For point queries, use compact")
            && shown.contains("  oftener create keys --kind compact --memory 12KiB --top-k 20\n"),
        "{shown}"
    );
}

#[tokio::test]
async fn models_are_trained_on_the_first_half_and_judged_on_the_second() {
    let (server, halves) = (Server::start(), split(&zipf(2, 40_000, 20_000, 1.0), 20_000));
    let file = server.home.path().join("keys.txt");
    std::fs::write(&file, lines(&halves)).unwrap();
    let rows = eval(&server, "keys.txt --memory 12KiB --top-k 10 --train --steps 20", "");
    let windowed = eval(&server, "keys.txt --memory 12KiB --top-k 10 --train --steps 20 --window 1000", "");
    assert_eq!(column(&rows[5..], "kind"), ["lcms", "optlcms", "meta"]);
    assert_eq!(column(&windowed, "kind"), ["wcss", "lwcss", "lwcss"]);
    let bytes = |row: &Value| {
        ["memory_bytes", "model_bytes", "total_bytes"].map(|field| row[field].as_u64().unwrap())
    };
    let [sketch, model, total] = bytes(&rows[6]);
    assert!(
        sketch == 12 << 10 && total == sketch + model && rows[6]["recommended_for"] == json!([]),
        "{}",
        rows[6]
    );
    let shared = eval(&server, "keys.txt --memory 12KiB --top-k 10 --train --steps 20 --shared-by 50", "");
    assert_eq!(bytes(&shared[6]), [(12 << 10) - model / 50, model, 12 << 10]);

    std::fs::write(&file, lines(&halves[..1])).unwrap();
    let (present, last) = (lines(&halves[1..]), split(&halves[1], 1_000).pop());
    for row in [&rows[0]].into_iter().chain(&rows[5..]) {
        check(&server, row, "", &present, &exact(&halves[1..])).await;
    }
    for row in &windowed {
        check(&server, row, "", &present, &exact(&last)).await;
    }
}

#[tokio::test]
async fn only_the_kinds_that_fit_negative_weights_or_a_time_window_are_run() {
    let (server, keys) = (Server::start(), zipf(3, 9_000, 2_000, 1.0));
    let signed = Batch::from_weighted(
        keys.iter().zip([5, -1, 2].into_iter().cycle()).map(|((key, _), weight)| (key, weight)),
    )
    .unwrap();
    let mut table = "k,w,t\n".to_owned();
    for ((key, weight), second) in signed.iter().zip(1_700_000_000..) {
        writeln!(table, "{},{weight},{second}", str::from_utf8(key).unwrap()).unwrap();
    }
    let rows = eval(&server, "- --column k --weight-column w --memory 8KiB --top-k 5", &table);
    assert_eq!(column(&rows, "kind"), ["cms", "count-sketch", "meta"]);
    check(&server, &rows[0], "--column k --weight-column w", table.as_bytes(), &exact([&signed])).await;

    let rows = eval(&server, "- --column k --time-column t --window 1000s", &table);
    assert_eq!(column(&rows, "kind"), ["compact", "cms", "count-sketch", "lcms"]);
    let in_window = exact(&split(&keys, 1_000).pop()).len();
    assert_eq!(
        ["total_weight", "distinct_keys", "share_in_bounds"].map(|field| rows[0][field].as_f64().unwrap()),
        [1000.0, in_window as f64, 1.0]
    );

    server.fails("eval - --column k --weight-column w --train", &table, &["negative weights"]);
    server.fails("eval - --window 5m", "a\n", &["--time-column"]);
    server.fails("eval -", "", &["no keys"]);
    server.fails("eval - --memory 100", "a\n", &["memory"]);
    server.fails(
        "eval - --column k --weight-column w",
        format!("k,w\na,{}\nb,1\n", i64::MAX),
        &["line 3", "2^63"],
    );
}

#[test]
fn an_error_target_finds_a_size_that_meets_it_where_a_smaller_one_does_not() {
    let (unused, keys) = (Server::stopped(&[]), lines([&zipf(4, 30_000, 10_000, 1.0)]));
    let rows = eval(&unused, "- --error 0.5", &keys);
    assert_eq!(
        column(&rows, "memory_bytes"),
        column(&eval(&unused, &format!("- --error {}%", 0.5 / 300.0), &keys), "memory_bytes")
    );
    assert!(rows.len() >= 3 && rows.iter().all(|row| row["mean_error"].as_f64().unwrap() <= 0.5));
    let best = recommended(&rows, "point-queries");
    let smaller =
        eval(&unused, &format!("- --memory {}", best["memory_bytes"].as_u64().unwrap() * 3 / 4), &keys);
    assert!(
        smaller
            .iter()
            .filter(|row| row["kind"] != "bubble")
            .all(|row| row["mean_error"].as_f64().unwrap() > 0.5)
    );
}

#[test]
fn a_kind_is_recommended_for_top_k_only_if_it_is_better_in_equal_bytes() {
    let (unused, keys) = (Server::stopped(&[]), lines([&zipf(4, 60_000, 3_000, 0.6)]));
    let rows = eval(&unused, "- --error 8", &keys);
    let found = |kind: &str| rows.iter().find(|row| row["kind"] == kind).unwrap()["top_keys_found"].as_u64();
    assert!(
        ["cms", "count-sketch", "bubble"].into_iter().any(|kind| found(kind) > found("compact")),
        "{rows:?}"
    );
    assert_eq!(recommended(&rows, "top-k")["kind"], "compact");
}

#[test]
fn a_learning_window_is_recommended_where_keys_recur_and_only_there() {
    let unused = Server::stopped(&[]);
    let table = |keys: Batch| -> String {
        let row = |(index, (key, _)): (usize, (&[u8], _))| {
            format!("{},{}\n", str::from_utf8(key).unwrap(), 1_700_000_040 + index / 250)
        };
        ["k,t\n".into()].into_iter().chain(keys.iter().enumerate().map(row)).collect()
    };
    let flags = "- --column k --time-column t --window 6m --memory 48KiB --top-k 10";
    for (keys, kind) in [(zipf(1, 180_000, 2_000, 0.5), "lcms"), (zipf(1, 180_000, 1 << 40, 0.1), "compact")]
    {
        let rows = eval(&unused, flags, table(keys));
        let never_too_low = Vec::from_iter(rows.iter().filter(|row| row["keys_too_low"] == 0));
        assert_eq!(never_too_low.len(), 3);
        assert_eq!(recommended(&rows, "point-queries")["kind"] == "lcms", kind == "lcms", "{rows:?}");
    }
    let trained = eval(&unused, &format!("{flags} --train --steps 5"), table(zipf(1, 9_000, 800, 1.0)));
    assert_eq!(column(&trained[3..], "kind"), ["lcms", "lcms", "optlcms"]);
    assert!(
        trained[5]["commands"][2].as_str().unwrap().ends_with("--window 6m --model keys"),
        "{}",
        trained[5]
    );
}

#[test]
fn long_top_keys_are_given_room_and_one_key_is_enough_for_a_report() {
    let unused = Server::stopped(&[]);
    let keys: String = zipf(5, 5_000, 300, 1.0)
        .iter()
        .map(|(key, _)| format!("{:>200}\n", str::from_utf8(key).unwrap()))
        .collect();
    let rows = eval(&unused, "- --memory 64KiB", keys);
    assert!(
        rows[0]["top_keys_found"] == 100
            && rows[0]["commands"][0].as_str().unwrap().ends_with("--key-bytes 250"),
        "{}",
        rows[0]
    );

    std::fs::write(unused.home.path().join("one"), "a\n").unwrap();
    unused.ok("eval one --memory 16KiB --report plot.svg", "");
    let plot = std::fs::read_to_string(unused.home.path().join("plot.svg")).unwrap();
    assert!(plot.starts_with("<svg") && plot.contains("compact") && !plot.contains("NaN"));
    unused.fails("eval one --report one", "", &["which it would replace"]);

    let mut to_full_disk = unused.command("eval one --memory 16KiB --report plot.svg".split(' '));
    let output = to_full_disk.stdout(std::fs::File::create("/dev/full").unwrap()).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("No space left"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_stream_that_does_not_fit_in_memory_is_an_error_and_no_abort() {
    let mut unused = Server::stopped(&[]);
    let keys: String = (0..3_000_000).map(|key| format!("{key}\n")).collect();
    std::fs::write(unused.home.path().join("keys"), keys).unwrap();
    unused.wrapper = ["sh", "-c", "ulimit -d 150000 && exec \"$@\"", "sh"].map(Into::into).into();
    for command in [
        "eval keys",
        "train oracle keys --out model.onnx",
        "train next-arrival keys --window 100 --out model.onnx",
    ] {
        unused.fails(command, "", &["needs more memory than there is", "line"]);
    }
    unused.fails("eval - --memory 1GiB", "a\n", &["no kind fits", "1073741824"]);
}
