//! `wcss` and `lwcss` at equal bytes, by the paper's measure: the RMSE of a query for each key as it arrives.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use oftener::sketch::{Batch, Kind, Settings, Sketch};

use crate::measure::{Stream, insert_rate, median, print_head, rounded};
use crate::oracle::{scores, train_task};

/// Each window, with the KiB that it is given.
const CASES: [(usize, [u64; 3]); 2] = [(8_192, [8, 16, 64]), (100_000, [16, 64, 256])];
const MAX_MEASURED: usize = 1_000_000;
const ROUNDS: usize = 3;

/// For each arrival, its key's count in the window that it ends, and whether the key is in the next window.
fn truth(keys: &[&[u8]], window: usize) -> (Vec<i64>, Vec<bool>) {
    let (mut seen, mut returns) = (HashMap::new(), vec![false; keys.len()]);
    let mut arrive = |at: usize| {
        if let Some(left) = at.checked_sub(window) {
            seen.entry(keys[left]).and_modify(|(count, _)| *count -= 1);
        }
        let (count, last) = seen.entry(keys[at]).or_insert((0, at));
        returns[*last] = (1..=window).contains(&(at - *last));
        (*count, *last) = (*count + 1, at);
        *count
    };
    ((0..keys.len()).map(&mut arrive).collect(), returns)
}

fn rmse(settings: &Settings, keys: &[&[u8]], counts: &[i64], scores: &[f32]) -> Result<f64> {
    let (mut sketch, mut squares) = (Sketch::new(settings)?, 0.0);
    let most = sketch.spec().max_error().unwrap_or(0) as i64;
    for (at, (&key, count)) in keys.iter().zip(counts).enumerate() {
        sketch.insert_scored(&Batch::from_keys([key])?, scores.get(at..=at).unwrap_or_default())?;
        let error = sketch.estimate(key).estimate - count;
        ensure!((0..=most).contains(&error), "an error of {error} breaks the bound of {most}");
        squares += (error * error) as f64;
    }
    Ok((squares / keys.len() as f64).sqrt())
}

pub fn errors(streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "Window", "KiB", "`wcss`", "Trained", "Perfect", "No model"]);
    let mut predictors = String::new();
    for Stream { name, batches, .. } in streams {
        let (past, present) = batches.split_at(batches.len() / 2);
        let keys: Vec<_> =
            present.iter().flat_map(Batch::iter).map(|(key, _)| key).take(MAX_MEASURED).collect();
        for (window, sizes) in CASES {
            let (model, report) = train_task("next-arrival", past, &format!("--window {window}"));
            let percent = |field: &str| format!("{:.1}%", 100.0 * report[field].as_f64().unwrap_or(f64::NAN));
            let [f1, always, leavers] = ["f1", "f1_of_always", "f1_of_leavers"].map(percent);
            let seconds = report["seconds"].as_f64().unwrap_or(f64::NAN);
            predictors += &format!(
                "| {name} | {window} | {f1} | {always} | {leavers} | {} | {seconds:.0} |\n",
                model.len() >> 10
            );

            let (counts, returns) = truth(&keys, window);
            let trained = scores(&model, &Batch::from_keys(&keys)?);
            let perfect: Vec<f32> = returns.into_iter().map(f32::from).collect();
            for kibibytes in sizes {
                let settings =
                    Settings::default().memory(kibibytes << 10).window_arrivals(window as u64).top_k(0);
                print!("| {name} | {window} | {kibibytes} |");
                for (kind, scores) in [
                    (Kind::Wcss, &[][..]),
                    (Kind::Lwcss, &trained),
                    (Kind::Lwcss, &perfect),
                    (Kind::Lwcss, &[]),
                ] {
                    print!(" {} |", rounded(rmse(&settings.kind(kind), &keys, &counts, scores)?));
                }
                println!();
            }
        }
    }
    print_head(&["Stream", "Window", "F1", "F1 of always", "F1 of leavers", "KiB", "Seconds"]);
    print!("{predictors}");
    Ok(())
}

/// The cost of an insert must not grow with the table or with the weights.
pub async fn speed(streams: &[Stream]) -> Result<()> {
    let sized = |kind, memory, window| Settings::default().kind(kind).memory(memory).window_arrivals(window);
    let rivals = [
        (Settings::default().kind(Kind::Cms), 1),
        (sized(Kind::Wcss, 16 << 10, 100_000), 1),
        (sized(Kind::Wcss, 1 << 20, 100_000), 1),
        (sized(Kind::Lwcss, 1 << 20, 100_000), 1),
        (sized(Kind::Wcss, 1 << 20, 100_000), 1_000_000_000),
    ];
    print_head(&["Stream", "`cms`", "`wcss`, 16 KiB", "`wcss`", "`lwcss`", "`wcss`, weights of 10^9"]);
    for Stream { name, batches, .. } in streams {
        let mut runs = rivals.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for ((settings, weight), runs) in rivals.into_iter().zip(&mut runs) {
                let weighted =
                    |batch: &Batch| Batch::from_weighted(batch.iter().map(|(key, _)| (key, weight)));
                runs.push(
                    insert_rate(settings, &batches.iter().map(weighted).collect::<Result<Vec<_>, _>>()?)
                        .await?,
                );
            }
        }
        let [plain, others @ ..] = runs.map(median);
        let others = others.map(|rate| format!(" {rate:.1} ({:.0}%) |", 100.0 * rate / plain));
        println!("| {name} | {plain:.1} |{}", others.concat());
    }
    Ok(())
}
