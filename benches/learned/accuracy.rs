//! Errors at equal bytes against exact counts, without key tables.

use std::f64::consts::E;

use anyhow::{Result, ensure};
use oftener::client::{Client, NewSketch, SketchInfo};
use oftener::sketch::{Batch, Kind, Queries, Settings, Size};

use crate::Case;
use crate::errors::Errors;
use crate::measure::{print_head, rounded, stream_all};
use crate::stream::{exact, split};

const BUDGETS: [u64; 3] = [16 << 10, 64 << 10, 256 << 10];
const PATTERNS: [Queries; 2] = [Queries::Uniform, Queries::Weighted];

fn sized(kind: Kind, bytes: u64) -> Settings {
    Settings::default().kind(kind).memory(bytes).top_k(0)
}

/// A sketch that has counted the second half.
struct Outcome {
    info: SketchInfo,
    errors: Errors,
}

impl Outcome {
    async fn of(client: &Client, new: impl Into<NewSketch>, case: &Case, exact: &Batch) -> Result<Self> {
        let new = new.into();
        let may_be_low = client
            .create("s", new)
            .await?
            .routing
            .is_some_and(|routing| routing.counters == Kind::CountSketch);
        stream_all(client, "s", case.present.iter()).await?;
        let mut answers = Vec::new();
        for keys in split(exact, 20_000) {
            for (found, (_, count)) in client.query("s", &keys).await?.into_iter().zip(keys.iter()) {
                ensure!(!found.degraded && (may_be_low || found.estimate >= count), "a key reads too low");
                answers.push((found, count));
            }
        }
        let info = client.describe("s").await?;
        client.delete("s").await?;
        Ok(Self { info, errors: Errors::of(answers) })
    }

    fn mean(&self, queries: Queries, value: impl Fn(f64) -> f64) -> f64 {
        self.errors.mean_of(queries == Queries::Weighted, value)
    }
}

pub async fn errors(cases: &[Case], client: &Client) -> Result<()> {
    use Kind::*;
    for queries in PATTERNS {
        print!("\nMean error under {queries:?} queries:\n");
        print_head(&[
            "Stream",
            "KiB",
            "Count-Min",
            "`lcms`, `cms`",
            "`lcms`, `count-sketch`",
            "`optlcms`, `cms`",
            "`compact`",
            "`lcms`",
            "`optlcms`",
            "`compact` with the model's bytes",
        ]);
        for case in cases {
            let exact = exact(&case.present);
            let error = async |new: NewSketch| {
                anyhow::Ok(Outcome::of(client, new, case, &exact).await?.mean(queries, |error| error))
            };
            for bytes in BUDGETS {
                let mut count_min = f64::INFINITY;
                for depth in 1..=6 {
                    // As many counters as there would be of 32 bits.
                    let shape = Size::Shape { width: bytes as u32 / 4 / depth, depth };
                    count_min = count_min.min(error(sized(Cms, bytes).size(shape).into()).await?);
                }
                print!("| {} | {} | {} |", case.name, bytes >> 10, rounded(count_min));
                let learned =
                    |kind, counters| case.learned(sized(kind, bytes).counters(counters).queries(queries));
                let sketches = [
                    learned(Lcms, Cms),
                    learned(Lcms, CountSketch),
                    learned(OptLcms, Cms),
                    sized(Compact, bytes).into(),
                    learned(Lcms, Compact),
                    learned(OptLcms, Compact),
                    sized(Compact, bytes + case.model.len() as u64).into(),
                ];
                for new in sketches {
                    print!(" {} |", rounded(error(new).await?));
                }
                println!();
            }
        }
    }
    Ok(())
}

pub async fn tolerance(cases: &[Case], client: &Client) -> Result<()> {
    for queries in PATTERNS {
        print!("\nPercent of {queries:?} queries with an error above epsilon * N:\n");
        print_head(&[
            "Stream",
            "KiB",
            "`lcms` tuned for mean error",
            "`lcms` tuned for this",
            "`optlcms`",
            "Its bound",
            "`compact`",
        ]);
        for case in cases {
            let exact = exact(&case.present);
            for bytes in BUDGETS {
                let epsilon = 4.0 * E / bytes as f64;
                let settings = |kind| sized(kind, bytes).counters(Kind::Cms).queries(queries);
                let sketches = [
                    case.learned(settings(Kind::Lcms)),
                    case.learned(settings(Kind::Lcms).epsilon(epsilon)),
                    case.learned(settings(Kind::OptLcms).epsilon(epsilon)),
                    sized(Kind::Compact, bytes).into(),
                ];
                print!("| {} | {} |", case.name, bytes >> 10);
                for new in sketches {
                    let outcome = Outcome::of(client, new, case, &exact).await?;
                    let SketchInfo { spec, total_weight, routing, .. } = &outcome.info;
                    let rate =
                        outcome.mean(queries, |error| f64::from(error > epsilon * *total_weight as f64));
                    print!(" {} |", rounded(100.0 * rate));
                    if let Some(routing) = routing.as_ref().filter(|_| spec.kind() == Kind::OptLcms) {
                        let partitions = routing
                            .partitions
                            .iter()
                            .map(|partition| u64::from(partition.width * partition.depth));
                        let words =
                            partitions.sum::<u64>() + routing.buckets.map_or(0, |buckets| buckets.capacity);
                        ensure!(8 * words <= bytes, "it is over its budget");
                        print!(" {} |", rounded(100.0 * routing.error_bound));
                    }
                }
                println!();
            }
        }
    }
    Ok(())
}
