//! Sketches and models as streams of bytes: exports, imports, copies and snapshots.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::access::{Pass, Read as Reading, Write};
use super::history::{self, Receipt};
use super::models::{ModelHead, StoredModel};
use super::state::{Attributes, Held, Resident, State};
use super::tenants::TenantRecord;
use super::{Account, Engine, Error, Reservation};
use crate::resource::{MAX_MODEL_BYTES, Name};
use crate::sketch::{self, Decoder, Encoder, Sketch, YEAR_10_000};
use crate::storage::{frame, invalid_data};

/// Ample for a full history.
const MAX_HEAD_BYTES: u32 = 64 * history::MAX_PER_SKETCH as u32;
const MODEL_CHUNK_BYTES: usize = 256 << 10;

/// The bytes of something as it was at one moment. Each chunk takes the sketch's lock only briefly.
#[derive(Default)]
pub struct Capture {
    head: Option<Bytes>,
    body: Option<(Arc<Held>, Encoder)>,
    /// What is left of a model's file.
    file: Bytes,
    /// Of all chunks together.
    pub bytes: u64,
}

/// What a snapshot holds ahead of the sketch's export or the model's file, if there is either.
#[derive(Serialize, Deserialize)]
struct SnapshotHead {
    attributes: Option<Attributes>,
    model: Option<ModelHead>,
    tenant: Option<TenantRecord>,
    receipts: Vec<Receipt>,
}

impl Capture {
    /// The sketch's export.
    pub fn of(held: &Arc<Held>) -> Self {
        let encoder = Encoder::new(&held.read());
        Self { bytes: encoder.len(), body: Some((held.clone(), encoder)), ..Self::default() }
    }

    pub fn of_model(stored: &StoredModel) -> Self {
        Self { file: stored.model.file.clone(), bytes: stored.model.file.len() as u64, ..Self::default() }
    }

    /// No record may be applied to the state meanwhile.
    pub fn snapshot(state: &parking_lot::Mutex<State>) -> Self {
        let (resident, model, tenant, receipts) = {
            let state = state.lock();
            (
                state.resident.clone(),
                state.model.clone().map(|(model, _)| model),
                state.tenant.as_deref().cloned(),
                state.history.receipts(),
            )
        };
        let head = frame::encode(&SnapshotHead {
            attributes: resident.as_ref().map(|resident| resident.attributes),
            model: model.as_ref().map(|model| model.head()),
            tenant,
            receipts,
        });
        let export = resident.map(|resident| Self::of(&resident.sketch));
        let rest = export.or(model.as_deref().map(Self::of_model)).unwrap_or_default();
        Self { bytes: head.len() as u64 + rest.bytes, head: Some(head.into()), ..rest }
    }
}

impl Iterator for Capture {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.head.take().or_else(|| match &mut self.body {
            Some((held, encoder)) => encoder.next_chunk(&held.read()),
            None if self.file.is_empty() => None,
            None => Some(self.file.split_to(self.file.len().min(MODEL_CHUNK_BYTES))),
        })
    }
}

/// Reads what [`Capture::snapshot`] gave, to its end.
pub fn read_snapshot(name: &Name, input: &mut dyn Read, account: &Account) -> io::Result<State> {
    let SnapshotHead { attributes, model, tenant, receipts } = frame::read(input, MAX_HEAD_BYTES)?;
    let times =
        attributes.iter().flat_map(|attributes| [attributes.created, attributes.expires.unwrap_or(0)]);
    if times.chain(model.map(|model| model.created)).any(|time| time >= YEAR_10_000) {
        return Err(invalid_data("its times are out of range"));
    }
    let mut state = State { history: receipts.into_iter().collect(), ..State::default() };
    match (attributes, model, tenant) {
        (Some(attributes), None, None) if name.is_sketch() => {
            state.resident = Some(recovered(attributes, read_export(input)?, account));
        }
        (None, Some(head), None) if name.is_model() => {
            let mut file = Vec::new();
            if input.take(MAX_MODEL_BYTES as u64 + 1).read_to_end(&mut file)? > MAX_MODEL_BYTES {
                return Err(invalid_data("its model is too large"));
            }
            state.model = Some(StoredModel::recovered(head, file, account));
        }
        (None, None, Some(record)) if name.is_tenant() && record.is_valid() => {
            state.tenant = Some(record.into())
        }
        (None, None, None) => {}
        _ => return Err(invalid_data("it does not hold what its name says")),
    }
    Ok(state)
}

pub fn read_export(input: &mut dyn Read) -> io::Result<Sketch> {
    let (mut decoder, mut buffer) = (Decoder::default(), [0; 32 << 10]);
    while let len @ 1.. = input.read(&mut buffer)? {
        decoder.push(&buffer[..len]).map_err(unreadable)?;
    }
    decoder.finish().map_err(unreadable)
}

/// What was stored is loaded even if the limit on memory has since been lowered.
pub fn recovered(attributes: Attributes, sketch: Sketch, account: &Account) -> Resident {
    let bytes = sketch.spec().memory_bytes();
    Resident::new(
        attributes,
        Held::new(sketch, account.hold_anyway(bytes)),
        account.charge_anyway(bytes, true),
    )
}

/// Running out of memory must not be taken for damage.
pub fn unreadable(error: sketch::Error) -> io::Error {
    match error {
        sketch::Error::OutOfMemory(_) => io::Error::new(io::ErrorKind::OutOfMemory, error),
        _ => invalid_data(error),
    }
}

/// An export on its way in.
pub struct Import {
    decoder: Decoder,
    account: Arc<Account>,
    memory: Option<Reservation>,
    /// Not a CRC, which is the same for all bytes of one length that end with their own CRC, as exports do.
    hasher: Box<Xxh3>,
}

/// An export that has arrived whole.
#[derive(Clone)]
pub struct Imported {
    pub(super) held: Arc<Held>,
    pub(super) hash: u64,
}

impl Import {
    pub(super) fn new(account: &Arc<Account>) -> Self {
        Self { decoder: Decoder::default(), account: account.clone(), memory: None, hasher: Box::default() }
    }

    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Error> {
        self.decoder.push(chunk)?;
        self.hasher.update(chunk);
        if let (None, Some(spec)) = (&self.memory, self.decoder.spec()) {
            self.memory = Some(self.account.hold(spec.memory_bytes())?);
        }
        Ok(())
    }

    /// Checks every counter, which takes a while for a large sketch.
    pub(super) fn finish(self) -> Result<Arc<Held>, Error> {
        let sketch = self.decoder.finish()?;
        Ok(Held::new(sketch, self.memory.unwrap_or_else(|| self.account.hold_anyway(0))))
    }
}

impl Engine {
    pub async fn export(self: &Arc<Self>, pass: &Pass<Reading>) -> Result<Capture, Error> {
        let held = self.sketch(pass.name()?)?;
        Ok(self.off_thread(move |_| Capture::of(&held)).await)
    }

    pub fn begin_import(&self, pass: &Pass<Write>) -> Import {
        Import::new(&pass.account)
    }

    /// The sketch to give to [`super::Change::Import`].
    pub async fn finish_import(self: &Arc<Self>, import: Import) -> Result<Imported, Error> {
        let hash = import.hasher.digest();
        Ok(Imported { held: self.off_thread(|_| import.finish()).await?, hash })
    }
}

/// A copy of the sketch as it is now, made without holding up its inserts.
pub(super) fn copy(held: &Arc<Held>, account: &Arc<Account>) -> Result<Arc<Held>, Error> {
    let mut import = Import::new(account);
    Capture::of(held).try_for_each(|chunk| import.push(&chunk))?;
    import.finish()
}
