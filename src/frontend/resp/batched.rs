//! The commands that count or look up items in one sketch, which are run together when they arrive together.
//!
//! Each sketch's commands form a lane, in which they keep their order. Lanes run side by side, so that their writes
//! share an fsync. Within a lane, consecutive commands of one sort become one request.

use std::ops::Range;
use std::pin::pin;

use futures_util::future::join_all;

use super::args::{self, Args};
use super::failure::{Failure, Outcome};
use super::session::{Session, measured};
use super::writer::Writer;
use crate::error::{Code, Reason};
use crate::resource::{MAX_BATCH_KEYS, MAX_MESSAGE_BYTES};
use crate::service::Call;
use crate::service::redis::{Increment, Lookup};
use crate::sketch::{Batch, Eviction, Family};

/// The lanes that run at once, and about what each takes.
const MAX_LANES: usize = 128;
const LANE_BYTES: u64 = 2 << 10;
/// A batch must fit a message, beside the name and the lengths, in case it is forwarded.
const MAX_BATCH_BYTES: usize = MAX_MESSAGE_BYTES - (512 << 10);
const MAX_TOP_K_INCREMENT: i64 = 100_000;
const BAD_TOP_K_INCREMENT: &str =
    "TopK: increment must be an integer greater or equal to 0 and smaller or equal to 100,000";
const NEGATIVE_INCREMENT: &str = "CMS: Number cannot be negative in a sketch of this kind; negative increments need the \
    kind cms, which `oftener serve --redis-kind cms` gives to new keys";

#[derive(Clone, Copy, PartialEq)]
pub enum Batched {
    CmsIncrBy,
    CmsQuery,
    TopAdd,
    TopIncrBy,
    TopQuery,
    TopCount,
}

type Commands<'a> = [(Batched, Args<'a>)];

impl Batched {
    fn name(self) -> &'static str {
        match self {
            Self::CmsIncrBy => "CMS.INCRBY",
            Self::CmsQuery => "CMS.QUERY",
            Self::TopAdd => "TOPK.ADD",
            Self::TopIncrBy => "TOPK.INCRBY",
            Self::TopQuery => "TOPK.QUERY",
            Self::TopCount => "TOPK.COUNT",
        }
    }

    fn family(self) -> Family {
        if matches!(self, Self::CmsIncrBy | Self::CmsQuery) { Family::Cms } else { Family::TopK }
    }

    fn is_weighted(self) -> bool {
        matches!(self, Self::CmsIncrBy | Self::TopIncrBy)
    }

    /// Whether the number of arguments suits it.
    pub fn takes(self, args: Args<'_>) -> bool {
        args.len() >= 3 && (!self.is_weighted() || args.len().is_multiple_of(2))
    }

    fn items(self, args: Args<'_>) -> usize {
        (args.len() - 2) >> u8::from(self.is_weighted())
    }
}

/// Writes a reply for each command.
pub async fn run(session: &Session, commands: &Commands<'_>, out: &mut Writer) {
    match session.begin().await {
        Ok(call) if commands.iter().all(|(_, args)| args[1] == commands[0].1[1]) => {
            Lane { session, call: &call, out, ends: None }.run(commands).await;
        }
        Ok(call) => Box::pin(run_side_by_side(session, &call, commands, out)).await,
        Err(failure) => {
            commands.iter().for_each(|(verb, _)| out.failure(&failure, Some(verb.family())));
            let _ = measured(commands[0].0.name(), async { Err::<(), _>(failure) }).await;
        }
    }
}

async fn run_side_by_side(session: &Session, call: &Call, commands: &Commands<'_>, out: &mut Writer) {
    let mut order: Vec<usize> = (0..commands.len()).collect();
    order.sort_by_key(|&index| commands[index].1.get(1));
    let sorted: Vec<_> = order.iter().map(|&index| commands[index]).collect();
    let lanes: Vec<_> = sorted.chunk_by(|left, right| left.1[1] == right.1[1]).collect();
    let has_room =
        call.admission().admit_message(lanes.len().min(MAX_LANES) as u64 * LANE_BYTES).await.is_ok();

    let mut replies: Vec<_> = lanes.iter().map(|_| (out.alike(), Vec::new())).collect();
    let at_once = if has_room { MAX_LANES } else { 1 };
    for (lanes, replies) in lanes.chunks(at_once).zip(replies.chunks_mut(at_once)) {
        let mut running = Vec::with_capacity(lanes.len());
        for (lane, (out, ends)) in lanes.iter().zip(replies) {
            running.push(Lane { session, call, out, ends: Some(ends) }.run(lane));
        }
        join_all(running).await;
    }

    let (mut in_order, mut places) = (vec![&[][..]; commands.len()], order.into_iter());
    for (Writer { bytes, .. }, ends) in &replies {
        let mut start = 0;
        for (&end, place) in ends.iter().zip(&mut places) {
            in_order[place] = &bytes[std::mem::replace(&mut start, end)..end];
        }
    }
    in_order.into_iter().for_each(|reply| out.bytes.extend_from_slice(reply));
}

/// Where the commands of one sketch are run.
struct Lane<'a> {
    session: &'a Session,
    call: &'a Call,
    out: &'a mut Writer,
    /// Where each reply ends, if the replies must be sorted afterwards.
    ends: Option<&'a mut Vec<usize>>,
}

enum Answers {
    Numbers(Vec<i64>),
    Evictions(Vec<Eviction>),
}

impl Lane<'_> {
    async fn run(mut self, commands: &Commands<'_>) {
        // The commands from here on are still to be run, and those before `alone_until` must each be run alone.
        let (mut start, mut alone_until) = (0, 0);
        while let Some(&(verb, _)) = commands.get(start) {
            let mut items = 0;
            let alike = commands[start..].iter().take_while(|&&(other, args)| {
                items += verb.items(args);
                other == verb && items <= MAX_BATCH_KEYS
            });
            let group = &commands[start..][..if start < alone_until { 1 } else { alike.count().max(1) }];
            // Pinned here, the large future is not copied into each wrapper around it.
            let outcome = measured(verb.name(), pin!(self.execute(verb, group))).await;
            match outcome {
                Ok(answers) => self.write_replies(verb, group, &answers),
                // Nothing was counted, and the fault is most likely that of one command.
                Err(failure)
                    if group.len() > 1
                        && matches!(failure.code(), Code::InvalidArgument | Code::OutOfRange) =>
                {
                    alone_until = start + group.len();
                    continue;
                }
                Err(failure) => {
                    for _ in group {
                        self.out.failure(&failure, Some(verb.family()));
                        self.end_reply();
                    }
                }
            }
            start += group.len();
        }
    }

    async fn execute(&self, verb: Batched, group: &Commands<'_>) -> Outcome<Answers> {
        let (Self { session, call, .. }, key, family) = (self, &group[0].1[1], verb.family());
        let (name, batch) = match (session.name(key)?, decode(verb, group)) {
            (name, Ok(batch)) => (name, batch),
            // As in Redis, a fault of the key is said first.
            (_, Err(failure)) => {
                return Box::pin(session.describe(call, key, family)).await.and(Err(failure));
            }
        };
        if matches!(verb, Batched::CmsQuery | Batched::TopQuery | Batched::TopCount) {
            let wants_membership = verb == Batched::TopQuery;
            return Ok(Answers::Numbers(
                call.execute(Lookup { name, batch, family, wants_membership }).await?,
            ));
        }
        let has_negative = batch.weights.iter().any(|&weight| weight < 0);
        match call.execute(Increment { name, batch, family }).await {
            Ok(inserted) if family == Family::Cms => Ok(Answers::Numbers(inserted.counts)),
            Ok(inserted) => Ok(Answers::Evictions(inserted.evictions)),
            Err(refusal) if has_negative && refusal.is(Reason::InvalidArgument) => {
                Err(NEGATIVE_INCREMENT.into())
            }
            Err(refusal) if family == Family::Cms && refusal.is(Reason::WeightOverflow) => {
                Err("CMS: INCRBY overflow".into())
            }
            Err(refusal) => Err(refusal.into()),
        }
    }

    fn write_replies(&mut self, verb: Batched, group: &Commands<'_>, answers: &Answers) {
        let mut items = 0..0;
        for &(_, args) in group {
            items = items.end..items.end + verb.items(args);
            self.out.array(items.len());
            match answers {
                Answers::Numbers(numbers) if verb == Batched::TopQuery => {
                    numbers[items.clone()].iter().for_each(|&is_listed| self.out.boolean(is_listed != 0));
                }
                Answers::Numbers(numbers) => {
                    numbers[items.clone()].iter().for_each(|&count| self.out.integer(count))
                }
                Answers::Evictions(evictions) => write_evictions(self.out, evictions, items.clone()),
            }
            self.end_reply();
        }
    }

    fn end_reply(&mut self) {
        if let Some(ends) = &mut self.ends {
            ends.push(self.out.bytes.len());
        }
    }
}

/// A long key may push several off the list. A reply has room only for the first, which was the lightest.
fn write_evictions(out: &mut Writer, mut evictions: &[Eviction], items: Range<usize>) {
    for item in items {
        if evictions.first().is_some_and(|eviction| eviction.index < item) {
            evictions = &evictions[evictions.partition_point(|eviction| eviction.index < item)..];
        }
        match evictions.first().filter(|eviction| eviction.index == item) {
            Some(eviction) => out.bulk(&eviction.key),
            None => out.null(),
        }
    }
}

fn decode(verb: Batched, group: &Commands<'_>) -> Outcome<Batch> {
    let items: usize = group.iter().map(|&(_, args)| verb.items(args)).sum();
    let step = 1 + usize::from(verb.is_weighted());
    let bytes: usize = group.iter().map(|(_, args)| args.from(2).bytes_by_step(step)).sum();
    if items > MAX_BATCH_KEYS || bytes + if verb.is_weighted() { 8 * items } else { 0 } > MAX_BATCH_BYTES {
        return Err(format!(
            "ERR a command may have up to {MAX_BATCH_KEYS} items, of {MAX_BATCH_BYTES} bytes in all"
        )
        .into());
    }
    let mut batch =
        Batch { text: Vec::with_capacity(bytes), lengths: Vec::with_capacity(items), ..Batch::default() };
    for (_, args) in group {
        let mut words = args.from(2).iter();
        while let Some(item) = words.next() {
            let weight = match verb {
                Batched::CmsIncrBy => {
                    words.next().and_then(args::integer).ok_or("CMS: Cannot parse number")?
                }
                Batched::TopIncrBy => {
                    let weight = words.next().and_then(args::integer);
                    weight
                        .filter(|weight| (0..=MAX_TOP_K_INCREMENT).contains(weight))
                        .ok_or(BAD_TOP_K_INCREMENT)?
                }
                _ => 1,
            };
            batch.push(item, weight).map_err(|error| Failure::from(format!("ERR {error}")))?;
        }
    }
    Ok(batch)
}
