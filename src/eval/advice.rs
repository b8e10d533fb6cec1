//! Which kind to recommend. Kinds are compared only at equal bytes, with their models' bytes counted.

use anyhow::Result;

use super::{Evaluation, Score};
use crate::sketch::Kind;

/// A kind that comes later in the order of preference must be this much better to be recommended.
const MARGIN: f64 = 0.9;

/// The indices of the scores to recommend.
#[derive(Clone, Copy)]
pub struct Advice {
    pub point_queries: Option<usize>,
    pub top_k: Option<usize>,
}

impl Advice {
    /// The scores must be in the contestants' order. They are either within one size, or within one error.
    pub fn new(evaluation: &Evaluation<'_>, scores: &[Score], most_memory: u64) -> Result<Self> {
        let queries = evaluation.job.queries;
        let fitting = || (0..scores.len()).filter(|&index| scores[index].memory <= most_memory);
        let counts_better = |next: &Score, best: &Score| match next.memory == best.memory {
            true => next.error(queries) < MARGIN * best.error(queries),
            false => next.memory < best.memory,
        };
        // `bubble` reads most keys as 0. That can make for a low mean error, but it is no answer.
        let point_queries = fitting()
            .filter(|&index| scores[index].contestant.kind != Kind::Bubble)
            .reduce(|best, next| if counts_better(&scores[next], &scores[best]) { next } else { best });

        let mut top_k = None;
        for index in fitting().filter(|&index| scores[index].top_found > 0) {
            let is_better = match top_k {
                Some(best) => lists_better_in_its_bytes(evaluation, &scores[index], &scores[best])?,
                None => true,
            };
            top_k = if is_better { Some(index) } else { top_k };
        }
        Ok(Self { point_queries, top_k })
    }
}

/// A larger sketch must also beat the other's kind in as many bytes.
fn lists_better_in_its_bytes(evaluation: &Evaluation<'_>, next: &Score, best: &Score) -> Result<bool> {
    let beats = |other: &Score| {
        next.top_found > other.top_found
            || (next.top_found == other.top_found && next.top_error + 1e-3 < MARGIN * other.top_error)
    };
    if !beats(best) || next.memory <= best.memory {
        return Ok(beats(best));
    }
    Ok(evaluation.try_score_within(&best.contestant, next.memory)?.is_ok_and(|grown| beats(&grown)))
}
