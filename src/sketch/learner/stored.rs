//! A learner as it is stored in an export. `docs/formats.md` gives the layout.

use bytes::{Buf, BufMut};

use super::Learner;
use super::advice::Advice;
use super::buckets::Buckets;
use super::candidates::Candidates;
use super::turn::Progress;
use crate::sketch::parts::{Contents, Error};

impl Learner {
    /// The most that [`Learner::encode`] writes in a sketch of so many bytes. An id is stored whole, which takes a byte more.
    pub fn most_encoded(memory_bytes: u64) -> u64 {
        memory_bytes.min(2 * super::split::MAX_BUCKET_BYTES) / 4 * 5
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let Progress { entries, cursor, weight_share, usual_share } = self.progress;
        out.put_u32_le(self.next_width);
        out.put_u64_le(entries);
        out.put_u32_le(cursor);
        out.put_f32_le(weight_share);
        out.put_f32_le(usual_share);
        self.advice.encode(out);
        self.candidates.encode(out);
        self.buckets.encode(out);
    }

    /// The panes must have been decoded, and so must the archive, which takes `archived` bytes.
    pub fn decode(&mut self, mut input: &[u8], panes: &[Contents], archived: u64) -> Result<(), Error> {
        let input = &mut input;
        self.next_width = input.try_get_u32_le()?;
        self.progress = Progress {
            entries: input.try_get_u64_le()?,
            cursor: input.try_get_u32_le()?,
            weight_share: input.try_get_f32_le()?,
            usual_share: input.try_get_f32_le()?,
        };
        (self.advice, self.candidates) = (Advice::decode(input)?, Candidates::decode(input)?);
        self.buckets = Buckets::decode(input, panes)?;
        let shares = [self.progress.weight_share, self.progress.usual_share];
        let is_valid = input.is_empty()
            && (1..=self.room.full_width).contains(&self.next_width)
            && shares.iter().all(|share| (0.0..=1.0).contains(share))
            && self.room.spare_bytes(panes, self.bytes() + archived).is_some();
        is_valid
            .then_some(())
            .ok_or_else(|| Error::Encoding("what it has learned does not fit its settings".into()))
    }
}
