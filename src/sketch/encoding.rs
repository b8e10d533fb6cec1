//! The export format, written and read in pieces. `docs/formats.md` gives the layout.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes};

use super::Sketch;
use super::learner::Learner;
use super::parts::time::Times;
use super::parts::words::{Frozen, SizeWatcher};
use super::parts::{Contents, Error, Totals};
use super::spec::{MAX_KEY_TEXT, Spec};
use crate::format::{self, Head};

const MAGIC: &[u8; 8] = b"OFTENERS";
/// An export that needs nothing newer has this version, so that release 0.1.0 can read it.
const PLAIN_VERSION: u16 = 1;
/// In this version an [`ExportHead`] comes before the spec.
const VERSION_WITH_HEAD: u16 = 2;
/// Magic, version and the header's length.
const PREFIX_BYTES: usize = 14;
const CHECKSUM_BYTES: usize = 4;
const MAX_HEADER_BYTES: usize = 2 * MAX_KEY_TEXT as usize + (4 << 20);
/// The largest piece that an encoder gives.
const CHUNK_BYTES: usize = 256 << 10;

/// What an export says beyond version 1. No sketch needs a field here yet, so no export is written with it. Reading it
/// lets this version open a later one's exports, unless they require a feature that it lacks.
#[derive(prost::Message)]
struct ExportHead {}

impl Head for ExportHead {}

/// Writes a sketch as it was when the encoder was made, however it changes meanwhile.
pub(crate) struct Encoder {
    header: Bytes,
    /// The words of the panes that are still to be written.
    words: VecDeque<Frozen>,
    /// The lists of groups, or the buckets of a learning window. They follow the words, since they can be too long for a header.
    lists: Bytes,
    len: u64,
    /// The checksum of the counters. `None` once it has been written.
    checksum: Option<crc32fast::Hasher>,
}

impl Encoder {
    pub fn new(sketch: &Sketch) -> Self {
        let mut header = MAGIC.to_vec();
        header.put_u16_le(PLAIN_VERSION);
        header.put_u32_le(0);
        sketch.spec.encode(&mut header);
        let mut lists = Vec::new();
        sketch.tiers().for_each(|tier| tier.encode_tier(&mut header, &mut lists));
        let header_len = (header.len() + CHECKSUM_BYTES) as u32;
        header[PREFIX_BYTES - 4..PREFIX_BYTES].copy_from_slice(&header_len.to_le_bytes());
        header.put_u32_le(crc32fast::hash(&header));

        // Starting from the header's checksum ties the counters to this header.
        let checksum =
            crc32fast::Hasher::new_with_initial((&header[header.len() - CHECKSUM_BYTES..]).get_u32_le());
        Self {
            len: (header.len() + lists.len() + CHECKSUM_BYTES) as u64
                + sketch.all_panes().map(|pane| size_of_val(pane.words.get()) as u64).sum::<u64>(),
            header: header.into(),
            words: sketch.all_panes().map(|pane| pane.words.freeze()).collect(),
            lists: lists.into(),
            checksum: Some(checksum),
        }
    }

    /// The length of all chunks together.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Has the old counters that it keeps reported, for each pane to a watcher of its own.
    pub fn watch_size(&self, mut new_watcher: impl FnMut() -> SizeWatcher) {
        self.words.iter().for_each(|frozen| frozen.watch_size(new_watcher()));
    }

    /// The bytes that it has copied and is still to write. They hold the top lists, so they can be many.
    pub fn copied_len(&self) -> u64 {
        (self.header.len() + self.lists.len()) as u64
    }

    /// `sketch` must be the one that the encoder was made from.
    pub fn next_chunk(&mut self, sketch: &Sketch) -> Option<Bytes> {
        if !self.header.is_empty() {
            return Some(self.header.split_to(self.header.len().min(CHUNK_BYTES)));
        }
        // Even an empty rest of the header would keep its allocation.
        self.header = Bytes::new();
        while let Some(pane) = sketch.all_panes().nth(sketch.spec.all_panes() - self.words.len()) {
            if let Some(block) = self.words[0].next_block(&pane.words) {
                let chunk = Bytes::from_owner(Block(block));
                self.checksum.as_mut()?.update(&chunk);
                return Some(chunk);
            }
            self.words.pop_front();
        }
        if !self.lists.is_empty() {
            let chunk = self.lists.split_to(self.lists.len().min(CHUNK_BYTES));
            self.checksum.as_mut()?.update(&chunk);
            return Some(chunk);
        }
        self.lists = Bytes::new();
        Some(Bytes::copy_from_slice(&self.checksum.take()?.finalize().to_le_bytes()))
    }
}

impl Sketch {
    /// The most that this tier has after the words, if it has anything there.
    fn most_list_bytes(&self) -> Option<u64> {
        let of_groups = self.spec.group_limits().map(|limits| limits.room + limits.fixed_bytes());
        of_groups.or(self.spec.learns().then(|| Learner::most_encoded(self.spec.memory_bytes)))
    }

    /// Writes all of one tier but its words.
    fn encode_tier(&self, header: &mut Vec<u8>, lists: &mut Vec<u8>) {
        self.archive.iter().for_each(|archive| archive.encode(header));
        if self.most_list_bytes().is_some() {
            let start = lists.len();
            self.groups.iter().for_each(|groups| groups.encode(lists));
            self.learner.iter().for_each(|learner| learner.encode(lists));
            header.put_u32_le((lists.len() - start) as u32);
        }
        for pane in &self.panes {
            header.put_u64_le(pane.totals.added);
            header.put_u64_le(pane.totals.removed);
            self.spec.finest().iter().for_each(|_| Times::encode(pane.times, header));
            pane.table.encode(header);
            pane.distinct.encode(header);
            self.learner.iter().for_each(|_| header.put_u32_le(pane.width));
        }
    }

    /// Reads what the header holds of this tier and the coarser ones. `list_lens` gets the length of what each has after the words.
    fn decode_tiers(&mut self, input: &mut &[u8], list_lens: &mut Vec<usize>) -> Result<(), Error> {
        let most_list_bytes = self.most_list_bytes();
        let Self { spec, panes, archive, coarser, .. } = self;
        archive.iter_mut().try_for_each(|archive| archive.decode(input, spec))?;
        if let Some(most) = most_list_bytes {
            let len = Some(input.try_get_u32_le()?).filter(|&len| u64::from(len) <= most);
            list_lens.push(len.ok_or_else(|| invalid("its groups or its buckets are too long"))? as usize);
        }
        let overflow = || invalid("its totals overflow");
        for (slot, pane) in panes.iter_mut().enumerate() {
            let totals = Totals::new(input.try_get_u64_le()?.into(), input.try_get_u64_le()?.into())
                .ok_or_else(overflow)?;
            let times = spec.finest().map(|_| Times::decode(input)).transpose()?.flatten();
            if spec
                .finest()
                .is_some_and(|window| times.map_or(totals.volume() > 0, |times| window.slot(times) != slot))
            {
                return Err(invalid("a pane is out of its place"));
            }
            let mut empty =
                spec.pane_without_words(archive.as_ref().is_none_or(|archive| archive.open == slot));
            let table = empty.table.decode(input, spec.seed, spec.possible_counts(totals.volume()))?;
            empty.distinct.decode(input)?;
            let width = if spec.learns() { input.try_get_u32_le()? } else { spec.width };
            if !(1..=spec.width).contains(&width) {
                return Err(invalid("a pane is wider than its settings allow"));
            }
            *pane = Contents { totals, times, table, width, ..empty };
        }
        Totals::sum(panes.iter().map(|pane| pane.totals)).ok_or_else(overflow)?;
        archive.iter().try_for_each(|archive| archive.check(spec, panes))?;
        coarser.iter_mut().try_for_each(|coarser| coarser.decode_tiers(input, list_lens))
    }

    /// The last step of decoding, once the words are in.
    fn finish_tiers(&mut self, mut lists: &[u8], mut list_lens: &[usize]) -> Result<(), Error> {
        if !self.panes.iter().all(|pane| self.counting.is_valid(pane)) {
            return Err(invalid("its counters do not fit its totals"));
        }
        if let Some(&len) = list_lens.split_off_first() {
            let (lists, archived) = (lists.split_off(..len).unwrap_or_default(), self.archived_bytes());
            self.groups.iter_mut().try_for_each(|groups| groups.decode(lists, &self.panes))?;
            self.learner.iter_mut().try_for_each(|learner| learner.decode(lists, &self.panes, archived))?;
        }
        self.coarser.iter_mut().try_for_each(|coarser| coarser.finish_tiers(lists, list_lens))
    }
}

struct Block(Vec<u64>);

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

/// Reads an export in pieces of any size. Counters take memory as they arrive, not as the header claims.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The header until it is whole, then the final checksum.
    pending: Vec<u8>,
    body: Option<Body>,
}

struct Body {
    sketch: Sketch,
    /// What has come so far of the part after the words, and the length of each tier's share of it.
    lists: Vec<u8>,
    list_lens: Vec<usize>,
    /// The pane whose words are coming in, and those so far.
    pane: usize,
    words: Vec<u64>,
    bytes_filled: usize,
    checksum: crc32fast::Hasher,
}

fn invalid(reason: impl Into<String>) -> Error {
    Error::Encoding(reason.into())
}

impl Decoder {
    /// Known once the header is in.
    pub fn spec(&self) -> Option<&Spec> {
        self.body.as_ref().map(|body| &body.sketch.spec)
    }

    pub fn push(&mut self, mut input: &[u8]) -> Result<(), Error> {
        if self.spec().is_none() {
            if !self.fill_to(PREFIX_BYTES, &mut input)
                || !self.fill_to(header_len(&self.pending)?, &mut input)
            {
                return Ok(());
            }
            self.body = Some(Body::from_header(&std::mem::take(&mut self.pending))?);
        }
        while let Some(body) = self.body.as_mut().filter(|body| !body.is_whole() && !input.is_empty()) {
            body.fill(&mut input)?;
        }
        self.fill_to(CHECKSUM_BYTES, &mut input);
        if input.is_empty() { Ok(()) } else { Err(invalid("there are bytes after its end")) }
    }

    fn fill_to(&mut self, len: usize, input: &mut &[u8]) -> bool {
        let taken = len.saturating_sub(self.pending.len()).min(input.len());
        self.pending.put((&mut *input).take(taken));
        self.pending.len() >= len
    }

    pub fn finish(self) -> Result<Sketch, Error> {
        let mut body = match self.body {
            Some(body) if self.pending.len() == CHECKSUM_BYTES => body,
            None if !MAGIC.starts_with(&self.pending[..self.pending.len().min(MAGIC.len())]) => {
                return Err(foreign());
            }
            _ => return Err(invalid("it is cut short")),
        };
        if body.checksum.finalize() != self.pending.as_slice().get_u32_le() {
            return Err(invalid("the checksum of its counters is wrong"));
        }
        body.sketch.finish_tiers(&body.lists, &body.list_lens).map(|()| body.sketch)
    }
}

fn foreign() -> Error {
    invalid("it does not begin as an export does")
}

fn header_len(prefix: &[u8]) -> Result<usize, Error> {
    let mut fields = prefix.strip_prefix(MAGIC).ok_or_else(foreign)?;
    let (version, len) = (fields.try_get_u16_le()?, fields.try_get_u32_le()? as usize);
    if !(PLAIN_VERSION..=VERSION_WITH_HEAD).contains(&version) {
        return Err(invalid(format!(
            "its format version is {version}, and this oftener reads up to {VERSION_WITH_HEAD}"
        )));
    }
    if !(PREFIX_BYTES + CHECKSUM_BYTES..=MAX_HEADER_BYTES).contains(&len) {
        return Err(invalid(format!("its header claims {len} bytes")));
    }
    Ok(len)
}

impl Body {
    fn from_header(header: &[u8]) -> Result<Self, Error> {
        let (header, mut trailer) = header.split_at(header.len() - CHECKSUM_BYTES);
        let header_checksum = trailer.get_u32_le();
        if crc32fast::hash(header) != header_checksum {
            return Err(invalid("the checksum of its header is wrong"));
        }
        let input = &mut &header[PREFIX_BYTES..];
        if (&header[MAGIC.len()..]).get_u16_le() == VERSION_WITH_HEAD {
            let ExportHead {} = format::read(input).map_err(|error| invalid(error.to_string()))?;
        }
        let (mut sketch, mut list_lens) = (Sketch::without_words(Spec::decode(input)?), Vec::new());
        sketch.decode_tiers(input, &mut list_lens)?;
        if !input.is_empty() {
            return Err(invalid("its header is longer than its fields"));
        }
        let checksum = crc32fast::Hasher::new_with_initial(header_checksum);
        Ok(Self {
            sketch,
            lists: Vec::new(),
            list_lens,
            pane: 0,
            words: Vec::new(),
            bytes_filled: 0,
            checksum,
        })
    }

    fn missing_list_bytes(&self) -> usize {
        self.list_lens.iter().sum::<usize>() - self.lists.len()
    }

    fn is_whole(&self) -> bool {
        self.pane == self.sketch.spec.all_panes() && self.missing_list_bytes() == 0
    }

    fn fill(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        let words = self.sketch.words_in(self.pane);
        let bytes;
        if self.pane == self.sketch.spec.all_panes() {
            (bytes, *input) = input.split_at(input.len().min(self.missing_list_bytes()));
            self.checksum.update(bytes);
            self.lists.extend_from_slice(bytes);
            return Ok(());
        }
        (bytes, *input) = input.split_at(input.len().min(8 * words - self.bytes_filled));
        let end = self.bytes_filled + bytes.len();
        let len = end.div_ceil(8);
        if len > self.words.capacity() {
            let capacity = (2 * len).min(words);
            let more = capacity - self.words.len();
            self.words.try_reserve_exact(more).map_err(|_| Error::OutOfMemory(8 * capacity as u64))?;
        }
        self.words.resize(len, 0);
        bytemuck::cast_slice_mut(&mut self.words)[self.bytes_filled..end].copy_from_slice(bytes);
        self.checksum.update(bytes);
        self.bytes_filled = end;
        if end == 8 * words {
            self.sketch.pane_mut(self.pane).words = std::mem::take(&mut self.words).into();
            (self.pane, self.bytes_filled) = (self.pane + 1, 0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sketch::{Batch, InsertContext, Kind, Period, RedisShape, Settings, Size, TopQuery, Trend};
    use crate::testing::{self, mutations};

    fn numbered(keys: std::ops::Range<u32>, weight: i64) -> Batch {
        Batch::from_weighted(keys.map(|key| (key.to_le_bytes(), weight))).unwrap()
    }

    fn insert(sketch: &mut Sketch, batch: Batch) -> Result<(), Error> {
        // Each batch falls in another pane.
        let now = Some(300 * batch.len() as u64 + 700 * u64::from(batch.text[0]));
        let routes = sketch.spec.routes(&testing::scores(&batch));
        let names = || Batch::from_keys(batch.iter().map(|(key, _)| [key[0] % 13])).unwrap().into();
        let batch = Batch { groups: sketch.spec.groups().map(|_| names()), ..batch };
        sketch.insert_with(&batch, InsertContext { routes: &routes, now }).map(drop)
    }

    /// Every kind, time windows over both sorts of counters, groups, roll-ups, and the list of a TOPK key.
    fn variants() -> Vec<Settings> {
        let windows = [Kind::Compact, Kind::Cms, Kind::Lcms]
            .map(|kind| Settings::default().kind(kind).window(std::time::Duration::from_secs(2)).panes(2));
        let rolled_up =
            windows[0].rollup(std::time::Duration::from_secs(3), std::time::Duration::from_secs(6));
        let redis = Some(RedisShape { decay_bits: Some(0), ..RedisShape::default() });
        let with_heap =
            Settings { redis, ..Settings::default().size(Size::Shape { width: 40_000, depth: 3 }) };
        Kind::ALL
            .iter()
            .map(|&kind| Settings::default().kind(kind))
            .chain(windows)
            .chain([with_heap, Settings::default().groups(2), rolled_up, rolled_up.groups(2)])
            .collect()
    }

    #[test]
    fn an_encoder_gives_the_sketch_as_it_was_while_writes_go_on() {
        for settings in variants() {
            // Light writes save single words, heavy ones whole blocks, and a huge weight rewrites every word.
            for (keys, weight) in [(500, 1), (60_000, 1), (10, 1 << 40)] {
                let mut sketch = testing::sketch(&settings);
                insert(&mut sketch, numbered(0..20_000, 3)).unwrap();
                let before = sketch.to_bytes();
                let mut encoder = Encoder::new(&sketch);
                let mut written = Vec::new();
                while let Some(chunk) = encoder.next_chunk(&sketch) {
                    written.extend_from_slice(&chunk);
                    let first = written.len() as u32 / 100;
                    insert(&mut sketch, numbered(first..first + keys, weight)).unwrap();
                }
                assert!(written == before, "{settings:?}, {keys} keys of weight {weight}");
                assert_eq!(encoder.len(), before.len() as u64);
            }
        }
    }

    fn small_export(variant: Settings) -> Vec<u8> {
        let settings = variant.size(Size::Shape { width: 4, depth: 3 }).top_k(3);
        let mut sketch = testing::sketch(&match variant.kind {
            Kind::Lcms if variant.window.is_some() => settings.size(Size::Shape { width: 80, depth: 3 }),
            // Room for buckets, and for several partitions.
            Kind::Lcms => settings.size(Size::Shape { width: 30, depth: 1 }).counters(Kind::CountSketch),
            Kind::OptLcms => settings.size(Size::Shape { width: 120, depth: 1 }),
            // Several frames, with records in both lists.
            Kind::Wcss | Kind::Lwcss => {
                settings.size(Size::Shape { width: 60, depth: 1 }).window_arrivals(25)
            }
            _ => settings,
        });
        insert(&mut sketch, numbered(0..40, 7)).unwrap();
        if sketch.spec.learns() {
            (44..60).step_by(4).for_each(|end| insert(&mut sketch, numbered(0..end, 7)).unwrap());
            assert!(sketch.learning().unwrap().keys > 0);
        }
        sketch.to_bytes()
    }

    /// Makes both checksums right again, as a hostile writer would.
    fn reseal(bytes: &mut [u8]) {
        let Ok(len) = header_len(bytes) else { return };
        let Some((header, body)) = bytes.split_at_mut_checked(len) else { return };
        let header_checksum = crc32fast::hash(&header[..len - 4]);
        header[len - 4..].copy_from_slice(&header_checksum.to_le_bytes());
        if let Some((words, trailer)) = body.split_last_chunk_mut() {
            let mut checksum = crc32fast::Hasher::new_with_initial(header_checksum);
            checksum.update(words);
            *trailer = checksum.finalize().to_le_bytes();
        }
    }

    #[test]
    fn a_header_that_claims_gigabytes_allocates_only_what_arrives() {
        let sketch = Sketch::new(&Settings::default().memory(1 << 30)).unwrap();
        let mut decoder = Decoder::default();
        decoder.push(&Encoder::new(&sketch).next_chunk(&sketch).unwrap()).unwrap();
        decoder.push(&[0; 800]).unwrap();
        assert_eq!(decoder.body.as_ref().unwrap().words.capacity(), 200);
        assert_eq!(decoder.finish().unwrap_err(), invalid("it is cut short"));
    }

    proptest! {
        #![proptest_config(testing::seeded(2_000))]

        #[test]
        fn pieces_of_any_size_decode_alike(variant in prop::sample::select(variants()), piece in 1usize..40) {
            let (bytes, mut decoder) = (small_export(variant), Decoder::default());
            bytes.chunks(piece).try_for_each(|piece| decoder.push(piece)).unwrap();
            prop_assert_eq!(decoder.finish().unwrap().to_bytes(), bytes);
        }

        #[test]
        fn fuzzed_exports_are_refused_or_safe_to_use(variant in prop::sample::select(variants()), edits in mutations()) {
            let whole = small_export(variant);
            let mut bytes = testing::mutate(&whole, &edits);
            prop_assert_eq!(Sketch::from_bytes(&bytes).is_ok(), bytes == whole);
            reseal(&mut bytes);
            if let Ok(mut sketch) = Sketch::from_bytes(&bytes) {
                let copy = sketch.clone();
                let _ = (insert(&mut sketch, numbered(30..60, 1 << 57)), sketch.merge(&copy, 3));
                let _ = (sketch.routing(), sketch.top(3), sketch.inner_product(&copy), sketch.query(&numbered(0..60, 1)));
                let falling = TopQuery { trend: Some(Trend::Falling), ..TopQuery::default() };
                let _ = (sketch.top_where(falling), sketch.series(&Batch::new(), Period::default(), None), sketch.resized(Some(1 << 16), None));
                prop_assert!(Sketch::from_bytes(&sketch.to_bytes()).is_ok());
            }
        }
    }
}
