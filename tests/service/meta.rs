//! `meta` through the real binary, with models from the real trainer.

use oftener::client::{Code, ImportMode, NewSketch, Task};
use oftener::sketch::Sketch;

use super::oracle::{lines, model, train_task};
use super::server::export;
use super::stream::{exact, zipf};
use super::*;

/// Counts that no Zipf stream has: most keys come 9 times, and every tenth 400 times.
fn two_levels(prefix: &str) -> Batch {
    Batch::from_weighted(
        (0..3_000).map(|key| (format!("{prefix}{key}"), if key % 10 == 0 { 400 } else { 9 })),
    )
    .unwrap()
}

fn adapted(flags: &str) -> Vec<u8> {
    let counts = two_levels("past");
    let arrivals = counts.iter().flat_map(|(key, count)| std::iter::repeat_n(key, count as usize));
    train_task("meta --adapt", [&Batch::from_keys(arrivals).unwrap()], flags).0
}

fn with_model(model: Option<&str>) -> NewSketch {
    let mut new = NewSketch::from(Settings::default().kind(Kind::Meta).memory(6_000).top_k(0));
    new.model = model.map(Into::into);
    new
}

async fn mean_error(client: &Client, model: Option<&str>, counts: &Batch) -> f64 {
    let name = client.create(model.unwrap_or("built-in"), with_model(model)).await.unwrap().name;
    let found = client.insert_and_query(&name, counts).await.unwrap().estimates;
    let errors = found.iter().zip(counts.iter()).map(|(found, (_, count))| found.estimate.abs_diff(count));
    errors.sum::<u64>() as f64 / counts.len() as f64
}

#[tokio::test]
async fn pre_training_is_seeded_and_soon_far_better_than_its_first_weights() {
    let server = Server::start();
    let client = server.client().await;
    let train = |flags: &str| {
        server.ok(&format!("train meta --out m.onnx {flags}"), "");
        std::fs::read(server.home.path().join("m.onnx")).unwrap()
    };
    let (first, trained) = (train("--steps 1"), train("--steps 150"));
    assert!(first == train("--steps 1") && first != train("--steps 1 --seed 1"));
    let (counts, mut errors) = (exact([&zipf(1, 150_000, 3_000, 1.0)]), Vec::new());
    for (name, file) in [("first", first), ("trained", trained)] {
        assert_eq!(client.push_model(name, &file).await.unwrap().task, Task::Meta);
        errors.push(mean_error(&client, Some(name), &counts).await);
    }
    assert!(errors[1] < 0.7 * errors[0], "{errors:?}");
}

#[tokio::test]
async fn an_adapted_model_is_better_on_new_keys_and_its_sketches_outlive_a_kill_and_travel() {
    let (mut server, elsewhere, file) = (Server::start(), Server::start(), adapted("--steps 150"));
    let (client, theirs, counts) = (server.client().await, elsewhere.client().await, two_levels("present"));
    client.push_model("advanced", &file).await.unwrap();
    let (basic, advanced) =
        (mean_error(&client, None, &counts).await, mean_error(&client, Some("advanced"), &counts).await);
    assert!(advanced < 0.8 * basic, "{advanced} and {basic}");

    let (before, found) =
        (export(&client, "advanced").await, client.query("advanced", &counts).await.unwrap());
    server.restart();
    assert!(export(&client, "advanced").await == before);
    server.fails("model delete advanced", "", &["is used by"]);
    server.fails("merge built-in advanced", "", &["differ in model: the built-in one and advanced (digest"]);

    let sketch = Sketch::from_bytes(&before).unwrap();
    assert_eq!(sketch.query(&counts), found);
    let refusal = theirs.import_sketch("s", &sketch, ImportMode::Create).await.unwrap_err();
    assert_eq!((refusal.code(), refusal.reason()), (Code::FailedPrecondition, Some("MODEL_MISSING")));
    theirs.push_model("renamed", &file).await.unwrap();
    theirs.import_sketch("s", &sketch, ImportMode::Create).await.unwrap();
    assert_eq!(theirs.query("s", &counts).await.unwrap(), found);
}

#[tokio::test]
async fn a_listing_of_many_sketches_with_weights_in_their_specs_is_whole() {
    let server = Server::start();
    let client = server.client().await;
    client.push_model("m", &adapted("--steps 1")).await.unwrap();
    let names: Vec<_> = (0..320).map(|number| number.to_string()).collect();
    futures_util::future::try_join_all(names.iter().map(|name| client.create(name, with_model(Some("m")))))
        .await
        .unwrap();
    assert_eq!(client.list().await.unwrap().sketches.len(), names.len());
}

#[tokio::test]
async fn describe_warns_while_there_are_more_keys_than_the_model_was_trained_for() {
    let server = Server::start();
    let client = server.client().await;
    client.create("s", with_model(None)).await.unwrap();
    let keys = |range: std::ops::Range<u32>, weight| {
        Batch::from_weighted(range.map(|key| (key.to_le_bytes(), weight))).unwrap()
    };
    for (batch, warns) in [
        (keys(0..15_000, 1_000), false),
        (keys(15_000..100_000, 1), true),
        (keys(15_000..100_000, -1), false),
    ] {
        client.insert("s", &batch).await.unwrap();
        let warnings = client.describe("s").await.unwrap().warnings;
        assert_eq!(
            warnings.iter().any(|warning| warning.contains("meant for up to 38912")),
            warns,
            "{warnings:?}"
        );
    }
}

#[test]
fn wrong_models_and_small_samples_are_refused_with_the_reason() {
    let (server, file) = (Server::start(), adapted("--steps 1"));
    server.ok("model push heavy -", model());
    server.ok("model push networks -", &file);
    let not_finite = [&file[..file.len() - 4], &f32::NAN.to_le_bytes()].concat();
    let at = file.windows(4).position(|bytes| bytes == b"Relu").unwrap();
    let other_shape = [&file[..at], b"Tanh", &file[at + 4..]].concat();
    let few = lines([&zipf(1, 5_000, 999, 0.1)]);
    for (line, input, phrases) in [
        ("create x --kind meta --model heavy", &[][..], &["for the task oracle", "oftener train meta"][..]),
        ("create x --kind lwcss --model networks", &[], &["for the task meta"]),
        ("create x --kind meta --window 5m", &[], &["only for compact, cms, count-sketch, lcms and optlcms"]),
        ("create x --kind meta --memory 1KB", &[], &["memory must be from 1240"]),
        ("model push x -", &not_finite, &["finite weights"]),
        ("model push x -", &other_shape, &["not of the shape"]),
        ("model score - /dev/null", &file, &["gives no scores"]),
        (
            "train meta --adapt - --out x.onnx",
            &few,
            &["too small to adapt on", "at least 1000 distinct keys"],
        ),
    ] {
        server.fails(line, input, phrases);
    }
    server.ok("create x --kind meta", "");
    server.fails(
        "insert x --column k --weight-column w",
        "k,w\na,36028797018963969\n",
        &["36028797018963968 at most"],
    );
}
