//! A task is some distinct keys with their counts. Every sketch gets the same shuffled arrivals, and no key table.

use std::collections::HashMap;

use anyhow::Result;
use oftener::client::{Client, NewSketch};
use oftener::sketch::{Batch, Kind, ModelId, Settings, Sketch, Spec};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::cold_filter::ColdFilter;
use crate::measure::{Stream, mean, print_head, rounded};
use crate::oracle::{sample_of, scores, train, train_task};
use crate::stream::exact;

/// The paper's distinct keys and bytes.
const SIZES: [(usize, u64); 4] = [(5_000, 9_000), (10_000, 11_000), (20_000, 13_000), (40_000, 15_000)];
const EXPONENTS: [f64; 3] = [0.5, 1.1, 1.5];
const MEAN_COUNT: f64 = 50.0;
const TASKS: u64 = 5;
const FILTER_SHARES: [f64; 3] = [0.4, 0.7, 0.9];
const RIVALS: [&str; 6] = ["Count-Min", "Count Sketch", "Cold Filter", "LCMS", "`compact`", "Constant"];

/// AAE, ARE, and the ARE of the heaviest 1% of the keys.
type Errors = [f64; 3];

struct Task {
    /// Heaviest first.
    counts: Batch,
    arrivals: Batch,
    /// The oracle's, for LCMS.
    scores: HashMap<Vec<u8>, f32>,
}

impl Task {
    fn new(counts: Batch, scores: Vec<f32>, seed: u64) -> Result<Self> {
        let mut arrivals: Vec<_> =
            counts.iter().flat_map(|(key, count)| std::iter::repeat_n(key, count as usize)).collect();
        arrivals.shuffle(&mut StdRng::seed_from_u64(seed));
        let scores = counts.iter().map(|(key, _)| key.to_vec()).zip(scores).collect();
        Ok(Self { arrivals: Batch::from_keys(arrivals)?, counts, scores })
    }

    fn scores(&self, keys: &Batch) -> Vec<f32> {
        keys.iter().map(|(key, _)| self.scores[key]).collect()
    }

    fn errors(&self, estimates: impl Iterator<Item = i64>) -> Errors {
        let errors =
            crate::errors::Errors::of_numbers(estimates.zip(self.counts.iter().map(|(_, count)| count)));
        [errors.mean(), errors.relative(self.counts.len()), errors.relative(self.counts.len() / 100)]
    }

    fn of_sketch(&self, spec: Spec) -> Result<Errors> {
        let scores = |keys| if spec.kind().is_routed() { self.scores(keys) } else { Vec::new() };
        let mut sketch = Sketch::empty(spec.clone())?;
        sketch.insert_scored(&self.arrivals, &scores(&self.arrivals))?;
        Ok(self.errors(
            sketch.query_scored(&self.counts, &scores(&self.counts)).iter().map(|found| found.estimate),
        ))
    }

    /// Of each model, and then of each rival. Cold Filter has its best share, and LCMS is laid out for this very task.
    fn compare(&self, bytes: u64, models: &[Spec]) -> Result<Vec<Errors>> {
        let sized = |kind| Settings::default().kind(kind).memory(bytes).top_k(0);
        let plain = |kind| self.of_sketch(sized(kind).resolve()?);
        let cold = FILTER_SHARES.map(|share| {
            let mut filter = ColdFilter::new(bytes, share);
            self.arrivals.iter().for_each(|(key, _)| filter.insert(key));
            self.errors(self.counts.iter().map(|(key, _)| filter.estimate(key)))
        });
        let cold = cold.into_iter().min_by(|a, b| a[0].total_cmp(&b[0])).unwrap_or_default();
        let sample = sample_of([&self.counts]);
        let learned =
            sized(Kind::Lcms)
                .counters(Kind::Cms)
                .plan(ModelId::new("m", [0; 32]), &sample, |keys| self.scores(keys))?;
        let median = self.counts.iter().nth(self.counts.len() / 2).map_or(0, |(_, count)| count);
        let rivals = [
            plain(Kind::Cms),
            plain(Kind::CountSketch),
            Ok(cold),
            self.of_sketch(learned),
            plain(Kind::Compact),
            Ok(self.errors(std::iter::repeat(median))),
        ];
        models.iter().map(|spec| self.of_sketch(spec.clone())).chain(rivals).collect()
    }
}

/// As the server would make it.
async fn meta(client: &Client, bytes: u64, model: Option<&str>) -> Result<Spec> {
    let mut new = NewSketch::from(Settings::default().kind(Kind::Meta).memory(bytes).top_k(0));
    new.model = model.map(Into::into);
    let spec = client.create("s", new).await?.spec;
    client.delete("s").await?;
    Ok(spec)
}

fn print_row(label: &str, bytes: u64, models: &[Spec], task: impl Fn(u64) -> Result<Task>) -> Result<()> {
    let runs = (0..TASKS).map(|seed| task(seed)?.compare(bytes, models)).collect::<Result<Vec<_>>>()?;
    print!("| {label} |");
    for sketch in 0..runs[0].len() {
        print!(
            " {} |",
            [0, 1, 2].map(|error| rounded(mean(runs.iter().map(|run| run[sketch][error])))).join(", ")
        );
    }
    println!();
    Ok(())
}

pub async fn zipf(client: &Client) -> Result<()> {
    print_head(&[&["Keys, alpha", "`meta`"], &RIVALS[..]].concat());
    for (keys, bytes) in SIZES {
        let basic = [meta(client, bytes, None).await?];
        for exponent in EXPONENTS {
            let shares: Vec<_> = (1..=keys).map(|rank| (rank as f64).powf(-exponent)).collect();
            let scale = MEAN_COUNT * keys as f64 / shares.iter().sum::<f64>();
            let counts = || shares.iter().map(|share| (share * scale).round().max(1.0));
            print_row(&format!("{}K, {exponent}", keys / 1000), bytes, &basic, |seed| {
                let entries = counts().zip(1..).map(|(count, rank)| (format!("{seed}-{rank}"), count as i64));
                Task::new(
                    Batch::from_weighted(entries)?,
                    counts().map(|count| count.ln() as f32).collect(),
                    seed,
                )
            })?;
        }
    }
    Ok(())
}

/// A quarter of the keys, in the first half of the stream, is adapted on. Tasks are drawn from the others in the second.
pub async fn real(streams: &[Stream], client: &Client) -> Result<()> {
    print_head(&[&["Stream, keys", "Basic", "Advanced"], &RIVALS[..]].concat());
    let is_adapted_on = |key: &[u8]| xxhash_rust::xxh3::xxh3_64_with_seed(key, 99).is_multiple_of(4);
    let mut longest = 0f64;
    for Stream { name, batches, .. } in streams {
        let (past, present) = batches.split_at(batches.len() / 2);
        let sample =
            Batch::from_weighted(past.iter().flat_map(Batch::iter).filter(|(key, _)| is_adapted_on(key)))?;
        let (advanced, report) = train_task("meta --adapt", [&sample], "");
        longest = longest.max(report["seconds"].as_f64().unwrap_or(f64::NAN));
        client.push_model(name, &advanced).await?;
        let (oracle, counts) = (train(past, ""), exact(present));
        let others: Vec<_> = counts.iter().filter(|(key, _)| !is_adapted_on(key)).collect();
        for (keys, bytes) in SIZES.into_iter().filter(|&(keys, _)| keys <= others.len()) {
            let models = [meta(client, bytes, None).await?, meta(client, bytes, Some(name)).await?];
            print_row(&format!("{name}, {}K", keys / 1000), bytes, &models, |seed| {
                let counts = exact([&Batch::from_weighted(
                    others.sample(&mut StdRng::seed_from_u64(seed), keys).copied(),
                )?]);
                let scores = scores(&oracle, &counts);
                Task::new(counts, scores, seed)
            })?;
        }
    }
    println!("\nThe longest adapting took {longest:.1} s.");
    Ok(())
}
