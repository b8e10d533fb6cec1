//! Keeps models ready to run: those that oftener trained in this process, and any other in a worker of the [`WorkerPool`].

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::lstm::Lstm;
use super::ngram::Ngram;
use super::worker_pool::{WorkerPool, WorkerSlot};
use super::{Digest, Error, contract, run_guarded};
use crate::machine;
use crate::sketch::Batch;

/// With more models than this, one is dropped, and loaded again when it is needed.
const MAX_LOADED: usize = 32;

pub struct Runner {
    workers: WorkerPool,
    /// Whether even our own models go to ONNX Runtime.
    prefers_runtime: bool,
    loaded: Mutex<LruCache<Digest, Entry>>,
    /// Work here cannot be cancelled, so it is limited to the cores.
    cores: Arc<Semaphore>,
}

struct Entry {
    tenant: String,
    file: Bytes,
    model: Arc<Loaded>,
}

enum Loaded {
    Own(Arc<Own>),
    /// The worker is started when needed.
    Foreign(Arc<WorkerSlot>),
}

enum Own {
    Ngram(Ngram),
    Lstm(Lstm),
}

impl Own {
    fn recognise(file: &[u8]) -> Option<Self> {
        let graph = contract::graph_of(file).ok()?;
        Ngram::recognise(&graph, file)
            .map(Own::Ngram)
            .or_else(|| Lstm::recognise(&graph, file).map(Own::Lstm))
    }

    fn score(&self, keys: &[&[u8]]) -> Vec<f32> {
        match self {
            Own::Ngram(model) => {
                model.forward(&keys.iter().copied().map(contract::ngrams).collect::<Vec<_>>()).scores
            }
            Own::Lstm(model) => model.forward(keys, |_| {}).scores,
        }
    }
}

/// Scores keys on this thread. The file must be one that the trainer wrote.
pub fn score_here(file: &[u8], keys: &Batch) -> Vec<f32> {
    let (model, keys) =
        (Own::recognise(file).expect("the trainer wrote it"), keys.iter().map(|(key, _)| key));
    keys.collect::<Vec<_>>().chunks(super::MAX_CALL_KEYS).flat_map(|keys| model.score(keys)).collect()
}

impl Runner {
    /// For the sidecar, whose workers may take half of the memory. The rest is for the models' files and the calls.
    pub fn alone(onnx_runtime: Option<PathBuf>) -> Self {
        Self::new(onnx_runtime, machine::memory() / 2)
    }

    /// For a process that also holds sketches, which may take half of the memory. The workers may take a quarter.
    pub fn beside_sketches(onnx_runtime: Option<PathBuf>) -> Self {
        Self::new(onnx_runtime, machine::memory() / 4)
    }

    /// Without a path, ONNX Runtime is looked for where the system keeps libraries.
    fn new(onnx_runtime: Option<PathBuf>, worker_bytes: u64) -> Self {
        let cores = Semaphore::new(machine::cores());
        Self {
            workers: WorkerPool::new(onnx_runtime, worker_bytes),
            prefers_runtime: false,
            loaded: LruCache::new_unbounded().into(),
            cores: cores.into(),
        }
    }

    /// From now on runs every model with ONNX Runtime, if that can be loaded.
    pub async fn prefer_runtime(&mut self) -> Result<(), Error> {
        self.workers.check().await.map(|()| self.prefers_runtime = true)
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let core = self.cores.clone().acquire_owned().await;
        run_guarded(move || {
            let _core = core;
            work()
        })
        .await
    }

    pub async fn load(&self, file: Bytes, tenant: &str) -> Result<Digest, Error> {
        let (prefers_runtime, kept) = (self.prefers_runtime, file.clone());
        let reading = self.compute(move || {
            contract::inputs_of(&file)?;
            let own = if prefers_runtime { None } else { Own::recognise(&file) };
            Ok((
                super::digest(&file),
                own.map_or_else(|| Loaded::Foreign(Arc::default()), |own| Loaded::Own(own.into())),
            ))
        });
        let (digest, model) = reading.await?;
        let mut loaded = self.loaded.lock();
        if loaded.get(&digest).is_none() {
            loaded.insert(digest, Entry { tenant: tenant.into(), file: kept, model: model.into() });
        }
        if let Some(victim) = least_deserving(&loaded).filter(|_| loaded.len() > MAX_LOADED) {
            loaded.remove(&victim);
        }
        Ok(digest)
    }

    /// Drops the models whose files nobody else holds any more.
    pub fn unload_unshared(&self) {
        self.loaded.lock().retain(|_, entry| !entry.file.is_unique());
    }

    fn find(&self, digest: &Digest) -> Option<(Arc<Loaded>, Bytes)> {
        self.loaded.lock().get(digest).map(|entry| (entry.model.clone(), entry.file.clone()))
    }

    /// Dropping this future ends a worker that is busy with it.
    pub async fn score(&self, digest: &Digest, keys: Arc<Batch>) -> Result<Vec<f32>, Error> {
        let (model, file) = self.find(digest).ok_or(Error::NotLoaded)?;
        match &*model {
            Loaded::Own(model) => {
                let model = model.clone();
                self.compute(move || Ok(model.score(&keys.iter().map(|(key, _)| key).collect::<Vec<_>>())))
                    .await
            }
            Loaded::Foreign(slot) => self.workers.score(slot, &file, &keys).await,
        }
    }
}

/// The least recently used model of the tenant that has the most loaded.
fn least_deserving(loaded: &LruCache<Digest, Entry>) -> Option<Digest> {
    let models_of = |tenant: &str| loaded.iter().filter(|(_, entry)| entry.tenant == tenant).count();
    loaded
        .iter()
        .min_by_key(|(_, entry)| std::cmp::Reverse(models_of(&entry.tenant)))
        .map(|(digest, _)| *digest)
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::{self, mutations};
    use crate::train::Architecture;

    #[tokio::test]
    async fn a_tenant_with_many_models_pushes_out_only_its_own_and_deleted_ones_are_unloaded() {
        let (runner, whole) = (Runner::alone(None), testing::model(Architecture::Ngram, 0));
        // A reader of protobuf passes over the added field, number 15.
        let files: Vec<Bytes> = (0..=2 * MAX_LOADED as u8)
            .map(|number| [&whole[..], &[15 << 3, number]].concat().into())
            .collect();
        let neighbours = runner.load(files[0].clone(), "neighbour").await.unwrap();
        for file in &files[1..] {
            runner.load(file.clone(), "greedy").await.unwrap();
        }
        runner.unload_unshared();
        assert_eq!((runner.find(&neighbours).is_some(), runner.loaded.lock().len()), (true, MAX_LOADED));
        drop(files);
        runner.unload_unshared();
        assert_eq!(runner.loaded.lock().len(), 0);
    }

    proptest! {
        #![proptest_config(testing::seeded(600))]

        #[test]
        fn fuzzed_models_are_refused_or_safe_to_run(is_lstm: bool, edits in mutations(), is_at_the_end: bool) {
            static FILES: LazyLock<[Vec<u8>; 2]> =
                LazyLock::new(|| [Architecture::Ngram, Architecture::Lstm].map(|network| testing::model(network, 0)));
            let whole = &FILES[usize::from(is_lstm)];
            prop_assert!(Own::recognise(whole).is_some());
            // The weights are most of the file, and its structure is at both ends.
            let (head, tail) = whole.split_at(if is_at_the_end { whole.len() - 300 } else { 600 });
            let file = match is_at_the_end {
                true => [head, &testing::mutate(tail, &edits)].concat(),
                false => [&testing::mutate(head, &edits), tail].concat(),
            };
            if let (Ok(_), Some(own)) = (contract::inputs_of(&file), Own::recognise(&file)) {
                prop_assert_eq!(own.score(&[b"", b"a key"]).len(), 2);
            }
        }
    }
}
