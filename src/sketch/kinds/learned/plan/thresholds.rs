//! `optlcms`: the threshold search.
//!
//! Scores are binned at quantiles. For every bucket threshold and number of partitions, dynamic programming finds
//! the cuts that maximise the divergence between the partitions' shares of the weight and of the keys. The words
//! are then shared out by [`closed_form`] or [`water_level`], and the layout with the least expected loss wins.
//!
//! With weighted queries the paper's divergence is 0 for any cuts. The same cuts are tried all the same, since
//! keys of like counts make less noise for each other than Markov's inequality allows.

use std::collections::HashMap;

use super::allocator::{Allocator, Class};
use super::forecast::Forecast;
use super::{Draft, PER_SET, Queries, Task, closed_form, water_level};
use crate::sketch::parts::Kind;

const BINS: f64 = 64.0;
/// Buckets for each key that is expected, and the share of those keys that spills nonetheless.
const BUCKETS_PER_KEY: f64 = 1.15;
const SPILLED_SHARE: f64 = 0.002;
/// The share of keys whose scores will say nothing about their counts.
const STRAYS: f64 = 0.005;
const STRAYS_PER_CHURN: f64 = 0.5;
/// Counts up to 6 have a class each, and larger ones two for each doubling.
const CLASSES: usize = 128;

/// A partition's first and last edge, and whether it is the one below the buckets.
type Span = (usize, usize, bool);

/// What lies before one edge between bins.
#[derive(Clone, Copy)]
struct Edge {
    points: usize,
    keys: f64,
    weight: f64,
    /// The keys and the weight of each class.
    classes: [[f64; 2]; CLASSES],
}

/// Bins are narrow where there are many keys, much weight, or a possible end of the buckets.
fn edges(forecast: &Forecast, most_buckets: f64) -> Vec<Edge> {
    let mut edge = Edge { points: 0, keys: 0.0, weight: 0.0, classes: [[0.0; 2]; CLASSES] };
    let (mut edges, mut next) = (vec![edge], 1.0);
    for point in &forecast.points {
        let class =
            if point.count < 6.5 { point.count - 1.0 } else { 6.0 + 2.0 * (point.count / 6.5).log2() };
        let [keys, weight] = &mut edge.classes[(class as usize).min(CLASSES - 1)];
        (*keys, *weight) = (*keys + point.keys, *weight + point.keys * point.count);
        (edge.keys, edge.weight) = (edge.keys + point.keys, edge.weight + point.keys * point.count);
        edge.points += 1;
        let shares =
            edge.keys / forecast.keys + edge.weight / forecast.weight + (edge.keys / most_buckets).min(1.0);
        let bins = shares / 3.0 * BINS;
        if (bins >= next && forecast.can_cut_before(edge.points)) || edge.points == forecast.points.len() {
            next = bins.floor() + 1.0;
            edges.push(edge);
        }
    }
    edges
}

/// `table[g][i]`: the greatest divergence for `g + 1` partitions from edge `i` down, and where the first ends.
fn best_cuts(edges: &[Edge], max_partitions: usize) -> Vec<Vec<Option<(f64, usize)>>> {
    let last = edges.len() - 1;
    let term = |from: &Edge, to: &Edge| {
        let weight = to.weight - from.weight;
        weight * (weight / (to.keys - from.keys)).ln()
    };
    let terms: Vec<Vec<f64>> =
        edges.iter().map(|from| edges.iter().map(|to| term(from, to)).collect()).collect();
    let mut table = vec![(0..last).map(|from| Some((terms[from][last], last))).collect::<Vec<_>>()];
    for fewer in 0..max_partitions - 1 {
        let best_from = |from: usize| {
            let options = (from + 1..last).filter_map(|to| Some((terms[from][to] + table[fewer][to]?.0, to)));
            options.max_by(|a, b| a.0.total_cmp(&b.0))
        };
        table.push((0..last).map(best_from).collect());
    }
    table
}

/// The keys between two edges, with the strays that will land among them, and the spill if they are the first.
fn classes(task: &Task, forecast: &Forecast, edges: &[Edge], (from, to, takes_spill): Span) -> Vec<Class> {
    let (from, to, all) = (&edges[from], &edges[to], &edges[edges.len() - 1]);
    let strays = STRAYS + STRAYS_PER_CHURN * forecast.churn;
    let (stray_share, spilled) =
        (strays * (to.keys - from.keys) / all.keys, f64::from(takes_spill) * SPILLED_SHARE);
    let class = |class: usize| {
        let [keys, weight] = [0, 1].map(|sum| {
            let [from, to, all] = [from, to, all].map(|edge| edge.classes[class][sum]);
            (1.0 - strays) * (to - from) + stray_share * all + spilled * from
        });
        (keys > 0.0).then(|| Class { count: weight / keys, keys, asked: task.asked(forecast, keys, weight) })
    };
    (0..CLASSES).filter_map(class).collect()
}

pub(super) fn best(task: &Task, forecast: &Forecast) -> Draft {
    let (tolerance, words) = (task.epsilon * forecast.weight, task.sketch.width.into());
    // Several partitions of `compact` lean on the forecast, and must promise to be this much better than one.
    // They were seen to keep less of that promise on streams that churn, and for weighted queries.
    let margin = 0.1 + 1.5 * forecast.churn + 0.5 * f64::from(task.queries == Queries::Weighted);
    let found = match task.counters {
        Kind::Compact => search(task, forecast, &water_level::Greedy { tolerance, words }, margin),
        _ => search(task, forecast, &closed_form::ClosedForm { tolerance }, 0.0),
    };
    found.unwrap_or(Draft { starts: vec![0], sizes: vec![(1.0, 1)], bucket_sets: 0 })
}

fn search<A: Allocator>(task: &Task, forecast: &Forecast, allocator: &A, margin: f64) -> Option<Draft> {
    let edges = edges(forecast, task.sketch.width.into());
    let cuts = best_cuts(&edges, task.max_partitions);
    // One partition more matters less and less.
    let counts = [1, 2, 3, 5, 7, 10]
        .into_iter()
        .filter(|&count| count < task.max_partitions)
        .chain([task.max_partitions]);
    let (mut profiles, mut best) = (HashMap::new(), None::<(f64, Draft)>);
    for (first, edge) in edges[..edges.len() - 1].iter().enumerate() {
        let bucket_sets = (edge.keys * BUCKETS_PER_KEY / PER_SET as f64).ceil();
        for partitions in counts.clone().take_while(|&count| cuts[count - 1][first].is_some()) {
            let words = task.room(partitions).unwrap_or(0) as f64 - bucket_sets * PER_SET as f64;
            if words < 32.0 * partitions as f64 {
                break;
            }
            let mut from = first;
            let next_span = |left: usize| {
                let to = cuts[left][from].map_or(from, |(_, to)| to);
                (std::mem::replace(&mut from, to), to, left + 1 == partitions)
            };
            let spans: Vec<Span> = (0..partitions).rev().map(next_span).collect();
            for &span in &spans {
                profiles
                    .entry(span)
                    .or_insert_with(|| allocator.profile(&classes(task, forecast, &edges, span)));
            }
            let chosen: Vec<_> = spans.iter().map(|span| &profiles[span]).collect();
            let Some((sizes, loss)) = allocator.share_out(&chosen, words) else { continue };
            let loss = loss * (1.0 + 0.01 * partitions as f64 + if partitions > 1 { margin } else { 0.0 });
            if best.as_ref().map_or(loss.is_finite(), |(least, _)| loss < *least) {
                let starts = spans.iter().map(|&(from, ..)| edges[from].points).collect();
                best = Some((loss, Draft { starts, sizes, bucket_sets: bucket_sets as u64 }));
            }
        }
    }
    best.map(|(_, draft)| draft)
}
