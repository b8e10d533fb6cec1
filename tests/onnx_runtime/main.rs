//! The real ONNX Runtime, in the sidecar and beside the server.
//!
//! `python3` must have the packages of `.ci/requirements.txt`.

#[path = "../support/oracle.rs"]
mod oracle;
#[path = "../support/server.rs"]
mod server;
#[path = "../support/stream.rs"]
mod stream;

#[allow(dead_code, clippy::all)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/plain/oftener.v1.rs"));
}

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use oftener::client::{Client, Code, NewSketch};
use oftener::sketch::{Batch, Kind, Settings};
use oracle::{Sidecar, history, sample_of, scores, train, train_task, workers};
use rustix::process::{Pid, Signal, kill_process};
use server::{Server, export, wait_until};
use stream::{exact, zipf};

fn python(args: &[&str]) -> String {
    let output = Command::new("python3")
        .args(args)
        .env("ORT_DISABLE_TELEMETRY", "1")
        .output()
        .expect("python3 must be installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The Python package's directory.
static RUNTIME: LazyLock<String> =
    LazyLock::new(|| python(&["-c", "import onnxruntime; print(onnxruntime.__path__[0], end='')"]));

/// Our networks, which have passed ONNX's checker, and all that `models.py` writes.
static MODELS: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("models");
    let _ = std::fs::remove_dir_all(&dir);
    std::fs::create_dir_all(&dir).unwrap();
    for (name, flags) in [("ngram", "--steps 300"), ("lstm", "--arch lstm --steps 12 --hidden 48")] {
        std::fs::write(dir.join(format!("{name}.onnx")), train([&history()], flags)).unwrap();
    }
    let predictor = train_task("next-arrival", [&history()], "--window 500 --steps 30 --hidden 8").0;
    std::fs::write(dir.join("returns.onnx"), predictor).unwrap();
    std::fs::write(dir.join("meta.onnx"), train_task("meta --adapt", [&history()], "--steps 30").0).unwrap();
    python(&[concat!(env!("CARGO_MANIFEST_DIR"), "/tests/onnx_runtime/models.py"), dir.to_str().unwrap()]);
    dir
});

fn file(name: &str) -> Vec<u8> {
    std::fs::read(MODELS.join(format!("{name}.onnx"))).unwrap()
}

/// A server that runs models itself, and one with a sidecar.
struct Pair {
    servers: [Server; 2],
    sidecar: Sidecar,
}

impl Pair {
    fn start() -> Self {
        let sidecar = Sidecar::on_socket(Some(Path::new(&*RUNTIME)));
        let flags = [["--onnx-runtime", &RUNTIME], ["--oracle", &sidecar.address]];
        Self {
            servers: flags
                .map(|flags| Server::start_with(&[&flags[..], &["--oracle-timeout", "3s"]].concat())),
            sidecar,
        }
    }

    /// Each server's client, and the parent of its workers.
    async fn sides(&self) -> [(Client, Pid); 2] {
        let client = async |side: usize| self.servers[side].client().await.with_patience(Duration::ZERO);
        [(client(0).await, self.servers[0].pid()), (client(1).await, self.sidecar.pid())]
    }
}

async fn create(client: &Client, model: &str, kind: Kind) {
    client.push_model(model, &file(model)).await.unwrap();
    let mut new =
        NewSketch::from(Settings::default().kind(kind).memory(4 << 10).top_k(5).counters(Kind::Cms));
    (new.model, new.sample) = (Some(model.into()), Some(sample_of([&history()])));
    client.create(model, new).await.unwrap();
}

fn is_running(pid: Pid) -> bool {
    // The first thread is a zombie before the others have gone, and only then can the parent see the end.
    let status = std::fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero()));
    status.is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

#[tokio::test(flavor = "multi_thread")]
async fn onnx_runtime_scores_our_models_as_we_do() {
    let sidecar = Sidecar::on_tcp(Some(Path::new(&*RUNTIME)));
    let mut stub =
        pb::oracle_service_client::OracleServiceClient::connect(format!("http://{}", sidecar.address))
            .await
            .unwrap();
    let odd = (0..300).map(|len| (0..len).map(|at| (11 + (len * 7 + at) % 245) as u8).collect::<Vec<_>>());
    let keys: Vec<Vec<u8>> =
        exact([&history()]).iter().take(700).map(|(key, _)| key.to_vec()).chain(odd).collect();
    for (started, name) in (1..).zip(["ngram", "lstm", "returns"]) {
        let digest = stub
            .load_model(pb::LoadModelRequest { data: file(name), ..Default::default() })
            .await
            .unwrap()
            .into_inner()
            .digest;
        let batch = Some(pb::KeyBatch { keys: keys.clone(), ..Default::default() });
        let theirs = stub.score(pb::ScoreRequest { digest, batch }).await.unwrap().into_inner().scores;
        let ours = scores(&file(name), &Batch::from_keys(&keys).unwrap());
        let gap = ours
            .iter()
            .zip(&theirs)
            .map(|(ours, theirs)| (ours - theirs).abs() / ours.abs().max(1.0))
            .fold(0.0, f32::max);
        println!("{name}: scores differ by {gap:e} at most");
        assert!(
            gap < 2e-5 && ours.len() == keys.len() && ours.iter().any(|score| (score - ours[0]).abs() > 0.01)
        );

        let maps = |worker: &Pid| {
            std::fs::read_to_string(format!("/proc/{}/maps", worker.as_raw_nonzero())).unwrap_or_default()
        };
        assert_eq!(
            workers(sidecar.pid()).iter().filter(|worker| maps(worker).contains("libonnxruntime")).count(),
            started
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn both_paths_make_the_same_sketch_and_can_take_over_from_each_other() {
    let (mut pair, stream) = (Pair::start(), zipf(1, 40_000, 4_000, 1.0));
    let counts = exact([&stream]);
    for (model, kind) in [("ngram", Kind::OptLcms), ("lstm", Kind::Lcms), ("sound", Kind::OptLcms)] {
        let mut answers = Vec::new();
        for (client, _) in pair.sides().await {
            create(&client, model, kind).await;
            client.insert(model, &stream).await.unwrap();
            answers.push((client.query(model, &counts).await.unwrap(), export(&client, model).await));
        }
        assert!(answers[0] == answers[1], "{model}");

        let [first, second] = &mut pair.servers;
        std::mem::swap(&mut first.flags, &mut second.flags);
        for server in [&mut *first, &mut *second] {
            server.restart();
            let found = server.client().await.insert_and_query(model, &counts).await.unwrap().estimates;
            assert!(
                found
                    .iter()
                    .zip(counts.iter())
                    .all(|(found, (_, count))| !found.degraded && found.estimate >= 2 * count)
            );
        }
        pair.servers.swap(0, 1);
    }
}

#[tokio::test]
async fn a_meta_sketch_run_by_onnx_runtime_gives_our_estimates() {
    let (server, counts) = (Server::start(), exact([&zipf(1, 100_000, 3_000, 1.0)]));
    let client = server.client().await;
    client.push_model("m", &file("meta")).await.unwrap();
    let mut new = NewSketch::from(Settings::default().kind(Kind::Meta).memory(9_000).top_k(0));
    new.model = Some("m".into());
    let bricks = (client.create("s", new).await.unwrap().spec.width() - 17) / 32 * 2;
    let ours = client.insert_and_query("s", &counts).await.unwrap().estimates;

    let (model, table) = (MODELS.join("meta.onnx"), server.home.path().join("counts"));
    let lines = counts.iter().map(|(key, count)| format!("{} {count}\n", key.escape_ascii()));
    std::fs::write(&table, lines.collect::<String>()).unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/onnx_runtime/meta.py");
    let theirs = python(&[script, model.to_str().unwrap(), &bricks.to_string(), table.to_str().unwrap()]);
    let gaps: Vec<_> =
        theirs.lines().zip(&ours).map(|(line, ours)| ours.estimate.abs_diff(line.parse().unwrap())).collect();
    // An estimate that lies half way between two counts may be rounded either way.
    assert!(
        gaps.len() == counts.len() && gaps.iter().all(|&gap| gap <= 1) && gaps.iter().sum::<u64>() <= 3,
        "{gaps:?}"
    );
    assert!(ours.iter().filter(|found| found.upper > Some(found.estimate)).count() > counts.len() / 2);
}

#[test]
fn a_model_from_elsewhere_gets_the_inputs_that_the_manual_describes() {
    let (server, read) = (Server::stopped(&[]), |name| std::fs::read_to_string(MODELS.join(name)).unwrap());
    let mut command = server.command(["model", "score", "--raw", "--onnx-runtime", &RUNTIME]);
    let output = command.args([MODELS.join("sound.onnx"), MODELS.join("keys")]).output().unwrap();
    let (found, expected) = (String::from_utf8(output.stdout).unwrap(), read("scores"));
    assert_eq!(
        found.lines().count(),
        expected.lines().count(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    for (found, expected) in found.lines().zip(expected.lines()) {
        let score = found.rsplit_once('\t').unwrap().1;
        assert!(
            (score.parse::<f32>().unwrap() - expected.parse::<f32>().unwrap()).abs() < 1e-4,
            "{found} for {expected}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_models_are_refused_with_the_reason_and_harm_nothing() {
    let pair = Pair::start();
    for (client, _) in pair.sides().await {
        create(&client, "sound", Kind::Lcms).await;
        for (name, phrase) in [
            ("float-input", "`bytes`, float32 [N, 16]"),
            ("fixed-batch", "N is dynamic"),
            ("wide-output", "one score for each key"),
            ("hidden-wide-output", "one score for each"),
            ("two-outputs", "has 2 outputs"),
            ("nan", "gives NaN"),
            ("random", "draws random numbers"),
            ("batch-dependent", "depend on its key alone"),
            ("ascii-only", "fails to run"),
            ("unknown-operator", "cannot be loaded"),
            ("foreign-operator", "com.microsoft"),
            ("outside-file", "outside files"),
            ("nested-outside-file", "outside files"),
            ("endless", "too slow"),
            ("greedy", "alloc"),
        ] {
            let error = client.push_model("bad", &file(name)).await.unwrap_err();
            assert!(
                error.code() == Code::InvalidArgument && error.to_string().contains(phrase),
                "{name}: {error}"
            );
            client.insert("sound", &Batch::from_keys([name]).unwrap()).await.unwrap();
        }
        assert_eq!(client.list_models().await.unwrap().len(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_that_fails_on_one_key_costs_only_that_batch() {
    let pair = Pair::start();
    for (client, parent) in pair.sides().await {
        let faults = [
            ("nan", Code::FailedPrecondition),
            ("endless", Code::Unavailable),
            ("greedy", Code::FailedPrecondition),
        ];
        for (fault, code) in faults {
            let (name, bad) = (format!("{fault}-on-one-key"), Batch::from_keys(["fine", "~~~~"]).unwrap());
            create(&client, &name, Kind::OptLcms).await;
            assert_eq!(client.insert(&name, &bad).await.unwrap_err().code(), code, "{name}");
            assert!(client.query(&name, &bad).await.unwrap()[1].degraded);
            client.insert(&name, &Batch::from_keys(["next"]).unwrap()).await.unwrap();
            assert_eq!(client.describe(&name).await.unwrap().total_weight, 1);
        }
        wait_until("only one worker for each model is left", || {
            workers(parent).into_iter().filter(|&pid| is_running(pid)).count() == 3
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_worker_is_replaced_and_a_busy_one_ends_with_its_parent() {
    let mut pair = Pair::start();
    let [_, (client, parent)] = pair.sides().await;
    create(&client, "endless-on-one-key", Kind::Lcms).await;
    let first = workers(parent)[0];
    kill_process(first, Signal::KILL).unwrap();
    wait_until("the worker is gone", || !is_running(first));
    let insert = async |key| client.insert("endless-on-one-key", &Batch::from_keys([key]).unwrap()).await;
    insert("new").await.unwrap();

    let second = workers(parent)[0];
    let killing = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        pair.sidecar.kill();
    };
    assert_eq!(tokio::join!(insert("~~~~"), killing).0.unwrap_err().code(), Code::Unavailable);
    wait_until("the worker is gone", || !is_running(second));
}
