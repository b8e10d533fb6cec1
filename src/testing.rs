//! What the unit tests share.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use crate::sketch::{Batch, ModelId, Settings, Sketch, Tally};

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

/// Sixty keys, some of them heavy.
pub fn tally() -> Tally {
    let mut tally = Tally::new();
    tally
        .add(&Batch::from_weighted((0..60).map(|key| (format!("k{key}"), 1 + 300 / (key + 1)))).unwrap())
        .unwrap();
    tally
}

/// An oracle that knows nothing.
pub fn scores(keys: &Batch) -> Vec<f32> {
    keys.iter().map(|(key, _)| f32::from(crc32fast::hash(key) as u8) / 32.0).collect()
}

/// An empty sketch of any kind, for [`scores`].
pub fn sketch(settings: &Settings) -> Sketch {
    Sketch::empty(settings.plan(ModelId::new("m", [0; 32]), &tally().sample(), scores).unwrap()).unwrap()
}

/// A tiny ONNX file.
#[cfg(feature = "server")]
pub fn model(architecture: crate::train::Architecture, seed: u64) -> Vec<u8> {
    let recipe = crate::train::Recipe { architecture, steps: Some(2), hidden: Some(2), rows: Some(64), seed };
    crate::train::Counts::new(&tally(), Default::default(), None).unwrap().train(&recipe, |_| {}).unwrap()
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
