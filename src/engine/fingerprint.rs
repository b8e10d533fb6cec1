//! Hashes of what a request asked for, which tell a retry from a different request under the same id.
//!
//! They are stored, so a later version must compute them alike. Each value is hashed under its own name, and one that
//! is not set adds nothing. A new optional setting therefore changes no existing fingerprint.

use std::fmt::Display;
use std::time::Duration;

use xxhash_rust::xxh3::Xxh3;

use crate::resource::{Durability, ImportMode, NewSketch, Quota, Quotas, Update, UpdateAndModel};
use crate::sketch::{Batch, Sample, Settings, Size, Tuning};
use crate::state::StoredMove;
use crate::state::record::batch_bytes;

#[derive(Default)]
struct Fields(Xxh3);

impl Fields {
    fn bytes(&mut self, name: &str, bytes: &[u8]) -> &mut Self {
        self.0.update(format!("{name} {} ", bytes.len()).as_bytes());
        self.0.update(bytes);
        self
    }

    fn value(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.bytes(name, value.to_string().as_bytes())
    }

    fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.value(name, value),
            None => self,
        }
    }

    fn settings(&mut self, settings: Settings) -> &mut Self {
        // Redis's commands have no request ids.
        let Settings {
            kind,
            size,
            top_k,
            key_bytes,
            seed,
            tuning,
            window,
            panes,
            arrivals,
            distinct,
            rollups,
            groups,
            redis: _,
            is_first_revision: _,
        } = settings;
        let Tuning { counters, queries, epsilon, partitions } = tuning;
        match size {
            Size::Memory(bytes) => self.value("memory", bytes),
            Size::Shape { width, depth } => self.value("width", width).value("depth", depth),
            Size::Accuracy { epsilon, delta } => {
                self.value("error", epsilon.to_bits()).value("delta", delta.to_bits())
            }
        };
        rollups.iter().for_each(|rollup| _ = self.value("rollup", rollup));
        self.value("kind", kind)
            .optional("top_k", top_k)
            .optional("key_bytes", key_bytes)
            .value("seed", seed)
            .optional("window", window.as_ref().map(Duration::as_nanos))
            .optional("panes", panes)
            .optional("arrivals", arrivals)
            .optional("counters", counters)
            .optional("queries", queries.map(|queries| queries.name()))
            .optional("epsilon", epsilon.map(f64::to_bits))
            .optional("partitions", partitions)
            .optional("distinct", distinct)
            .optional("groups", groups)
    }

    fn finish(&self) -> u64 {
        self.0.digest()
    }
}

fn of_batch(batch: &Batch) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    batch_bytes(batch).iter().for_each(|bytes| hasher.update(bytes));
    hasher.finalize()
}

pub fn of_insert(batch: &Batch, cursor: Option<&StoredMove>) -> u32 {
    let Some(StoredMove { name, expected, position }) = cursor else { return of_batch(batch) };
    let mut fields = Fields::default();
    fields.value("batch", of_batch(batch)).value("cursor", name);
    fields.optional("expected", expected.as_ref()).value("position", position).finish() as u32
}

pub fn of_new_sketch(NewSketch { settings, durability, ttl, model, sample, shard }: &NewSketch) -> u64 {
    let mut fields = Fields::default();
    if let Some(Sample { keys, transient, threshold }) = sample {
        fields.value("sample", of_batch(keys)).bytes("transient", bytemuck::cast_slice(transient));
        fields.value("threshold", threshold);
    }
    fields
        .settings(*settings)
        .value("is_sync", *durability == Durability::Sync)
        .optional("ttl", ttl.as_ref().map(Duration::as_nanos))
        .optional("model", model.as_ref())
        .optional("shard", *shard)
        .finish()
}

pub fn of_update(UpdateAndModel { update, model }: &UpdateAndModel) -> u64 {
    let Update { durability, ttl, memory, top_k } = *update;
    Fields::default()
        .optional("model", model.as_ref())
        .optional("is_sync", durability.map(|durability| durability == Durability::Sync))
        .optional("memory", memory)
        .optional("top_k", top_k)
        .optional("expires", ttl.map(|ttl| ttl.is_some()))
        .optional("ttl", ttl.flatten().as_ref().map(Duration::as_nanos))
        .finish()
}

pub fn of_keys(keys: &Batch) -> u64 {
    of_batch(keys).into()
}

pub fn of_import(export_hash: u64, mode: ImportMode) -> u64 {
    let mode = match mode {
        ImportMode::Create => "create",
        ImportMode::Replace => "replace",
        ImportMode::Merge => "merge",
    };
    Fields::default().value("export", export_hash).value("mode", mode).finish()
}

pub fn of_quotas(quotas: Quotas) -> u64 {
    let mut fields = Fields::default();
    for &quota in Quota::ALL {
        fields.optional(quota.name(), quotas.get(quota));
    }
    fields.finish()
}
