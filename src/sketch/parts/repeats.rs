//! Finding the keys that a batch names more than once, so that each is read only once.

use std::collections::HashMap;

/// The most places of the table in which keys are looked up first.
const MAX_PLACES: usize = 1 << 17;

pub(crate) struct Repeats {
    /// Each hash once, in the order of their first entries.
    pub distinct: Vec<u64>,
    /// For each entry, the index of its hash among those.
    pub indices: Vec<u32>,
}

impl Repeats {
    pub fn of(hashes: &[u64]) -> Self {
        // Whether a key is new is unpredictable, so nothing branches on that. A place holds an index plus one, or 0.
        let mut places = vec![0u32; (8 * hashes.len()).next_power_of_two().min(MAX_PLACES)];
        let (mut distinct, mut len, mask) = (vec![0; hashes.len()], 0, places.len() - 1);
        // The few keys whose place is taken go here, where no choice of keys can make the search long.
        let mut others = HashMap::new();
        let index_of = |&hash: &u64| {
            let place = &mut places[hash as usize & mask];
            distinct[len as usize] = hash;
            *place = std::hint::select_unpredictable(*place == 0, len + 1, *place);
            let index = match distinct[*place as usize - 1] == hash {
                true => *place - 1,
                false => *others.entry(hash).or_insert(len),
            };
            len += u32::from(index == len);
            index
        };
        let indices = hashes.iter().map(index_of).collect();
        distinct.truncate(len as usize);
        Self { distinct, indices }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn each_hash_is_kept_once_also_where_they_share_a_place(parts in prop::collection::vec((0..4u64, 0..9u64), 0..60)) {
            let hashes = Vec::from_iter(parts.into_iter().map(|(low, high)| high << 40 | low));
            let Repeats { distinct, indices } = Repeats::of(&hashes);
            let is_first = |&(index, hash): &(usize, &u64)| !hashes[..index].contains(hash);
            prop_assert_eq!(&distinct, &Vec::from_iter(hashes.iter().enumerate().filter(is_first).map(|(_, &hash)| hash)));
            prop_assert_eq!(Vec::from_iter(indices.iter().map(|&index| distinct[index as usize])), hashes);
        }
    }
}
