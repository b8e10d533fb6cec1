//! What a model adds to a learning window: a key that it scores high gets a bucket on trial, without having recurred yet.
//!
//! The window finds out for itself which scores to trust. It counts, for each band of scores, how often a key already has a
//! bucket. So it needs no sample, takes scores of any scale, and soon ignores a model that does not fit the stream.

use bytes::{Buf, BufMut};

use crate::sketch::parts::{Error, Route};

const BANDS: usize = 64;
/// The bands are half a unit wide, from this score on. Those at the ends also take all scores beyond.
const LOWEST_SCORE: f32 = -8.0;
/// A band with fewer entries in a pane tells nothing.
const TELLING_ENTRIES: u16 = 16;

/// A route is the band of a key's score. Band 0 is for a key without one.
pub fn routes(scores: &[f32]) -> Vec<Route> {
    let band = |score: f32| (2.0 * (score - LOWEST_SCORE)).clamp(1.0, (BANDS - 1) as f32) as u8;
    scores.iter().map(|&score| Route(if score.is_finite() { band(score) } else { 0 })).collect()
}

#[derive(Clone)]
pub struct Advice {
    /// For each band, the entries since the last review whose keys had no bucket, and those whose keys had one.
    entries: [[u16; 2]; BANDS],
    /// The lowest band that is trusted.
    cutoff: u8,
}

impl Advice {
    /// Before the first review every band is a guess, so all are kept for it to choose from.
    pub fn untried() -> Self {
        Self { entries: [[0; 2]; BANDS], cutoff: 1 }
    }

    /// For a window that has learned without this model.
    pub fn distrusted() -> Self {
        Self { cutoff: BANDS as u8, ..Self::untried() }
    }

    #[inline(always)]
    pub fn note(&mut self, route: Route, is_learned: bool) {
        let entries = &mut self.entries[usize::from(route.0) % BANDS];
        entries[usize::from(is_learned)] += 1;
        if entries.contains(&u16::MAX) {
            self.entries.as_flattened_mut().iter_mut().for_each(|entries| *entries /= 2);
        }
    }

    #[inline(always)]
    pub fn vouches_for(&self, route: Route) -> bool {
        (self.cutoff..BANDS as u8).contains(&route.0)
    }

    pub fn is_trusted(&self) -> bool {
        usize::from(self.cutoff) < BANDS
    }

    /// Trusts the highest bands, as far down as four entries in five had a bucket. At the first review none could have one,
    /// and the model is taken at its word for the upper half of the entries.
    pub fn settle(&mut self, is_first_review: bool) {
        let entries = std::mem::replace(&mut self.entries, [[0; 2]; BANDS]);
        let bands = (1..BANDS).rev().map(|band| (band, entries[band].map(u32::from)));
        let (all, mut higher): (u32, _) =
            (bands.clone().map(|(_, [others, learned])| others + learned).sum(), 0);
        let telling = bands.filter(|(_, [others, learned])| others + learned >= TELLING_ENTRIES.into());
        let trusted = telling.take_while(|&(_, [others, learned])| {
            higher += others + learned;
            if is_first_review { 2 * higher <= all } else { learned >= 4 * others }
        });
        self.cutoff = trusted.last().map_or(BANDS, |(band, _)| band) as u8;
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.cutoff);
        self.entries.as_flattened().iter().for_each(|&entries| out.put_u16_le(entries));
    }

    pub fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let mut advice = Self { cutoff: input.try_get_u8()?.max(1), ..Self::untried() };
        for entries in advice.entries.as_flattened_mut() {
            *entries = input.try_get_u16_le()?.min(u16::MAX - 1);
        }
        Ok(advice)
    }
}
