//! What a user asks for, and the exact shape that it becomes.

use std::f64::consts::E;
use std::fmt::Display;
use std::ops::RangeInclusive;

use bytes::{Buf, BufMut};

use super::{Error, KeyTable, Kind};

const DEFAULT_MEMORY: u64 = 1 << 20;
const DEFAULT_TOP_K: u32 = 100;
const MAX_MEMORY: u64 = 4 << 30;
const MAX_DEPTH: u32 = super::rows::MAX_DEPTH as u32;
const MAX_TOP_K: u32 = 10_000;
/// Keeps a whole top-k reply under the 4 MiB that gRPC clients take by default.
pub(super) const MAX_KEY_TEXT: u64 = 3 << 20;
/// The struct itself and the headers of its vectors.
const FIXED_BYTES: u64 = 512;
/// The least room per listed key that a default may leave.
const MIN_DEFAULT_KEY_BYTES: u32 = 16;

/// How large a sketch is.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Size {
    /// A cap in bytes on everything that the sketch holds, key table and key text included.
    Memory(u64),
    /// Rows of 64-bit counters. `compact` fits up to 24 counters into each.
    Shape {
        /// Counters in a row.
        width: u32,
        /// Rows.
        depth: u32,
    },
    /// Count-Min's shape for an error above `epsilon` times the total weight with probability at most `delta`.
    Accuracy {
        /// The error, as a share of the total weight.
        epsilon: f64,
        /// The chance of a larger one.
        delta: f64,
    },
}

/// What a user asks for. The default is `compact` in 1 MiB, listing the top 100 keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub(crate) kind: Kind,
    pub(crate) size: Size,
    pub(crate) top_k: Option<u32>,
    pub(crate) key_bytes: Option<u32>,
    pub(crate) seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::default(),
            size: Size::Memory(DEFAULT_MEMORY),
            top_k: None,
            key_bytes: None,
            seed: 0,
        }
    }
}

impl Settings {
    /// Sets the kind.
    pub fn kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Sets the size.
    pub fn size(self, size: Size) -> Self {
        Self { size, ..self }
    }

    /// Sets the size to [`Size::Memory`].
    pub fn memory(self, bytes: u64) -> Self {
        self.size(Size::Memory(bytes))
    }

    /// Sets how many keys are listed; 0 leaves the key table out. Unset, it is 100, or as many as fit in
    /// half the memory.
    pub fn top_k(self, top_k: u32) -> Self {
        Self { top_k: Some(top_k), ..self }
    }

    /// Sets the mean length of the listed keys that the table has room for. Unset, it is 64 to 1,024 bytes
    /// as memory allows, and less only to keep the table within half the memory.
    pub fn key_bytes(self, key_bytes: u32) -> Self {
        Self { key_bytes: Some(key_bytes), ..self }
    }

    /// Sets the hash seed, which sketches must share to be merged. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Checks the settings and works out the shape, without allocating it.
    pub fn resolve(&self) -> Result<Spec, Error> {
        within("top_k", self.top_k.unwrap_or(0), 0..=MAX_TOP_K)?;
        let spec = match self.size {
            Size::Memory(bytes) => self.fit(bytes)?,
            Size::Shape { width, depth } => self.shaped(width, depth),
            Size::Accuracy { epsilon, delta } => {
                within("epsilon", epsilon, 1e-8..=1.0)?;
                within("delta", delta, 1e-13..=0.99)?;
                self.shaped((E / epsilon).ceil() as u32, (-delta.ln()).ceil() as u32)
            }
        };
        spec.check()?;
        Ok(spec)
    }

    fn shaped(&self, width: u32, depth: u32) -> Spec {
        let top_k = self.top_k.unwrap_or(DEFAULT_TOP_K);
        let key_bytes = self.key_bytes_for(top_k, (u64::from(width) * u64::from(depth)).saturating_mul(8));
        let (kind, seed) = (self.kind, self.seed);
        let spec =
            Spec { kind, width, depth, top_k, key_bytes, seed, memory_bytes: 0, sized_by_memory: false };
        Spec { memory_bytes: spec.bytes_needed(), ..spec }
    }

    fn fit(&self, memory_bytes: u64) -> Result<Spec, Error> {
        let depth = self.kind.family().default_depth;
        let column_bytes = 8 * u64::from(depth);
        within("memory", memory_bytes, FIXED_BYTES + column_bytes..=MAX_MEMORY)?;
        let available = memory_bytes - FIXED_BYTES;
        let fits_half = |top_k, key_bytes| KeyTable::bytes(top_k, key_bytes) <= available / 2;

        let least_key_bytes = self.key_bytes.unwrap_or(MIN_DEFAULT_KEY_BYTES);
        let largest_default = || (1..=DEFAULT_TOP_K).rev().find(|&top_k| fits_half(top_k, least_key_bytes));
        let top_k = self.top_k.or_else(largest_default).unwrap_or(0);
        let wanted = self.key_bytes_for(top_k, memory_bytes);
        let least = least_key_bytes.min(wanted);
        let key_bytes = (least..=wanted).rev().find(|&bytes| fits_half(top_k, bytes)).unwrap_or(least);

        let table_bytes = KeyTable::bytes(top_k, key_bytes);
        let width = (available.saturating_sub(table_bytes) / column_bytes) as u32;
        if width == 0 {
            let reason = format!(
                "of {memory_bytes} bytes leaves no room for counters beside a key table of {table_bytes} bytes; \
                 give more memory, or lower top_k or key_bytes"
            );
            return Err(Error::Setting { setting: "memory", reason });
        }
        let (kind, seed) = (self.kind, self.seed);
        Ok(Spec { kind, width, depth, top_k, key_bytes, seed, memory_bytes, sized_by_memory: true })
    }

    fn key_bytes_for(&self, top_k: u32, memory_bytes: u64) -> u32 {
        if top_k == 0 {
            return 0;
        }
        let share = (memory_bytes / 20).min(MAX_KEY_TEXT) / u64::from(top_k);
        self.key_bytes.unwrap_or(share.clamp(64, 1024) as u32)
    }
}

/// The exact shape of a sketch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    pub(crate) kind: Kind,
    pub(crate) width: u32,
    pub(crate) depth: u32,
    pub(crate) top_k: u32,
    pub(crate) key_bytes: u32,
    pub(crate) seed: u64,
    pub(crate) memory_bytes: u64,
    /// No width was promised, so a linear kind may keep two counters in a word.
    pub(crate) sized_by_memory: bool,
}

impl Spec {
    /// The kind.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The 64-bit words in a row. Each holds one counter or more.
    pub fn width(&self) -> u32 {
        self.width
    }

    /// The number of rows.
    pub fn depth(&self) -> u32 {
        self.depth
    }

    /// The most keys that are listed.
    pub fn top_k(&self) -> u32 {
        self.top_k
    }

    /// The mean length of the listed keys that there is room for.
    pub fn key_bytes(&self) -> u32 {
        self.key_bytes
    }

    /// The hash seed.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The cap on everything that the sketch holds.
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    pub(super) fn words(&self) -> usize {
        self.width as usize * self.depth as usize
    }

    fn bytes_needed(&self) -> u64 {
        let counters = (u64::from(self.width) * u64::from(self.depth)).saturating_mul(8);
        counters.saturating_add(FIXED_BYTES + KeyTable::bytes(self.top_k, self.key_bytes))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        within("depth", self.depth, 1..=MAX_DEPTH)?;
        within("width", self.width.into(), 1..=MAX_MEMORY / 8 / u64::from(self.depth))?;
        within("top_k", self.top_k, 0..=MAX_TOP_K)?;
        let most_key_bytes = MAX_KEY_TEXT.checked_div(self.top_k.into()).unwrap_or(0).min(u16::MAX.into());
        within("key_bytes", self.key_bytes.into(), most_key_bytes.min(1)..=most_key_bytes)?;
        within("memory", self.memory_bytes, self.bytes_needed().min(MAX_MEMORY)..=MAX_MEMORY)?;
        // A cap far above the shape would let a few bytes of import claim a server's whole budget.
        within(
            "memory",
            self.memory_bytes,
            self.bytes_needed()..=self.bytes_needed() + 8 * u64::from(self.depth),
        )
    }

    /// Names the first parameter that keeps the two sketches' counters from lining up.
    pub(crate) fn check_alike(&self, other: &Spec) -> Result<(), Error> {
        fn same<T: PartialEq + Display>(parameter: &'static str, ours: T, theirs: T) -> Result<(), Error> {
            if ours == theirs {
                return Ok(());
            }
            Err(Error::Unlike { parameter, ours: ours.to_string(), theirs: theirs.to_string() })
        }
        let sizing = |spec: &Spec| if spec.sized_by_memory { "by memory" } else { "by width and depth" };
        same("kind", self.kind, other.kind)?;
        same("seed", self.seed, other.seed)?;
        same("sizing", sizing(self), sizing(other))?;
        same("depth", self.depth, other.depth)?;
        if self.sized_by_memory && self.width != other.width {
            // The width was derived, so name what the user chose.
            same("memory", self.memory_bytes, other.memory_bytes)?;
            same("top_k", self.top_k, other.top_k)?;
            same("key_bytes", self.key_bytes, other.key_bytes)?;
        }
        same("width", self.width, other.width)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind.code());
        out.put_u8(self.sized_by_memory.into());
        for field in [self.width, self.depth, self.top_k, self.key_bytes] {
            out.put_u32_le(field);
        }
        out.put_u64_le(self.seed);
        out.put_u64_le(self.memory_bytes);
    }

    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let code = input.try_get_u8()?;
        let unknown = |what| Error::Encoding(format!("{what} is unknown to this version; upgrade oftener"));
        let spec = Spec {
            kind: Kind::from_code(code.into()).ok_or_else(|| unknown(format!("kind {code}")))?,
            sized_by_memory: match input.try_get_u8()? {
                flags @ (0 | 1) => flags == 1,
                flags => return Err(unknown(format!("flag byte {flags}"))),
            },
            width: input.try_get_u32_le()?,
            depth: input.try_get_u32_le()?,
            top_k: input.try_get_u32_le()?,
            key_bytes: input.try_get_u32_le()?,
            seed: input.try_get_u64_le()?,
            memory_bytes: input.try_get_u64_le()?,
        };
        spec.check().map_err(|error| Error::Encoding(error.to_string()))?;
        Ok(spec)
    }
}

fn within<T: PartialOrd + Display>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    let unit = if setting == "memory" { " bytes" } else { "" };
    let reason = format!("must be from {} to {}{unit}, not {value}", range.start(), range.end());
    Err(Error::Setting { setting, reason })
}
