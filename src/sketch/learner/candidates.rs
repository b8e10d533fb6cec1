//! The keys without a bucket that look worth one, which wait for the next review.

use bytes::{Buf, BufMut};

use super::id::{ID_BITS, Id};
use super::shared::Shared;
use super::worth::Scale;
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::{Contents, Error, Route};

/// So many entries of batches pay for reading one key in one pane. That bounds the cost of a stream in which nothing recurs.
const ENTRIES_FOR_READING: u32 = 4;
const MAX_CREDIT: u32 = 1 << 18;
const EMPTY: u64 = u64::MAX;

#[derive(Clone)]
pub struct Candidates {
    /// Each is an id, with the route that a model gave it above. A key has one place here, and waits for another pane if that
    /// is taken.
    places: Box<[u64]>,
    scale: Scale,
    /// The sum of a key's loads in all panes that makes it a candidate.
    bar: u32,
    /// The entries that have not yet been spent on keys that fell short of the bar.
    credit: u32,
}

impl Candidates {
    pub fn new(bytes: u64, scale: Scale, bar: u32) -> Self {
        Self { places: vec![EMPTY; bytes as usize / 8].into(), scale, bar, credit: 0 }
    }

    /// For a window without a history, in which only a model can name a candidate.
    pub fn unscreened(bytes: u64) -> Self {
        Self::new(bytes, Scale(1.0), u32::MAX)
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.places) as u64
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = (Id, Route)> {
        let taken = self.places.iter().filter(|&&place| place != EMPTY);
        taken.map(|&place| (Id::of(place), Route((place >> ID_BITS) as u8)))
    }

    #[inline(always)]
    fn has_place_for(&self, id: Id) -> bool {
        self.places.get(id.scaled(self.places.len())) == Some(&EMPTY)
    }

    /// Of two keys that a model vouches for, the one with the higher score keeps the place. Any other has no route.
    #[inline(always)]
    pub fn add(&mut self, id: Id, route: Route) {
        let (index, newcomer) = (id.scaled(self.places.len()), u64::from(route.0) << ID_BITS | id.hash());
        if let Some(place) = self.places.get_mut(index)
            && (*place == EMPTY || (1..route.0.into()).contains(&(*place >> ID_BITS)))
        {
            *place = newcomer;
        }
    }

    /// Adds those of the keys that read high in many panes. They are from so many entries of a batch.
    #[inline(always)]
    pub fn screen(
        &mut self,
        cpu: Cpu,
        panes: &[Contents],
        previous: usize,
        ids: impl Iterator<Item = Id>,
        entries: usize,
    ) {
        let full_cost = ENTRIES_FOR_READING * panes.len() as u32;
        self.credit = MAX_CREDIT.min(self.credit + entries as u32);
        for id in ids {
            if self.credit < ENTRIES_FOR_READING + full_cost {
                return;
            }
            if !self.has_place_for(id) {
                continue;
            }
            self.credit -= ENTRIES_FOR_READING;
            // A key that recurs often is soon in two panes in a row, so one reading spares most of the others.
            if Shared::find(cpu, &panes[previous].words, id).count() == 0 {
                continue;
            }
            let mut load = 0;
            for pane in panes {
                load += self.scale.load(Shared::find(cpu, &pane.words, id).count());
            }
            match load >= self.bar {
                true => self.add(id, Route::default()),
                false => self.credit -= full_cost,
            }
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_f32_le(self.scale.0);
        for number in [self.bar, self.credit, self.places.len() as u32] {
            out.put_u32_le(number);
        }
        out.put_slice(bytemuck::cast_slice(&self.places));
    }

    pub fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let invalid = || Error::Encoding("its candidates for buckets are out of place".into());
        let (scale, bar, credit) =
            (input.try_get_f32_le()?, input.try_get_u32_le()?, input.try_get_u32_le()?);
        let len = input.try_get_u32_le()? as usize;
        let places: Vec<u64> = bytemuck::pod_collect_to_vec(input.split_off(..8 * len).ok_or_else(invalid)?);
        let is_in_place =
            |(index, &place): (usize, &u64)| place == EMPTY || Id::of(place).scaled(len) == index;
        if !(0.0..=1.0).contains(&scale) || credit > MAX_CREDIT || !places.iter().enumerate().all(is_in_place)
        {
            return Err(invalid());
        }
        Ok(Self { places: places.into(), scale: Scale(scale), bar, credit })
    }
}
