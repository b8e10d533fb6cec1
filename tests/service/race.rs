//! Running two calls against each other until each has come first several times.

use std::time::Duration;

const WINS: u32 = 10;
const MAX_ROUNDS: u32 = 2_000;

/// `round` is given a pause for each side, and says whether the first side won. The loser starts earlier in the next
/// round, so the rounds gather where the order is closest, however fast the machine is.
pub async fn until_both_orders_occur(mut round: impl AsyncFnMut([Duration; 2]) -> bool) {
    let (mut wins, mut lead_micros, mut step, mut last) = ([0; 2], 0_i64, 250, None);
    for _ in 0..MAX_ROUNDS {
        let pauses = [-lead_micros, lead_micros].map(|micros| Duration::from_micros(micros.max(0) as u64));
        let has_first_won = round(pauses).await;
        wins[usize::from(!has_first_won)] += 1;
        if wins.iter().all(|&wins| wins >= WINS) {
            return;
        }
        step = if last.replace(has_first_won) == Some(has_first_won) { (2 * step).min(100_000) } else { 250 };
        lead_micros += if has_first_won { -step } else { step };
    }
    panic!("the sides won {wins:?} times, so the race shows nothing");
}

pub async fn after<T>(pause: Duration, call: impl Future<Output = T>) -> T {
    if !pause.is_zero() {
        tokio::time::sleep(pause).await;
    }
    call.await
}
