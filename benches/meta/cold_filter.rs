//! Cold Filter (Zhou et al., SIGMOD 2018) before a Count-Min with conservative update, as a baseline.
//!
//! An arrival goes to the first layer in which its key's three counters are not all full: of 4, 16 and 32 bits.

use xxhash_rust::xxh3::xxh3_64_with_seed;

const HASHES: u64 = 3;
/// Of the filter's bytes, for its first layer.
const FIRST_SHARE: f64 = 0.65;

pub struct ColdFilter {
    /// The counters of each layer, and what they are full at.
    layers: [(Vec<u32>, u32); 3],
}

impl ColdFilter {
    /// `share` of the bytes go to the two layers of the filter.
    pub fn new(bytes: u64, share: f64) -> Self {
        let layers = [(share * FIRST_SHARE, 4), (share * (1.0 - FIRST_SHARE), 16), (1.0 - share, 32)];
        let layer = |(share, bits): (f64, u32)| {
            (vec![0; (8.0 * bytes as f64 * share) as usize / bits as usize], u32::MAX >> (32 - bits))
        };
        Self { layers: layers.map(layer) }
    }

    fn places(key: &[u8], layer: u64, counters: &[u32]) -> [usize; HASHES as usize] {
        std::array::from_fn(|hash| {
            xxh3_64_with_seed(key, layer * HASHES + hash as u64) as usize % counters.len()
        })
    }

    pub fn insert(&mut self, key: &[u8]) {
        for (layer, (counters, full)) in (0..).zip(&mut self.layers) {
            let places = Self::places(key, layer, counters);
            let least = places.iter().map(|&at| counters[at]).fold(*full, u32::min);
            if least < *full {
                return places.into_iter().for_each(|at| counters[at] = counters[at].max(least + 1));
            }
        }
    }

    pub fn estimate(&self, key: &[u8]) -> i64 {
        let mut sum = 0;
        for (layer, (counters, full)) in (0..).zip(&self.layers) {
            let least =
                Self::places(key, layer, counters).iter().map(|&at| counters[at]).fold(*full, u32::min);
            sum += i64::from(least);
            if least < *full {
                break;
            }
        }
        sum
    }
}
