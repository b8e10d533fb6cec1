//! A spec as it is stored, in exports and logs.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};

use super::{Pinned, RedisShape, Spec};
use crate::format::{self, Head};
use crate::sketch::kinds::learned::Layout;
use crate::sketch::parts::time::Millis;
use crate::sketch::parts::{Error, Kind};
use crate::sketch::window::{MAX_ROLLUPS, Rollup, Window};

/// The parts of a spec that release 0.1.0 does not know. A spec without any is stored without this head.
#[derive(prost::Message)]
struct SpecHead {
    #[prost(message, optional, tag = "1")]
    redis: Option<RedisShape>,
    #[prost(bool, tag = "2")]
    is_revised: bool,
    #[prost(uint32, tag = "3")]
    registers: u32,
    #[prost(uint32, tag = "4")]
    list_bytes: u32,
    #[prost(uint32, tag = "5")]
    groups: u32,
    /// Each roll-up's step and length, as 64-bit milliseconds.
    #[prost(bytes, tag = "6")]
    rollups: Vec<u8>,
}

impl Head for SpecHead {}

/// The bits of a stored spec's flag byte.
const SIZED_BY_MEMORY: u8 = 1;
const HAS_WINDOW: u8 = 2;
const HAS_MODEL: u8 = 4;
const HAS_HEAD: u8 = 8;

impl Spec {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind.code());
        let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
        out.put_u8(
            flag(SIZED_BY_MEMORY, self.sized_by_memory)
                | flag(HAS_WINDOW, self.windows.is_some())
                | flag(HAS_MODEL, self.model.is_some())
                | flag(HAS_HEAD, !self.fits_format_1()),
        );
        if !self.fits_format_1() {
            let Self { is_revised, list_bytes, groups, .. } = *self;
            let times = self.rollups().into_iter().flat_map(|Rollup { step, keep }| [step, keep]);
            let rollups = times.flat_map(|time| (time.as_millis() as Millis).to_le_bytes()).collect();
            let (redis, registers) = (self.redis.as_deref().copied(), self.registers.into());
            format::write(SpecHead { redis, is_revised, registers, list_bytes, groups, rollups }, out);
        }
        for field in [self.width, self.depth, self.top_k, self.key_bytes] {
            out.put_u32_le(field);
        }
        out.put_u64_le(self.seed);
        out.put_u64_le(self.memory_bytes);
        self.finest().iter().for_each(|window| window.encode(out));
        self.layout.iter().for_each(|layout| layout.encode(out));
        self.window_arrivals().into_iter().for_each(|arrivals| out.put_u64_le(arrivals));
        self.model.iter().for_each(|model| model.encode(out));
    }

    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let kind = Kind::decode(input)?;
        let flags = input.try_get_u8()?;
        let has = |bit: u8| flags & bit != 0;
        let learns = kind.is_routed() && has(HAS_WINDOW);
        if flags >= 2 * HAS_HEAD || (has(HAS_MODEL) && !kind.facts().has_optional_model && !learns) {
            return Err(Error::unknown(format!("flag byte {flags}")));
        }
        let head = has(HAS_HEAD).then(|| format::read(input)).transpose();
        let SpecHead { redis, is_revised, registers, list_bytes, groups, rollups } =
            head.map_err(|error| Error::Encoding(error.to_string()))?.unwrap_or_default();
        let spec = Spec {
            kind,
            sized_by_memory: has(SIZED_BY_MEMORY),
            width: input.try_get_u32_le()?,
            depth: input.try_get_u32_le()?,
            top_k: input.try_get_u32_le()?,
            key_bytes: input.try_get_u32_le()?,
            seed: input.try_get_u64_le()?,
            memory_bytes: input.try_get_u64_le()?,
            windows: decode_windows(
                has(HAS_WINDOW).then(|| Window::decode(input, kind)).transpose()?,
                &rollups,
            )?,
            layout: (kind.is_routed() && !learns).then(|| Layout::decode(input).map(Arc::new)).transpose()?,
            arrivals: kind
                .counts_arrivals()
                .then(|| input.try_get_u64_le())
                .transpose()?
                .and_then(NonZeroU64::new),
            model: has(HAS_MODEL).then(|| Pinned::decode(input, kind).map(Arc::new)).transpose()?,
            redis: redis.map(Arc::new),
            is_revised,
            registers: registers.try_into().unwrap_or(u16::MAX),
            groups,
            list_bytes,
        };
        spec.check().map_err(|error| Error::Encoding(error.to_string()))?;
        Ok(spec)
    }
}

fn decode_windows(window: Option<Window>, rollups: &[u8]) -> Result<Option<Arc<Vec<Window>>>, Error> {
    if !rollups.len().is_multiple_of(16) || (window.is_none() && !rollups.is_empty()) {
        return Err(Error::unknown("its roll-ups".into()));
    }
    let rollups = rollups.chunks(16).take(MAX_ROLLUPS + 1).map(|mut times| {
        let [step, keep] = [times.get_u64_le(), times.get_u64_le()].map(Duration::from_millis);
        Rollup { step, keep }
    });
    let windows = window.map(|window| window.with_rollups(rollups.collect())).transpose();
    Ok(windows.map_err(|error| Error::Encoding(error.to_string()))?.map(Arc::new))
}
