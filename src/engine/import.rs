//! Reading an export that arrives in pieces, with its memory counted from when its size is known.

use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::budget::Permit;
use crate::error::Error;
use crate::sketch::Decoder;
use crate::state::SharedSketch;
use crate::state::export::Capture;
use crate::tenancy::Account;

pub struct Import {
    decoder: Decoder,
    account: Arc<Account>,
    memory: Option<Permit>,
    /// A CRC would not do. It is the same for all bytes of one length that end with their own CRC, as exports do.
    hasher: Box<Xxh3>,
}

impl Import {
    pub fn new(account: &Arc<Account>) -> Self {
        Self { decoder: Decoder::default(), account: account.clone(), memory: None, hasher: Box::default() }
    }

    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Error> {
        self.decoder.push(chunk)?;
        self.hasher.update(chunk);
        if let (None, Some(spec)) = (&self.memory, self.decoder.spec()) {
            self.memory = Some(self.account.acquire_memory(spec.memory_bytes())?);
        }
        Ok(())
    }

    /// A hash of the bytes so far.
    pub(super) fn hash(&self) -> u64 {
        self.hasher.digest()
    }

    /// Checks every counter, which takes a while for a large sketch.
    pub(super) fn finish(self) -> Result<Arc<SharedSketch>, Error> {
        let sketch = self.decoder.finish()?;
        Ok(SharedSketch::new(sketch, self.memory.expect("a whole export has a header")))
    }
}

/// A copy of the sketch as it is now, made without holding up its inserts.
pub(super) fn copy(sketch: &Arc<SharedSketch>, account: &Arc<Account>) -> Result<Arc<SharedSketch>, Error> {
    let mut import = Import::new(account);
    Capture::of_sketch(sketch).try_for_each(|chunk| import.push(&chunk))?;
    import.finish()
}
