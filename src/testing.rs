//! What the unit tests share.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

/// How many times longer than usual the seeded tests run, from `OFTENER_TEST_SCALE`.
pub fn scale() -> u32 {
    std::env::var("OFTENER_TEST_SCALE").map_or(1, |scale| scale.parse().expect("a whole number"))
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases: cases * scale(),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// One way of spoiling bytes.
#[derive(Clone, Debug)]
pub enum Mutation {
    Flip(Index, u8),
    Overwrite(Index, Vec<u8>),
    Insert(Index, Vec<u8>),
    Cut(Index),
}

pub fn mutations() -> impl Strategy<Value = Vec<Mutation>> {
    let byte = prop_oneof![Just(0), Just(0x7f), Just(0x80), Just(0xff), any::<u8>()];
    let bytes = prop_oneof![
        prop::collection::vec(byte.clone(), 1..9),
        (byte, 1usize..11).prop_map(|(byte, len)| vec![byte; len]),
    ];
    let mutation = prop_oneof![
        6 => (any::<Index>(), 0u8..8).prop_map(|(at, bit)| Mutation::Flip(at, bit)),
        6 => (any::<Index>(), bytes.clone()).prop_map(|(at, bytes)| Mutation::Overwrite(at, bytes)),
        1 => (any::<Index>(), bytes).prop_map(|(at, bytes)| Mutation::Insert(at, bytes)),
        1 => any::<Index>().prop_map(Mutation::Cut),
    ];
    prop::collection::vec(mutation, 1..4)
}

pub fn mutate(original: &[u8], mutations: &[Mutation]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for mutation in mutations {
        let len = bytes.len();
        match mutation {
            _ if len == 0 => {}
            Mutation::Flip(at, bit) => bytes[at.index(len)] ^= 1 << bit,
            Mutation::Overwrite(at, new) => {
                bytes[at.index(len)..].iter_mut().zip(new).for_each(|(old, new)| *old = *new)
            }
            Mutation::Insert(at, new) => drop(bytes.splice(at.index(len)..at.index(len), new.clone())),
            Mutation::Cut(at) => bytes.truncate(at.index(len)),
        }
    }
    bytes
}
