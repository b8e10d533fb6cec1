//! The commands that go through all of a tenant's keys.

use std::time::SystemTime;

use xxhash_rust::xxh3::xxh3_64;

use super::args::Args;
use super::failure::{NOT_AN_INTEGER, Outcome, SYNTAX};
use super::glob;
use super::keys::{MAX_DELETES, delete_all, type_name};
use super::session::Session;
use super::writer::Writer;
use crate::resource::{Listing, MAX_REDIS_KEY_BYTES, Name, redis_key_of};
use crate::service::Call;
use crate::service::listing::ListSketches;

const PAGE_SKETCHES: usize = 500;
/// A cursor is a place in the order of the keys' 32-bit hashes. It needs no state, so any connection to any server
/// can go on from it. Each step reads all names, and so covers at least this much of that order.
const CURSORS: u64 = 1 << 32;
const MIN_STEP: u64 = CURSORS / 16;
/// A step covers more if it then gives no more keys than this, or than `COUNT`.
const MIN_COUNT: usize = 1000;
/// What a key takes beside its text until it has been written.
const KEY_BYTES: usize = 64;

struct Key {
    key: Vec<u8>,
    /// It is empty for a sketch that cannot be described.
    type_name: &'static str,
    expires: Option<SystemTime>,
}

/// A tenant's keys, a page at a time.
struct Pages<'a> {
    call: &'a Call,
    tenant: Name,
    /// The last sketch so far. It is absent once there are no more.
    after: Option<Option<Name>>,
}

impl<'a> Pages<'a> {
    fn new(session: &Session, call: &'a Call) -> Outcome<Self> {
        Ok(Self { call, tenant: session.name(b"")?.of_its_tenant(), after: Some(None) })
    }

    async fn next(&mut self) -> Outcome<Option<Vec<Key>>> {
        let Some(after) = self.after.take() else { return Ok(None) };
        tokio::task::yield_now().await;
        let request = ListSketches {
            tenant: self.tenant.clone(),
            filter: Default::default(),
            after,
            limit: PAGE_SKETCHES,
        };
        let (Listing { sketches, damaged, unreachable, unknown }, last) = self.call.execute(request).await?;
        self.after = last.map(Some);
        let served = sketches.into_iter().map(|info| (info.name, type_name(&info.spec), info.expire_time));
        let others = damaged.into_iter().map(|damaged| damaged.name).chain(unreachable).chain(unknown);
        let all = served.chain(others.map(|name| (name, "", None)));
        Ok(Some(
            all.map(|(name, type_name, expires)| Key { key: redis_key_of(&name), type_name, expires })
                .collect(),
        ))
    }

    async fn next_matching(&mut self, pattern: &[u8]) -> Outcome<Option<Vec<Key>>> {
        if pattern.len() > 2 * MAX_REDIS_KEY_BYTES {
            return Err(format!("ERR a pattern may have up to {} bytes", 2 * MAX_REDIS_KEY_BYTES).into());
        }
        let (mut keys, pattern) = match self.next().await? {
            Some(keys) if pattern != b"*" => (keys, pattern.to_vec()),
            page => return Ok(page),
        };
        let steps = keys.iter().map(|found| found.key.len() * pattern.len()).sum::<usize>();
        let matching = move || {
            keys.retain(|found| glob::matches(&pattern, &found.key));
            keys
        };
        Ok(Some(self.call.compute(steps as u64, matching).await))
    }
}

/// Makes room for these keys, and for their reply.
async fn admit(call: &Call, keys: &[Vec<u8>]) -> Outcome {
    let bytes: usize = keys.iter().map(|key| 2 * key.len() + KEY_BYTES).sum();
    Ok(call.admission().admit_message(bytes as u64).await?)
}

fn write_keys(out: &mut Writer, keys: Vec<Vec<u8>>) -> Outcome {
    out.array(keys.len());
    keys.into_iter().for_each(|key| out.bulk(key));
    Ok(())
}

pub async fn keys(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let call = session.begin().await?;
    let (mut pages, mut keys) = (Pages::new(session, &call)?, Vec::new());
    while let Some(page) = pages.next_matching(&args[1]).await? {
        keys.extend(page.into_iter().map(|found| found.key));
        admit(&call, &keys).await?;
    }
    write_keys(out, keys)
}

pub async fn scan(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let start: u64 = args.text(1).and_then(|cursor| cursor.parse().ok()).ok_or("ERR invalid cursor")?;
    let (mut pattern, mut count, mut type_name) = (&b"*"[..], MIN_COUNT, None);
    for index in (2..args.len()).step_by(2) {
        match args.get(index + 1) {
            Some(value) if args.is(index, "MATCH") => pattern = value,
            Some(value) if args.is(index, "TYPE") => type_name = Some(value),
            Some(_) if args.is(index, "COUNT") => match args.integer(index + 1).ok_or(NOT_AN_INTEGER)? {
                wanted @ 1.. => count = MIN_COUNT.max(wanted as usize),
                _ => return Err(SYNTAX.into()),
            },
            _ => return Err(SYNTAX.into()),
        }
    }
    let (call, place) = (session.begin().await?, |key: &[u8]| xxh3_64(key) % CURSORS);
    let (mut pages, mut keys, mut end) = (Pages::new(session, &call)?, Vec::new(), CURSORS);
    while let Some(mut page) = pages.next_matching(pattern).await? {
        page.retain(|found| {
            type_name.is_none_or(|wanted| wanted.eq_ignore_ascii_case(found.type_name.as_bytes()))
        });
        keys.extend(page.into_iter().map(|found| found.key).filter(|key| (start..end).contains(&place(key))));
        while keys.len() > count && end - start > MIN_STEP {
            end = start + MIN_STEP.max((end - start) / 2);
            keys.retain(|key| place(key) < end);
        }
        admit(&call, &keys).await?;
    }
    out.array(2);
    out.bulk((end % CURSORS).to_string());
    write_keys(out, keys)
}

/// The number of keys, and of those among them that expire.
pub async fn count(session: &Session) -> Outcome<(usize, usize)> {
    let call = session.begin().await?;
    let (mut pages, mut keys, mut expiring) = (Pages::new(session, &call)?, 0, 0);
    while let Some(page) = pages.next().await? {
        keys += page.len();
        expiring += page.iter().filter(|found| found.expires.is_some()).count();
    }
    Ok((keys, expiring))
}

pub async fn size(session: &Session, out: &mut Writer) -> Outcome {
    out.integer(count(session).await?.0 as i64);
    Ok(())
}

pub async fn flush(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() > 1 && !(args.len() == 2 && (args.is(1, "SYNC") || args.is(1, "ASYNC"))) {
        return Err(SYNTAX.into());
    }
    let call = session.begin().await?;
    let mut pages = Pages::new(session, &call)?;
    while let Some(page) = pages.next().await? {
        for keys in page.chunks(MAX_DELETES) {
            let names = keys.iter().map(|found| session.name(&found.key)).collect::<Outcome<_>>()?;
            delete_all(&call, names).await?;
        }
    }
    out.ok()
}
