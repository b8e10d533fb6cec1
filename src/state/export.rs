//! Sketches and models as streams of bytes.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;

use super::resource::{SharedSketch, StoredModel};
use crate::budget::{Budget, Permit};
use crate::format::invalid_data;
use crate::sketch::{self, Decoder, Encoder, SizeWatcher, Sketch, Spec};

const MODEL_CHUNK_BYTES: usize = 256 << 10;

/// The bytes of a resource as it was at one moment, in chunks. Inserts go on while they are read.
#[derive(Default)]
pub struct Capture {
    head: Option<Bytes>,
    body: Option<(Arc<SharedSketch>, Encoder)>,
    /// What is left of a model's file.
    file: Bytes,
    /// The length of all chunks together.
    pub bytes: u64,
    /// Counts the heads for as long as they are unread.
    heads: Option<Permit>,
}

impl Capture {
    /// The sketch's export.
    pub fn of_sketch(shared: &Arc<SharedSketch>) -> Self {
        let encoder = Encoder::new(&shared.read());
        Self { bytes: encoder.len(), body: Some((shared.clone(), encoder)), ..Self::default() }
    }

    /// The model's file.
    pub fn of_model(stored: &StoredModel) -> Self {
        Self { file: stored.model.file.clone(), bytes: stored.model.file.len() as u64, ..Self::default() }
    }

    pub fn preceded_by(self, head: impl Into<Bytes>) -> Self {
        let head = head.into();
        Self { bytes: head.len() as u64 + self.bytes, head: Some(head), ..self }
    }

    /// Counts against `budget` what it keeps beside the resource: its heads, and the old values of changed counters.
    pub fn charged_to(mut self, budget: &Budget) -> Self {
        if let Some((_, encoder)) = &self.body {
            encoder.watch_size(|| charging(budget));
        }
        self.heads = Some(budget.overdraw(self.heads_len()));
        self
    }

    fn heads_len(&self) -> u64 {
        self.head.as_ref().map_or(0, |head| head.len() as u64)
            + self.body.as_ref().map_or(0, |(_, encoder)| encoder.copied_len())
    }
}

pub fn charging(budget: &Budget) -> SizeWatcher {
    let mut permit = budget.empty_permit();
    Box::new(move |bytes| permit.resize(bytes))
}

impl Iterator for Capture {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        if self.heads_len() == 0 {
            self.heads = None;
        }
        self.head.take().or_else(|| match &mut self.body {
            Some((shared, encoder)) => encoder.next_chunk(&shared.read()),
            None if self.file.is_empty() => None,
            None => Some(self.file.split_to(self.file.len().min(MODEL_CHUNK_BYTES))),
        })
    }
}

/// Reads an export to the end of `input`.
pub fn read(input: &mut dyn Read) -> io::Result<Sketch> {
    let (mut decoder, mut buffer) = (Decoder::default(), [0; 32 << 10]);
    while let len @ 1.. = input.read(&mut buffer)? {
        decoder.push(&buffer[..len]).map_err(unreadable)?;
    }
    decoder.finish().map_err(unreadable)
}

pub fn encode_spec(spec: &Spec) -> Vec<u8> {
    let mut bytes = Vec::new();
    spec.encode(&mut bytes);
    bytes
}

/// Takes a spec off the front of `input`, and makes an empty sketch of it.
pub fn read_empty(input: &mut &[u8]) -> io::Result<Sketch> {
    Spec::decode(input).and_then(Sketch::empty).map_err(unreadable)
}

/// Running out of memory must not be taken for damage.
pub fn unreadable(error: sketch::Error) -> io::Error {
    match error {
        sketch::Error::OutOfMemory(_) => io::Error::new(io::ErrorKind::OutOfMemory, error),
        _ => invalid_data(error),
    }
}
