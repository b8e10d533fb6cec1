//! ONNX Runtime in a process of its own for each model, which can crash, hang or run out of memory by itself.
//!
//! Frames go over its standard input and output: a 32-bit length, and that many bytes. It is sent the model, and
//! then batches of keys. It answers its start and each frame with a 1 and the scores, or a 0 and a reason.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use ort::session::{Session, SessionInputValue};
use ort::value::Tensor;
use rustix::process::{Resource, Rlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::OwnedSemaphorePermit;

use super::contract::{self, Input};
use super::{Error, MAX_CALL_KEYS};
use crate::sketch::Batch;

/// The hidden command that runs [`main`].
pub const COMMAND: &str = "oracle-worker";
/// A worker is not asked again after this long, and ends by itself a little later.
const MAX_IDLE: Duration = Duration::from_secs(300);
/// An LSTM's buffers grow with the batch.
const KEYS_PER_RUN: usize = 256;
const MAX_REASON_CHARS: usize = 400;
const MAX_REPLY_BYTES: usize = 8 * MAX_CALL_KEYS;

pub(super) struct Worker {
    process: Child,
    requests: ChildStdin,
    replies: ChildStdout,
    last_asked: Instant,
    /// Its limit on memory, with a permit for each MiB.
    memory: OwnedSemaphorePermit,
}

impl Worker {
    pub async fn start(onnx_runtime: Option<&Path>, memory: OwnedSemaphorePermit) -> Result<Self, Error> {
        let spawn = || {
            // This path works even after an upgrade has replaced the file.
            let program = Some(PathBuf::from("/proc/self/exe")).filter(|program| program.exists());
            let mut command = Command::new(program.map_or_else(std::env::current_exe, Ok)?);
            command.arg0("oftener").arg(COMMAND).arg("--").arg(library(onnx_runtime)?);
            command.arg(memory.num_permits().to_string());
            command.env("ORT_DISABLE_TELEMETRY", "1").process_group(0).kill_on_drop(true);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()
        };
        let mut process =
            spawn().map_err(|error| Error::Unavailable(format!("cannot start a worker: {error}")))?;
        let (requests, replies) = process.stdin.take().zip(process.stdout.take()).expect("both are piped");
        let mut worker = Self { process, requests, replies, last_asked: Instant::now(), memory };
        worker.reply().await.map_err(Error::NoRuntime)?;
        Ok(worker)
    }

    pub fn if_alive(mut self) -> Option<Self> {
        (matches!(self.process.try_wait(), Ok(None)) && self.last_asked.elapsed() < MAX_IDLE).then_some(self)
    }

    pub async fn load(mut self, file: &[u8]) -> Result<Self, Error> {
        self.ask(file).await.map_err(|reason| Error::Model(format!("cannot be loaded: {reason}")))?;
        Ok(self)
    }

    pub async fn score(&mut self, keys: &Batch) -> Result<Vec<f32>, Error> {
        let request = postcard::to_stdvec(&keys.iter().map(|(key, _)| key).collect::<Vec<_>>());
        let scores = self.ask(&request.expect("plain data always encodes")).await;
        Ok(bytemuck::pod_collect_to_vec(
            &scores.map_err(|reason| Error::Model(format!("fails to run: {reason}")))?,
        ))
    }

    async fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, String> {
        self.last_asked = Instant::now();
        // If the worker has gone, reading says so.
        let _ = self.requests.write_all(&framed(request)).await;
        self.reply().await
    }

    async fn reply(&mut self) -> Result<Vec<u8>, String> {
        let reading = async {
            let mut frame = vec![0; (self.replies.read_u32_le().await? as usize).min(MAX_REPLY_BYTES)];
            self.replies.read_exact(&mut frame).await.map(|_| frame)
        };
        match reading.await.unwrap_or_default().split_first() {
            Some((1, scores)) => Ok(scores.to_vec()),
            Some((_, reason)) => Err(String::from_utf8_lossy(reason).replace(char::is_control, " ")),
            None => Err(format!(
                "ONNX Runtime crashed, or could not allocate within {} MiB",
                self.memory.num_permits()
            )),
        }
    }
}

/// Whether more memory might have helped. ONNX Runtime says so only in the words of its message.
pub(super) fn lacked_memory(error: &Error) -> bool {
    matches!(error, Error::Model(reason) if reason.contains("alloc"))
}

fn framed(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

/// The path may name the library, or a directory that holds it as the Python package does.
fn library(path: Option<&Path>) -> io::Result<PathBuf> {
    let Some(path) = path else { return Ok("libonnxruntime.so".into()) };
    let inside =
        ["", "lib", "capi", "onnxruntime/capi"].into_iter().flat_map(|dir| path.join(dir).read_dir());
    let is_library = |file: &PathBuf| {
        file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"libonnxruntime."))
    };
    std::path::absolute(
        inside.flatten().flatten().map(|entry| entry.path()).find(is_library).unwrap_or(path.into()),
    )
}

/// The worker's side. It ends when its standard input does.
pub fn main(library: &Path, memory_mib: u64) -> io::Result<()> {
    for (resource, most) in [(Resource::Data, memory_mib << 20), (Resource::Core, 0)] {
        // This fails only under a limit that is lower already.
        let _ = setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) });
    }
    // Where Linux ends a single process when memory runs out, it should be this one and not the server.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let (sender, requests) = std::sync::mpsc::channel();
    // A thread of its own notices that the parent has gone, even while a model loops for ever.
    std::thread::spawn(move || {
        while read_frame().is_ok_and(|frame| sender.send(frame).is_ok()) {}
        std::process::exit(0)
    });
    let environment = ort::init_from(library)
        .map_err(text)
        .and_then(|builder| builder.with_telemetry(false).build().map_err(text));
    reply(environment.as_ref().map(|_| &[][..]))?;
    let (Ok(environment), Ok(file)) = (environment, requests.recv()) else { return Ok(()) };
    let loaded = load(&environment, &file);
    reply(loaded.as_ref().map(|_| &[][..]))?;
    let Ok((mut session, inputs)) = loaded else { return Ok(()) };
    while let Ok(request) = requests.recv_timeout(MAX_IDLE + MAX_IDLE / 10) {
        let keys: Vec<&[u8]> = postcard::from_bytes(&request).map_err(io::Error::other)?;
        let runs = keys.chunks(KEYS_PER_RUN).map(|keys| run(&mut session, &inputs, keys));
        reply(runs.collect::<Result<Vec<_>, _>>().map(|scores| scores.concat()).as_deref())?;
    }
    Ok(())
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

fn read_frame() -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    io::stdin().read_exact(&mut len)?;
    let mut frame = vec![0; u32::from_le_bytes(len) as usize];
    io::stdin().read_exact(&mut frame).map(|()| frame)
}

fn reply(outcome: Result<&[f32], &String>) -> io::Result<()> {
    let frame = match outcome {
        Ok(scores) => [&[1], bytemuck::cast_slice(scores)].concat(),
        Err(reason) => format!("\0{reason:.MAX_REASON_CHARS$}").into_bytes(),
    };
    io::stdout().write_all(&framed(&frame)).and_then(|()| io::stdout().flush())
}

fn load(environment: &ort::environment::Environment, file: &[u8]) -> Result<(Session, Vec<Input>), String> {
    let builder = Session::builder(environment).map_err(text)?.with_intra_threads(1).map_err(text)?;
    // ONNX Runtime has a format of its own, which would pass by the screening.
    let mut builder = builder.with_config_entry("session.load_model_format", "ONNX").map_err(text)?;
    Ok((builder.commit_from_memory(file).map_err(text)?, contract::inputs_of(file).map_err(text)?))
}

fn run(session: &mut Session, inputs: &[Input], keys: &[&[u8]]) -> Result<Vec<f32>, String> {
    let feed = |input: &Input| {
        let rows = Tensor::from_array(([keys.len(), input.width()], input.rows(keys)));
        rows.map(|rows| (input.name(), SessionInputValue::from(rows)))
    };
    let outputs =
        session.run(inputs.iter().map(feed).collect::<Result<Vec<_>, _>>().map_err(text)?).map_err(text)?;
    let (shape, scores) = outputs[0].try_extract_tensor::<f32>().map_err(text)?;
    if scores.len() != keys.len() {
        return Err(format!(
            "its output has the shape {shape} for {} keys, and must be one score for each",
            keys.len()
        ));
    }
    Ok(scores.to_vec())
}
