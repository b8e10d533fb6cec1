//! What any release has stored still opens whole, and gives the answers that it gave then.

use std::fs;
use std::io::Write;

use oftener::sketch::Sketch;

use super::stored::{
    MODELS, SKETCHES, answers, ask, check, fill, new_file, pack, releases, unpack, write_answers,
};
use super::*;

/// Too large for an export to be kept.
const LARGE: &str = "large";
const FEW: &str = "key-1\nkey-20\nkey-900\nabsent\n";

#[test]
#[ignore = "it writes the files of a new release"]
fn store_this_release() {
    let mut server = Server::stopped(&[]).with_redis();
    server.restart();
    let found = fill(&mut server, |server| {
        assert!(server.stop().success());
        server.restart();
    });
    write_answers(&found, "answers.json");
    let mut scores = serde_json::Map::new();
    for (model, _) in MODELS {
        let file = format!("{model}.onnx");
        new_file(&format!("models/{file}"))
            .write_all(&fs::read(server.home.path().join(&file)).unwrap())
            .unwrap();
        if model != "meta" {
            fs::write(server.home.path().join("few"), FEW).unwrap();
            let line = format!("model score {file} few");
            scores.insert(line.clone(), ask(&server, &line));
        }
    }
    write_answers(&scores.into(), "scores.json");
    for (name, _) in SKETCHES.into_iter().filter(|&(name, _)| name != LARGE) {
        let export = server.run(&format!("export {name} -"), "").stdout;
        new_file(&format!("exports/{name}.sketch")).write_all(&export).unwrap();
    }
    zstd::stream::copy_encode(&server.run("admin backup -", "").stdout[..], new_file("all.backup.zst"), 19)
        .unwrap();
    server.kill();
    pack(&server.data_dir(), "data.tar.zst");
}

#[test]
fn a_data_directory_opens_before_and_after_a_checkpoint() {
    for release in releases() {
        let mut server = Server::stopped(&[]);
        unpack(&release.join("data.tar.zst"), &server.data_dir());
        for _ in 0..2 {
            server.restart();
            check(&server, answers(&release.join("answers.json")));
            assert!(server.stop().success());
            server.ok("admin check", "");
        }
    }
}

#[test]
fn a_backup_restores() {
    for release in releases() {
        let mut server = Server::stopped(&[]);
        server.ok(
            "admin restore -",
            zstd::decode_all(fs::File::open(release.join("all.backup.zst")).unwrap()).unwrap(),
        );
        server.restart();
        check(&server, answers(&release.join("answers.json")));
    }
}

#[test]
fn models_score_alike_and_exports_import() {
    let mut kinds = Vec::new();
    for release in releases() {
        let server = Server::start();
        for (path, _) in server::files(&release.join("models")) {
            let model = path.file_stem().unwrap().to_str().unwrap();
            fs::copy(&path, server.home.path().join(format!("{model}.onnx"))).unwrap();
            server.ok(&format!("model push {model} {model}.onnx"), "");
        }
        fs::write(server.home.path().join("few"), FEW).unwrap();
        check(&server, answers(&release.join("scores.json")));

        for (path, _) in server::files(&release.join("exports")) {
            let (name, export) = (path.file_stem().unwrap().to_str().unwrap(), fs::read(&path).unwrap());
            kinds.push(Sketch::from_bytes(&export).unwrap().spec().kind());
            server.ok(&format!("import {name} -"), export);
            let all = answers(&release.join("answers.json")).into_iter();
            check(&server, all.filter(|(line, _)| line.split(' ').nth(1) == Some(name)));
        }
    }
    assert!(Kind::ALL.iter().all(|kind| kinds.contains(kind)), "a new kind needs golden files");
}

#[test]
fn the_stored_answers_hold_the_exact_counts() {
    for release in releases() {
        let all = answers(&release.join("answers.json"));
        for (name, each) in [
            ("compact", 2),
            ("cms", 2),
            ("lcms", 2),
            ("optlcms", 2),
            ("window", 2),
            ("merged", 6),
            ("cms.heavy", 2_000_000_014),
        ] {
            let (_, rows) = all.iter().find(|(line, _)| line.starts_with(&format!("query {name} "))).unwrap();
            for row in rows.as_array().unwrap() {
                let rank = row["key"]
                    .as_str()
                    .unwrap()
                    .strip_prefix("key-")
                    .map(|rank| rank.parse::<i64>().unwrap());
                let count = rank.map_or(0, |rank| 1000 / rank * each);
                assert!(
                    (row["lower"].as_i64().unwrap()..=row["upper"].as_i64().unwrap()).contains(&count),
                    "{name}: {row}"
                );
            }
        }
    }
}
