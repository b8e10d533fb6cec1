//! The real sidecar, a small model from the real trainer, and sketches of any kind that use it.
#![allow(dead_code)]

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::{LazyLock, Mutex};

use oftener::client::{Client, NewSketch, SketchInfo};
use oftener::sketch::{Batch, Kind, Sample, Sketch, Tally};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::server::{free_port, oftener, wait_until};
use super::stream::zipf;

/// What [`create`] calls the model.
pub const MODEL: &str = "model";

/// Killed when dropped.
pub struct Sidecar {
    pub address: String,
    home: TempDir,
    onnx_runtime: Option<PathBuf>,
    child: Option<Child>,
}

impl Sidecar {
    pub fn on_tcp(onnx_runtime: Option<&Path>) -> Self {
        Self::start(|_| format!("127.0.0.1:{}", free_port()), onnx_runtime)
    }

    pub fn on_socket(onnx_runtime: Option<&Path>) -> Self {
        Self::start(|home| format!("unix:{}", home.join("socket").display()), onnx_runtime)
    }

    fn start(address: impl FnOnce(&Path) -> String, onnx_runtime: Option<&Path>) -> Self {
        let home = TempDir::new().unwrap();
        let mut sidecar = Self {
            address: address(home.path()),
            home,
            onnx_runtime: onnx_runtime.map(Into::into),
            child: None,
        };
        sidecar.restart();
        sidecar
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub fn restart(&mut self) {
        self.kill();
        let mut command = oftener();
        command
            .args(["oracle", "--listen", &self.address])
            .envs(self.onnx_runtime.iter().map(|path| ("ORT_DYLIB_PATH", path)));
        self.child =
            Some(command.stderr(File::create(self.home.path().join("log")).unwrap()).spawn().unwrap());
        wait_until("the sidecar is ready", || self.log().contains("ready grpc=") || !self.is_running());
        assert!(self.is_running(), "{}", self.log());
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    /// Returns once every thread has stopped.
    pub fn freeze(&self) {
        kill_process(self.pid(), Signal::STOP).unwrap();
        wait_until("the sidecar has stopped", || {
            of_threads(self.pid(), "stat").all(|stat| stat.contains(") T "))
        });
    }

    pub fn thaw(&self) {
        kill_process(self.pid(), Signal::CONT).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        self.kill();
    }
}

fn of_threads(process: Pid, file: &str) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.as_raw_nonzero())).unwrap().flatten();
    threads.flat_map(move |thread| fs::read_to_string(thread.path().join(file)))
}

/// The processes that a server or a sidecar runs ONNX Runtime in.
pub fn workers(parent: Pid) -> Vec<Pid> {
    let children: String = of_threads(parent, "children").collect();
    children.split_whitespace().filter_map(|pid| Pid::from_raw(pid.parse().unwrap())).collect()
}

pub fn lines<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Vec<u8> {
    batches.into_iter().flat_map(Batch::iter).flat_map(|(key, _)| [key, b"\n"]).flatten().copied().collect()
}

fn holding(bytes: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

pub fn sample_of<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Sample {
    let mut tally = Tally::new();
    batches.into_iter().for_each(|batch| tally.add(batch).unwrap());
    tally.sample()
}

pub fn train<'a>(batches: impl IntoIterator<Item = &'a Batch>, flags: &str) -> Vec<u8> {
    train_task("oracle", batches, flags).0
}

/// The model, and what the trainer reports. `task` and `flags` are split at spaces.
pub fn train_task<'a>(
    task: &str,
    batches: impl IntoIterator<Item = &'a Batch>,
    flags: &str,
) -> (Vec<u8>, Value) {
    let (keys, out) = (holding(&lines(batches)), holding(b""));
    let mut command = oftener();
    command
        .arg("train")
        .args(task.split(' '))
        .arg(keys.path())
        .args(["--raw", "--json", "--out"])
        .arg(out.path());
    let output = command.args(flags.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    (fs::read(out.path()).unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

/// By `oftener model score`. No key may hold a line feed.
pub fn scores(model: &[u8], keys: &Batch) -> Vec<f32> {
    let (model, keys) = (holding(model), holding(&lines([keys])));
    let output = oftener()
        .args(["model", "score", "--raw"])
        .args([model.path(), keys.path()])
        .stderr(Stdio::inherit())
        .output();
    let text = String::from_utf8(output.unwrap().stdout).unwrap();
    text.lines().map(|line| line.rsplit_once('\t').unwrap().1.parse().unwrap()).collect()
}

/// The past of the streams that [`zipf`] gives.
pub fn history() -> Batch {
    zipf(99, 6_000, 2_000, 1.0)
}

pub fn model() -> &'static [u8] {
    static FILE: LazyLock<Vec<u8>> =
        LazyLock::new(|| train([&history()], "--steps 60 --rows 2048 --hidden 4"));
    &FILE
}

/// Gives a learned kind its model, pushed if need be, and a sample; and a window of arrivals room for all.
pub async fn equip(client: &Client, kind: Kind, new: impl Into<NewSketch>) -> NewSketch {
    let mut new = new.into();
    new.settings = new.settings.kind(kind);
    if kind.counts_arrivals() {
        new.settings = new.settings.window_arrivals(i64::MAX as u64);
    }
    if kind.is_routed() {
        client.push_model(MODEL, model()).await.unwrap();
        (new.model, new.sample) = (Some(MODEL.into()), Some(sample_of([&history()])));
    }
    new
}

pub async fn create(client: &Client, name: &str, kind: Kind, new: impl Into<NewSketch>) -> SketchInfo {
    client.create(name, equip(client, kind, new).await).await.unwrap()
}

/// What a sketch on the server should be, kept in this process.
pub struct Twin(pub Sketch);

impl Twin {
    pub fn of(info: &SketchInfo) -> Self {
        Self(Sketch::empty(info.spec.clone()).unwrap())
    }

    /// For keys from [`zipf`] with up to 50,000 distinct ones, and any others at the cost of a process.
    pub fn scores(&self, batch: &Batch) -> Vec<f32> {
        static KNOWN: LazyLock<Mutex<HashMap<Vec<u8>, f32>>> = LazyLock::new(Mutex::default);
        if self.0.spec().model().is_none() {
            return Vec::new();
        }
        let mut known = KNOWN.lock().unwrap();
        let usual =
            (1..=50_000 * usize::from(known.is_empty())).map(|rank| format!("key-{rank}").into_bytes());
        let new = batch.iter().map(|(key, _)| key.to_vec()).filter(|key| !known.contains_key(key));
        let new = Batch::from_keys(usual.chain(new)).unwrap();
        if !new.is_empty() {
            known.extend(new.iter().map(|(key, _)| key.to_vec()).zip(scores(model(), &new)));
        }
        batch.iter().map(|(key, _)| known[key]).collect()
    }

    pub fn insert(&mut self, batch: &Batch) {
        self.0.insert_scored(batch, &self.scores(batch)).unwrap();
    }
}
