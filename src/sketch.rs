//! The sketches: fixed-memory summaries that say how often a key occurred and which keys occur most.
//!
//! Nothing here does I/O, reads a clock or is async, and the same calls always give the same bytes.
//!
//! ```
//! use oftener::sketch::{Batch, Settings, Sketch};
//!
//! let mut sketch = Sketch::new(&Settings::default().memory(64 * 1024))?;
//! sketch.insert(&Batch::from_keys(["tea", "milk", "tea"])?)?;
//!
//! assert_eq!(sketch.estimate("tea").estimate, 2);
//! assert_eq!(sketch.top(1)?.keys[0].key, b"tea");
//! # Ok::<(), oftener::sketch::Error>(())
//! ```

mod answer;
mod batch;
mod cms;
mod compact;
mod count_sketch;
mod encoding;
mod error;
mod kernel;
mod key_table;
mod kind;
mod linear;
mod noise;
mod rows;
mod spec;
mod totals;
mod words;

use std::sync::OnceLock;

pub use answer::{CONFIDENCE, Estimate, InnerProduct, Top, TopKey};
pub use batch::Batch;
pub(crate) use encoding::{Decoder, Encoder};
pub use error::Error;
pub use kind::Kind;
pub use spec::{Settings, Size, Spec};
pub(crate) use totals::Totals;

use key_table::KeyTable;
use kind::{Contents, Counting};
use noise::Noise;
use words::Words;

#[cfg(target_endian = "big")]
compile_error!("counters are stored as they lie in memory, which must be little-endian");

/// A sketch of any [`Kind`].
pub struct Sketch {
    spec: Spec,
    counting: Box<dyn Counting>,
    contents: Contents,
    /// Measured from the counters when first needed, and forgotten when they change.
    noise: OnceLock<Noise>,
}

impl Sketch {
    /// An empty sketch.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        Self::empty(settings.resolve()?)
    }

    /// An empty sketch that can be merged with any other of the same spec.
    pub fn empty(spec: Spec) -> Result<Self, Error> {
        let contents = Contents {
            words: Words::zeroed(spec.words())?,
            table: KeyTable::new(spec.top_k, spec.key_bytes),
            totals: Totals::default(),
        };
        Ok(Self::assemble(spec, contents))
    }

    fn assemble(spec: Spec, contents: Contents) -> Self {
        let counting = (spec.kind.family().counting)(&spec);
        Self { spec, counting, contents, noise: OnceLock::new() }
    }

    /// The shape that the settings were resolved to.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The sum of all weights inserted or merged in.
    pub fn total_weight(&self) -> i64 {
        self.totals().net()
    }

    pub(crate) fn totals(&self) -> Totals {
        self.contents.totals
    }

    /// Counts the whole batch, or nothing of it if any entry is refused.
    pub fn insert(&mut self, batch: &Batch) -> Result<(), Error> {
        let totals = self.totals().after_batch(self.spec.kind, batch)?;
        self.noise.take();
        self.counting.insert(&mut self.contents, batch, totals);
        self.contents.totals = totals;
        Ok(())
    }

    /// How often each key of the batch occurred, in order. The batch's weights are not used.
    pub fn query(&self, batch: &Batch) -> Vec<Estimate> {
        let mut estimates = Vec::with_capacity(batch.len());
        rows::for_each_chunk(batch, &self.spec, |chunk| self.estimate_hashes(chunk.hashes, &mut estimates));
        estimates
    }

    /// How often one key occurred. [`Sketch::query`] is faster for many.
    pub fn estimate(&self, key: impl AsRef<[u8]>) -> Estimate {
        let mut estimates = Vec::with_capacity(1);
        self.estimate_hashes(&[rows::hash(key.as_ref(), self.spec.seed)], &mut estimates);
        estimates[0]
    }

    fn estimate_hashes(&self, hashes: &[u64], estimates: &mut Vec<Estimate>) {
        let (noise, totals) = (self.noise(), self.totals());
        let mut readings = [0; rows::MAX_CHUNK];
        for hashes in hashes.chunks(rows::chunk_len(self.spec.depth)) {
            let readings = &mut readings[..hashes.len()];
            self.counting.read(&self.contents, hashes, readings);
            estimates.extend(readings.iter().map(|&reading| noise.bound(reading, totals)));
        }
    }

    fn noise(&self) -> Noise {
        *self.noise.get_or_init(|| self.counting.noise(&self.contents))
    }

    /// The `k` heaviest keys, or as many as the key table holds. Ties go by key.
    pub fn top(&self, k: usize) -> Result<Top, Error> {
        if self.spec.top_k == 0 {
            return Err(Error::Unsupported(
                "the sketch was created with top_k 0, so it keeps no keys".into(),
            ));
        }
        let table = &self.contents.table;
        let hashes: Vec<u64> = table.entries().map(|entry| entry.hash).collect();
        let mut estimates = Vec::with_capacity(hashes.len());
        self.estimate_hashes(&hashes, &mut estimates);

        let mut ranked: Vec<_> = table.entries().map(|entry| entry.key).zip(estimates).collect();
        ranked.sort_unstable_by(|a, b| b.1.estimate.cmp(&a.1.estimate).then(a.0.cmp(b.0)));
        let listed = ranked.iter().take(k).take_while(|(_, count)| count.estimate > 0).count();
        let left_out = ranked.get(listed).map_or(0, |(_, count)| count.estimate).max(table.cutoff());
        Ok(Top {
            keys: ranked[..listed].iter().map(|&(key, count)| TopKey { key: key.to_vec(), count }).collect(),
            cutoff: self
                .noise()
                .bound(left_out.min(self.totals().added as i64), self.totals())
                .upper
                .unwrap_or(i64::MAX),
        })
    }

    /// Adds `weight` times the source's counts. Only the linear kinds take a negative weight.
    pub fn merge(&mut self, source: &Sketch, weight: i64) -> Result<(), Error> {
        self.spec.check_alike(&source.spec)?;
        let totals = self.totals().after_merge(self.spec.kind, source.totals(), weight)?;
        if weight != 0 {
            self.noise.take();
            self.counting.merge(&mut self.contents, &source.contents, weight, totals);
            self.contents.totals = totals;
        }
        Ok(())
    }

    /// The sum over all keys of this sketch's count times the other's, which is the size of a join.
    pub fn inner_product(&self, other: &Sketch) -> Result<InnerProduct, Error> {
        self.spec.check_alike(&other.spec)?;
        self.counting.inner_product(&self.contents, &other.contents).ok_or_else(|| {
            Error::Unsupported(format!("{} has no inner product; use cms or count-sketch", self.spec.kind))
        })
    }

    /// The export format: versioned, checksummed and the same on every machine.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoder = Encoder::new(self);
        let mut bytes = Vec::with_capacity(encoder.len() as usize);
        while let Some(chunk) = encoder.next_chunk(self) {
            bytes.extend_from_slice(&chunk);
        }
        bytes
    }

    /// Reads what [`Sketch::to_bytes`] or the server's export wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut decoder = Decoder::default();
        decoder.push(bytes)?;
        decoder.finish()
    }
}

impl Clone for Sketch {
    fn clone(&self) -> Self {
        Self::assemble(self.spec, self.contents.clone())
    }
}

impl std::fmt::Debug for Sketch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sketch").field("spec", &self.spec).field("totals", &self.totals()).finish()
    }
}
