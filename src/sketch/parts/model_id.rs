//! The model that a sketch is pinned to.

use bytes::{Buf, BufMut};

use super::Error;

const MAX_NAME_BYTES: usize = 128;

/// The model that a sketch uses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModelId {
    /// Its name when the sketch was created.
    pub name: String,
    /// The SHA-256 of its file, which is what must match.
    pub digest: [u8; 32],
}

impl ModelId {
    /// A name of up to 128 printable ASCII characters, and the SHA-256 of the model's file.
    pub fn new(name: impl Into<String>, digest: [u8; 32]) -> Self {
        Self { name: name.into(), digest }
    }

    /// The digest as `sha256sum` prints it.
    pub fn hex(&self) -> String {
        self.digest.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.name.len() <= MAX_NAME_BYTES && self.name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(());
        }
        let reason = format!("must have a name of up to {MAX_NAME_BYTES} printable ASCII characters");
        Err(Error::Setting { setting: "model", reason })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.digest);
        out.put_u8(self.name.len() as u8);
        out.put_slice(self.name.as_bytes());
    }

    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let mut digest = [0; 32];
        input.try_copy_to_slice(&mut digest)?;
        let mut name = vec![0; input.try_get_u8()?.into()];
        input.try_copy_to_slice(&mut name)?;
        Ok(Self::new(String::from_utf8_lossy(&name), digest))
    }
}

impl std::fmt::Display for ModelId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} (digest {:.12})", self.name, self.hex())
    }
}
