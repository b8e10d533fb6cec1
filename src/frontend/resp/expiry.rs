//! Setting and reading when a key expires.

use std::time::SystemTime;

use super::args::Args;
use super::failure::{NOT_AN_INTEGER, Outcome, excerpt, if_exists};
use super::session::Session;
use super::writer::Writer;
use crate::resource::Expiry;
use crate::service::redis::Expire;
use crate::sketch::{Millis, millis};

/// How a command counts time.
#[derive(Clone, Copy)]
pub struct Clock {
    unit_millis: i64,
    starts_now: bool,
}

impl Clock {
    pub const SECONDS_LEFT: Self = Self { unit_millis: 1000, starts_now: true };
    pub const MILLIS_LEFT: Self = Self { unit_millis: 1, starts_now: true };
    pub const UNIX_SECONDS: Self = Self { unit_millis: 1000, starts_now: false };
    pub const UNIX_MILLIS: Self = Self { unit_millis: 1, starts_now: false };

    fn start(self) -> i64 {
        if self.starts_now { millis(SystemTime::now()) as i64 } else { 0 }
    }

    /// `None` if it is out of range.
    pub fn time(self, reading: i64) -> Option<Millis> {
        Some(reading.checked_mul(self.unit_millis)?.checked_add(self.start())?.max(0) as Millis)
    }

    fn reading(self, time: SystemTime) -> i64 {
        ((millis(time) as i64 - self.start()).max(0) + self.unit_millis / 2) / self.unit_millis
    }
}

pub async fn expire(session: &Session, args: Args<'_>, clock: Clock, out: &mut Writer) -> Outcome {
    const CONDITIONS: [&str; 4] = ["NX", "XX", "GT", "LT"];
    if let Some(index) = (3..args.len()).find(|&index| !CONDITIONS.iter().any(|word| args.is(index, word))) {
        return Err(format!("ERR Unsupported option {}", excerpt(&args[index])).into());
    }
    let [if_unset, if_set, if_later, if_sooner] =
        CONDITIONS.map(|word| (3..args.len()).any(|index| args.is(index, word)));
    if if_unset && (if_set || if_later || if_sooner) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    }
    if if_later && if_sooner {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let out_of_range =
        || format!("ERR invalid expire time in '{}' command", excerpt(&args[0]).to_lowercase());
    let at = clock.time(args.integer(2).ok_or(NOT_AN_INTEGER)?).ok_or_else(out_of_range)?;
    let earliest = if if_unset {
        Expiry::NEVER
    } else if if_sooner {
        at + 1
    } else {
        0
    };
    let latest = if if_later { at.saturating_sub(1) } else { Expiry::NEVER - u64::from(if_set) };
    change(session, &args[1], Expiry { at, only_if: earliest..=latest }, out).await
}

pub async fn persist(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    change(session, &args[1], Expiry { at: Expiry::NEVER, only_if: 0..=Expiry::NEVER - 1 }, out).await
}

async fn change(session: &Session, key: &[u8], expiry: Expiry, out: &mut Writer) -> Outcome {
    let has_changed =
        if_exists(session.begin().await?.execute(Expire { name: session.name(key)?, expiry }).await)?;
    out.integer((has_changed == Some(true)).into());
    Ok(())
}

pub async fn ttl(session: &Session, args: Args<'_>, clock: Clock, out: &mut Writer) -> Outcome {
    let found = session.find(&session.begin().await?, &args[1]).await?;
    out.integer(found.map_or(-2, |info| info.expire_time.map_or(-1, |time| clock.reading(time))));
    Ok(())
}
