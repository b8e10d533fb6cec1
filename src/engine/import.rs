//! Reading an export that arrives in pieces, with its memory counted from when its size is known.

use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::budget::Permit;
use crate::error::Error;
use crate::sketch::Decoder;
use crate::state::SharedSketch;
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

    /// It is 0 until the header has come.
    pub(super) fn memory_bytes(&self) -> u64 {
        self.memory.as_ref().map_or(0, Permit::amount)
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
