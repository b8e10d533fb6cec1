//! The exact counts that a sketch should hold once it has taken some events.

use std::ops::Range;

use anyhow::Result;

use super::{Recording, Window};
use crate::sketch::Millis;

/// The number and count of each key that occurs in the events, or in the window at their end; heaviest first.
pub fn exact_counts(
    recording: &Recording,
    events: Range<u64>,
    window: Option<Window>,
) -> Result<Vec<(usize, i64)>> {
    let (mut total, mut latest) = (0, 0);
    recording.play(events.clone(), |played| {
        played.events().for_each(|(_, weight, time)| (total, latest) = (total + weight, time.max(latest)));
        Ok(())
    })?;
    let mut counts = vec![None; recording.distinct_keys()];
    recording.play(events, |played| {
        for (number, weight, time) in played.events() {
            total -= weight;
            let counted = match window {
                None => Some(weight),
                Some(Window::Time(length)) => {
                    (latest - time < length.as_millis() as Millis).then_some(weight)
                }
                // A weight is that many arrivals, and the window may begin among them.
                Some(Window::Arrivals(arrivals)) => {
                    Some(weight.min(i64::try_from(arrivals).unwrap_or(i64::MAX) - total))
                        .filter(|&part| part > 0)
                }
            };
            counts[number] = counted.map(|weight| counts[number].unwrap_or(0) + weight).or(counts[number]);
        }
        Ok(())
    })?;
    let mut counts: Vec<_> =
        counts.into_iter().enumerate().filter_map(|(number, count)| Some((number, count?))).collect();
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    Ok(counts)
}
