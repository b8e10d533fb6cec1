//! A review makes the table of buckets anew, from the keys that apply for one.

use std::cmp::Reverse;

use super::bits::{self, MAX_COUNT};
use super::buckets::{Bucket, Buckets, Builder, MAX_OPEN_WIDTH, Place};
use super::id::Id;
use super::row::{Reader, Row};
use super::shared::Shared;
use super::split::Demand;
use super::worth::Worth;
use crate::sketch::parts::Contents;
use crate::sketch::parts::kernel::Cpu;

/// About what a row takes beside its counts.
const HEAD_BITS: u32 = 12;
/// A key keeps its bucket while that pays this share of its bits, so that keys near the limit do not come and go.
const KEEPING_PAYOFF: f32 = 0.7;

/// Why a key applies.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    /// It reads high in the shared counters.
    New,
    /// The model vouches for it.
    Recommended,
    /// It has a bucket.
    Learned,
    /// It has had its bucket too briefly to show whether the model was right.
    OnTrial,
}

struct Applicant {
    is_new: bool,
    bits: u32,
    /// How many times over its bucket pays for its bits.
    payoff: f32,
}

/// Sums over some keys.
#[derive(Clone, Copy, Default)]
struct Tally {
    keys: u64,
    /// The bits that their buckets take once they cover every pane.
    full_bits: u64,
    /// Their load in the last finished pane.
    load: u64,
}

/// Keys must apply in the order of their ids.
pub struct Review {
    /// The places in the ring of the panes that have begun, the newest first.
    pub order: Vec<usize>,
    pub worth: Worth,
    ring: u32,
    key_bits: u32,
    builder: Builder,
    applicants: Vec<Applicant>,
    /// The keys that will go on paying, of the new ones and of the others that were appraised.
    lasting: [Tally; 2],
    appraised: u64,
    carried: u64,
    /// How many keys need each width for a count like their latest.
    widths: [u32; i64::BITS as usize],
    least_open_width: u32,
}

impl Review {
    /// It is `None` if nothing has been counted. The new table's counters in the open pane will have about `open_width` bits.
    pub fn new(panes: &[Contents], open_width: u32) -> Option<Self> {
        let mut order = Vec::from_iter((0..panes.len()).filter(|&index| panes[index].times.is_some()));
        order.sort_by_key(|&index| Reverse(panes[index].times.map(|times| times.last)));
        let worth = Worth::new(&Vec::from_iter(order.iter().map(|&index| &panes[index])), panes.len())?;
        let (builder, applicants, lasting) = Default::default();
        Some(Self {
            order,
            worth,
            ring: panes.len() as u32,
            key_bits: Buckets::key_bits(open_width),
            builder,
            applicants,
            lasting,
            appraised: 0,
            carried: 0,
            widths: [0; _],
            least_open_width: 0,
        })
    }

    /// About the fewest bits that a bucket takes.
    pub fn least_bits(&self) -> u32 {
        self.key_bits + HEAD_BITS + self.ring
    }

    /// The row must have the key's counts in all panes, also where its bucket does not cover them.
    #[inline(always)]
    pub fn appraise(&mut self, panes: &mut [Contents], id: Id, row: &Row, standing: Standing) {
        let (saving, (covered, uncovered)) = (self.worth.saving(row), row.counts.split_at(row.covered));
        let (order, is_new) =
            (bits::order_for(&row.counts), matches!(standing, Standing::New | Standing::Recommended));
        let bits_of = |counts: &[i64]| {
            counts
                .iter()
                .map(|&count| bits::length(count.min(MAX_COUNT), order.min(bits::MAX_ORDER)))
                .sum::<u32>()
        };
        let (fixed_bits, covered_bits) = (self.key_bits + HEAD_BITS, bits_of(&covered[1..]));
        let full_bits = fixed_bits
            + (covered_bits + bits_of(uncovered)) * (self.ring - 1) / (row.counts.len() as u32 - 1).max(1);
        let outlook = saving.expected / full_bits as f32 / if is_new { 1.0 } else { KEEPING_PAYOFF };
        let payoff = outlook.max(saving.present / (fixed_bits + covered_bits) as f32);
        let payoff = if matches!(standing, Standing::Recommended | Standing::OnTrial) {
            payoff.max(1.0)
        } else {
            payoff
        };
        let latest = row.counts[..row.counts.len().min(2)].iter().copied().max().unwrap_or(0);
        self.appraised += u64::from(!is_new);
        if payoff < 1.0 || covered.iter().any(|&count| count > MAX_COUNT) {
            return write_back(panes, &self.order, id, covered);
        }
        if outlook >= 1.0 {
            let tally = &mut self.lasting[usize::from(!is_new)];
            *tally = Tally {
                keys: tally.keys + 1,
                full_bits: tally.full_bits + u64::from(full_bits),
                load: tally.load + u64::from(self.worth.scale.load(latest)),
            };
        }
        self.widths[bits::width_of(latest) as usize] += 1;
        self.least_open_width = self.least_open_width.max(bits::width_of(covered[0]));
        let bits = self.builder.add(id, row);
        self.applicants.push(Applicant { is_new, bits, payoff });
    }

    /// Keeps a key's bucket without an appraisal, which is far quicker. Its panes must have moved on by just one rank. Says
    /// whether that could be done.
    #[inline(always)]
    pub fn carry(&mut self, old: &Buckets, id: Id, bucket: Bucket, reader: Reader) -> bool {
        let Some(bits) = self.builder.carry(old, id, bucket, reader, self.order.len()) else { return false };
        self.widths[bits::width_of(old.open(bucket).0) as usize] += 1;
        self.applicants.push(Applicant { is_new: false, bits, payoff: f32::MAX });
        self.carried += 1;
        true
    }

    /// A width for the open pane's counters that holds twice the largest of the latest counts. It is less if only a few keys
    /// would need so much.
    fn open_width(&self) -> u32 {
        let (mut wider, few) = (0, self.applicants.len() as u32 / 1024);
        let usual = (0..self.widths.len()).rev().find(|&width| {
            wider += self.widths[width];
            wider > few
        });
        let widest = self.widths.iter().rposition(|&keys| keys > 0);
        (widest.unwrap_or(0).min(usual.unwrap_or(0) + 5) as u32 + 1)
            .clamp(self.least_open_width, MAX_OPEN_WIDTH)
    }

    /// The bytes of a table of some applicants.
    fn bytes_of<'a>(&self, applicants: impl Iterator<Item = &'a Applicant>) -> u64 {
        let key_bits = Buckets::key_bits(self.open_width());
        self.table_bytes(applicants.map(|key| u64::from(key_bits + key.bits)).sum())
    }

    fn table_bytes(&self, bits: u64) -> u64 {
        if bits == 0 { 0 } else { Buckets::fixed_bytes(self.ring as usize) + bits / 8 }
    }

    /// `last_load` is the whole load of the last finished pane, or 0 if that is not known.
    pub fn demand(&self, last_load: f32) -> Demand {
        // The keys that were carried over are taken to be like those that were appraised.
        let [new, learned] = self.lasting;
        let all = |of: fn(Tally) -> u64| {
            of(new) + of(learned) * (self.appraised + self.carried) / self.appraised.max(1)
        };
        Demand {
            present: self.bytes_of(self.applicants.iter()),
            lasting: self.table_bytes(all(|tally| tally.full_bits)),
            uncovered: (1.0 - all(|tally| tally.load) as f32 / last_load.max(1.0)).max(0.0),
            newcomers: new.keys,
        }
    }

    /// Whether a table of so many bytes would take a bucket from a key without having compared all of them.
    pub fn must_compare_all(&self, bytes: u64) -> bool {
        self.carried > 0 && self.bytes_of(self.applicants.iter().filter(|key| !key.is_new)) > bytes
    }

    /// The table of the applicants that pay best and fit in so many bytes. The others are written back.
    pub fn finish(self, panes: &mut [Contents], bytes: u64) -> Buckets {
        let (applicants, open_width) = (&self.applicants, self.open_width());
        let mut is_kept = vec![true; applicants.len()];
        if self.bytes_of(applicants.iter()) > bytes {
            let mut ranked = Vec::from_iter(0..applicants.len());
            // Unless all were compared, no newcomer pushes out a learned key.
            let is_last = |key: usize| self.carried > 0 && applicants[key].is_new;
            ranked.sort_by_cached_key(|&key| (is_last(key), Reverse(applicants[key].payoff.to_bits())));
            let mut bits = 0;
            for key in ranked {
                bits += u64::from(Buckets::key_bits(open_width) + applicants[key].bits);
                is_kept[key] = self.table_bytes(bits) <= bytes;
            }
        }
        let mut places = vec![Place::UNRANKED; panes.len()];
        (0..).zip(&self.order).for_each(|(rank, &index)| places[index].rank = rank);
        let dropped = |id, counts: &[i64]| write_back(panes, &self.order, id, counts);
        self.builder.finish(&is_kept, places.into(), self.order.len(), open_width, dropped)
    }
}

/// Puts a key's counts, which go by rank, in the shared counters.
fn write_back(panes: &mut [Contents], order: &[usize], id: Id, counts: &[i64]) {
    for (&index, &count) in order.iter().zip(counts).filter(|&(_, &count)| count > 0) {
        let Contents { words, noise, .. } = &mut panes[index];
        noise.forget();
        Shared::find(Cpu::PORTABLE, words, id).raise(Cpu::PORTABLE, words, count);
    }
}
