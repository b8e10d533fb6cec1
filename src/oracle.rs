//! Scores keys with ONNX models, in this process or through the sidecar.
//!
//! A key's score comes from the [`cache`] if it can. The misses of all callers of one model are gathered in its
//! [`queue`] and sent to the back end: a [`runner`] of our own, or the one in the sidecar.

mod cache;
mod contract;
pub mod lstm;
pub mod meta;
pub mod ngram;
mod onnx;
mod probe;
mod queue;
mod remote;
mod runner;
mod screen;
pub mod sidecar;
pub mod worker;
mod worker_pool;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use sha2::{Digest as _, Sha256};

pub use contract::{NGRAMS, WHOLE_KEY_NGRAMS, ngrams};
pub use remote::Remote;
pub use runner::{Runner, score_here};

use crate::resource::Task;
use crate::sketch::Batch;
use crate::sketch::meta::network::Network;
use crate::telemetry::metrics;
use crate::turns::Turns;
use cache::Cache;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
pub const MAX_TIMEOUT: Duration = Duration::from_secs(60);
pub const DEFAULT_CACHE_BYTES: u64 = 16 << 20;
/// The most hidden units of a model that oftener trains, or runs without ONNX Runtime.
pub const MAX_HIDDEN: usize = 512;
/// The most that one call of a back end carries, but for one more key.
const MAX_CALL_KEYS: usize = 1024;
const MAX_CALL_BYTES: usize = 1 << 20;

pub type Digest = [u8; 32];
pub type Canaries = [f32; probe::CANARIES];

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The model is at fault.
    #[error("the model {0}")]
    Model(String),
    #[error(
        "this model needs ONNX Runtime 1.24 or later, which could not be loaded ({0}); name it with --onnx-runtime"
    )]
    NoRuntime(String),
    #[error("the oracle is unavailable: {0}")]
    Unavailable(String),
    #[error("the oracle gave no answer within {0:?}")]
    TimedOut(Duration),
    #[error("the oracle has not been sent this model")]
    NotLoaded,
}

/// A model that passed its trial.
pub struct Model {
    pub file: Bytes,
    pub digest: Digest,
    pub task: Task,
    /// The weights of a model for the task `meta`.
    pub network: Option<Arc<Network>>,
    /// What it gave for the first probe keys. Any back end must go on giving that.
    pub canaries: Canaries,
    /// Keeps its keys apart from other models' in the cache.
    cache_seed: u64,
    queue: queue::Queue,
}

impl Model {
    pub fn new(file: Bytes, canaries: Canaries) -> Arc<Self> {
        let (digest, task) =
            (digest(&file), contract::graph_of(&file).as_ref().map_or(Task::default(), contract::task_of));
        let network = (task == Task::Meta).then(|| Network::ending(&file)).flatten();
        Arc::new(Self {
            file,
            digest,
            task,
            network,
            canaries,
            cache_seed: rand::random(),
            queue: Default::default(),
        })
    }
}

pub fn digest(file: &[u8]) -> Digest {
    Sha256::digest(file).into()
}

pub enum Backend {
    Local(Runner),
    Sidecar(Remote),
}

pub struct Oracle {
    backend: Backend,
    cache: Cache,
    /// For one call of the back end.
    timeout: Duration,
}

/// A score for each key, which is NaN where none could be had.
pub struct Scores {
    pub values: Vec<f32>,
    /// Why some could not be had.
    pub failure: Option<Error>,
}

impl Scores {
    pub fn complete(self) -> Result<Vec<f32>, Error> {
        self.failure.map_or(Ok(self.values), Err)
    }
}

/// Whether a caller would rather go without scores than wait for a back end that has just timed out.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Every,
    Available,
}

/// The tenant that a model belongs to. The default is for a command that has the oracle to itself.
#[derive(Clone, Copy, Default)]
pub struct Owner<'a> {
    pub tenant: &'a str,
    /// Its turns at the back end.
    pub turns: Option<&'a Turns>,
}

impl Oracle {
    pub fn new(backend: Backend, cache_bytes: u64, timeout: Duration) -> Arc<Self> {
        Arc::new(Self { backend, cache: Cache::new(cache_bytes), timeout })
    }

    /// An oracle that runs models in this process, with next to no cache.
    pub fn local(onnx_runtime: Option<PathBuf>) -> Arc<Self> {
        Self::new(Backend::Local(Runner::beside_sketches(onnx_runtime)), 0, MAX_TIMEOUT)
    }

    /// Tries a new model out, and says what is wrong with it if it will not do.
    pub async fn admit(&self, file: Bytes, owner: Owner<'_>) -> Result<Arc<Model>, Error> {
        let checking = move || {
            let model = Model::new(file, Canaries::default());
            match model.task {
                Task::Meta => meta::check(&model.file).map(|()| model),
                _ => contract::inputs_of(&model.file).map(|_| model),
            }
        };
        let model = run_guarded(checking).await?;
        if model.task == Task::Meta {
            return Ok(model);
        }
        let limit = self.timeout / 5;
        let too_slow =
            || Error::Model(format!("is too slow: it must score {} keys in {limit:?}", probe::KEYS));
        let call = async |keys| match self.call(&model, keys, owner.tenant).await {
            Err(Error::TimedOut(_)) if self.is_responsive().await => Err(too_slow()),
            scores => scores,
        };
        // The first call loads the model, which is not held against its speed.
        let alone = call(probe::keys(0..1)).await?;
        let timed = async || {
            let began = Instant::now();
            let scores = call(probe::keys(0..probe::KEYS)).await?;
            Ok::<_, Error>((began.elapsed() <= limit).then_some(scores))
        };
        // The first large call may restart the model's worker with more memory, so a slow call gets a second try.
        let all = match timed().await? {
            Some(scores) => scores,
            None => timed().await?.ok_or_else(too_slow)?,
        };
        probe::check(&all, 0..1, &alone)?;
        let reordered = (0..probe::KEYS).rev().step_by(7);
        probe::check(&all, reordered.clone(), &call(probe::keys(reordered)).await?)?;
        let Model { file, digest, task, cache_seed, .. } = &*model;
        let (file, canaries) = (file.clone(), std::array::from_fn(|number| all[number]));
        Ok(Arc::new(Model {
            file,
            digest: *digest,
            task: *task,
            network: None,
            canaries,
            cache_seed: *cache_seed,
            queue: Default::default(),
        }))
    }

    pub async fn score(
        self: &Arc<Self>,
        model: &Arc<Model>,
        keys: &Batch,
        need: Need,
        owner: Owner<'_>,
    ) -> Scores {
        let hashes = cache::hashes(keys, model.cache_seed);
        let mut values: Vec<f32> = hashes.iter().map(|&hash| self.cache.get(hash)).collect();
        if !values.iter().fold(false, |misses, value| misses | value.is_nan()) {
            metrics().scored(keys.len(), 0);
            return Scores { values, failure: None };
        }
        let (mut found, mut calls) = (HashMap::new(), vec![(Batch::new(), Vec::new())]);
        for ((key, _), (&hash, _)) in
            keys.iter().zip(hashes.iter().zip(&values)).filter(|(_, (_, value))| value.is_nan())
        {
            if found.insert(hash, f32::NAN).is_none() {
                if calls.last().is_some_and(|(keys, _)| is_full(keys)) {
                    calls.push(Default::default());
                }
                let (keys, hashes) = calls.last_mut().expect("there is always one");
                keys.push(key, 1).expect("the key came from a batch");
                hashes.push(hash);
            }
        }
        metrics().scored(keys.len(), found.len());
        let mut failure = None;
        for (keys, hashes) in calls {
            let scores = match self.enqueue(model, keys, need, owner).await {
                Ok(scores) => scores,
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            };
            for (hash, score) in hashes.into_iter().zip(scores) {
                if score.is_finite() {
                    self.cache.put(hash, score);
                    found.insert(hash, score);
                } else {
                    failure = Some(Error::Model(format!("gives {score} for one of these keys")));
                }
            }
        }
        values
            .iter_mut()
            .zip(&hashes)
            .filter(|(value, _)| value.is_nan())
            .for_each(|(value, hash)| *value = found[hash]);
        Scores { values, failure }
    }

    /// Frees what running a model took, once the model itself is gone. The sidecar has its own memory.
    pub fn unload_deleted(&self) {
        if let Backend::Local(runner) = &self.backend {
            runner.unload_unshared();
        }
    }

    /// Tells a slow model from a sidecar that has frozen.
    async fn is_responsive(&self) -> bool {
        let Backend::Sidecar(sidecar) = &self.backend else { return true };
        !matches!(sidecar.check(self.timeout).await, Err(Error::TimedOut(_)))
    }

    /// One call of the back end, which is sent the model first if it lacks it, as after a restart.
    async fn call(&self, model: &Model, keys: Batch, tenant: &str) -> Result<Vec<f32>, Error> {
        let keys = Arc::new(keys);
        let score = async || match &self.backend {
            Backend::Local(runner) => runner.score(&model.digest, keys.clone()).await,
            Backend::Sidecar(sidecar) => sidecar.score(&model.digest, &keys, self.timeout).await,
        };
        let scoring = async {
            match (score().await, &self.backend) {
                (Err(Error::NotLoaded), Backend::Local(runner)) => {
                    runner.load(model.file.clone(), tenant).await.map(drop)?
                }
                (Err(Error::NotLoaded), Backend::Sidecar(sidecar)) => {
                    sidecar.load(model.file.clone(), tenant).await?
                }
                (scores, _) => return scores,
            }
            score().await
        };
        let scores = tokio::time::timeout(self.timeout, scoring)
            .await
            .map_err(|_| Error::TimedOut(self.timeout))??;
        if scores.len() != keys.len() {
            return Err(Error::Unavailable(format!(
                "it gave {} scores for {} keys",
                scores.len(),
                keys.len()
            )));
        }
        Ok(scores)
    }
}

fn is_full(keys: &Batch) -> bool {
    keys.len() >= MAX_CALL_KEYS || keys.text.len() >= MAX_CALL_BYTES
}

/// A panic while a model runs becomes an error, since the model came from a user.
async fn run_guarded<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Unavailable(error.to_string()))?
}
