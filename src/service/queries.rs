//! Asking how often keys occurred, for one batch, for a stream of batches, or over time.

use std::marker::PhantomData;
use std::pin::pin;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, stream};

use super::call::{Context, Incoming, Request, Route};
use super::outbox::{self, Group, Outbox, Replies};
use super::streams::{self, Opening};
use crate::cluster::placement::Intent;
use crate::engine::reads;
use crate::error::Refusal;
use crate::resource::Name;
use crate::sketch::{Answers, Batch, Estimate, MAX_POINTS, MAX_SERIES_COUNTS, Period, Point};
use crate::tenancy::{Authorized, Read, Urgency};
use crate::wire::{Answered, Estimates, Packer};

/// A stream's answers are sent once they are for this many keys, counting one more for each batch.
const MAX_UNSENT_KEYS: usize = 8192;
/// In a cluster, a stream's batches that have come together catch up together, until they take this much.
const MAX_CATCHING_UP_BYTES: usize = 1 << 20;
/// What a batch takes beside its keys.
const BATCH_BYTES: usize = 256;

/// The form in which a front end wants its estimates. The sketch writes them in that form directly.
pub trait AnswerForm: From<Self::Builder> + From<Estimates> {
    type Builder: Answers;
}

/// One value for each key.
impl AnswerForm for Vec<Estimate> {
    type Builder = Self;
}

/// Packed columns.
impl AnswerForm for Estimates {
    type Builder = Packer;
}

/// The most that the estimates of this many keys take once they are packed.
fn answer_bytes(keys: usize) -> u64 {
    32 * (keys as u64 + 1)
}

pub struct Query<A> {
    name: Name,
    batch: Batch,
    period: Period,
    form: PhantomData<fn() -> A>,
}

impl<A> Query<A> {
    pub fn new(name: Name, batch: Batch, period: Period) -> Self {
        Self { name, batch, period, form: PhantomData }
    }
}

impl<A: AnswerForm> Request for Query<A> {
    type Reply = Answered<A>;
    const IS_READ: bool = true;

    fn bulk_bytes(&self) -> usize {
        self.batch.bytes()
    }

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let Self { name, batch, period, .. } = self;
        let route = context.route(&name, Intent::Use).await?;
        if is_beyond_first_release(&batch, period) {
            context.require_format_2().await?;
        }
        context.admission().reserve_only_reply(answer_bytes(batch.len())).await?;
        Ok(match route {
            Route::Here(sketch) => {
                let (answers, interval) =
                    reads::query::<A::Builder>(context.engine(), &sketch, batch, period, Urgency::Call)
                        .await?;
                (answers.into(), interval)
            }
            Route::There(peer) => {
                let (answers, interval) = Box::pin(peer.query(&name, batch, period)).await?;
                (answers.into(), interval)
            }
        })
    }
}

/// Release 0.1.0 would pass over a group, or a period's start and end.
fn is_beyond_first_release(batch: &Batch, period: Period) -> bool {
    batch.groups.is_some() || period.has_edges()
}

/// A query for each step of its period.
pub struct QuerySeries<A> {
    pub query: Query<A>,
    pub step: Option<Duration>,
}

impl<A: AnswerForm> Request for QuerySeries<A> {
    type Reply = (Vec<Point>, A);
    const IS_READ: bool = true;

    fn bulk_bytes(&self) -> usize {
        self.query.bulk_bytes()
    }

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let Query { name, batch, period, .. } = self.query;
        let route = context.route(&name, Intent::Use).await?;
        context.require_format_2().await?;
        // A point takes about twice what an estimate does.
        let answers = (batch.len() * MAX_POINTS).min(MAX_SERIES_COUNTS) + 2 * MAX_POINTS;
        context.admission().reserve_only_reply(answer_bytes(answers)).await?;
        Ok(match route {
            Route::Here(sketch) => {
                let (points, answers) =
                    reads::series::<A::Builder>(context.engine(), &sketch, batch, period, self.step).await?;
                (points, answers.into())
            }
            Route::There(peer) => {
                let (points, answers) = Box::pin(peer.series(&name, batch, period, self.step)).await?;
                (points, answers.into())
            }
        })
    }
}

type Queries = Incoming<(Batch, Period)>;

/// Batches for one sketch, which are answered in order. The opening gives `None` if the stream ends without a batch.
pub struct QueryStream(pub Opening<Option<(Name, Queries)>>);

impl Request for QueryStream {
    type Reply = Replies<Answered<Estimates>>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let stream = context.open_stream()?;
        Ok(outbox::spawn(context, |context, outbox| async move {
            let Some((name, queries)) = streams::unless_interrupted(&context, self.0).await? else {
                return Ok(());
            };
            let queries =
                context.guard_stream(queries, |(batch, period)| is_beyond_first_release(batch, *period));
            match context.route(&name, Intent::Use).await? {
                Route::Here(sketch) => {
                    let _stream = stream.bind(&sketch.account)?;
                    pump(&context, sketch, caught_up(&context, name, queries), outbox).await
                }
                Route::There(peer) => {
                    let open = |queries| peer.query_stream(&name, queries);
                    streams::forward(context, queries, open, outbox, |(answers, _)| {
                        prost::Message::encoded_len(answers) as u64
                    })
                    .await
                }
            }
        }))
    }
}

/// Holds each batch until this server has every write that was acknowledged before the batch came.
fn caught_up(context: &Context, name: Name, queries: Queries) -> Queries {
    if !context.needs_catching_up() {
        return queries;
    }
    let groups =
        stream::unfold((context.clone(), name, queries.fuse()), |(context, name, mut queries)| async move {
            let (mut group, mut room) = (Vec::new(), context.shares().requests.empty_permit());
            let mut next = Some(queries.next().await?);
            while let Some(query) = next {
                let bytes = room.amount() as usize
                    + BATCH_BYTES
                    + query.as_ref().map_or(0, |(batch, _)| batch.bytes());
                group.push(query);
                // Without room, the batch stays the call's current message, which has room of its own.
                let may_go_on = bytes < MAX_CATCHING_UP_BYTES && room.grow_to(bytes as u64);
                next = may_go_on.then(|| queries.next().now_or_never()).flatten().flatten();
            }
            if let Err(error) = context.catch_up_again(&name).await {
                group = vec![Err(error.into())];
            }
            let group = stream::iter(group).inspect(move |_| {
                let _held_until_the_group_ends = &room;
            });
            Some((group, (context, name, queries)))
        });
    groups.flatten().boxed()
}

/// Answers that are ready together leave together, but none is held back while the next one is waited for.
async fn pump(
    context: &Context,
    sketch: Authorized<Read>,
    mut queries: Queries,
    outbox: Outbox<Answered<Estimates>>,
) -> Result<(), Refusal> {
    let mut interrupted = pin!(context.interrupted());
    let (mut unsent, mut unsent_keys) = (Group::default(), 0);
    loop {
        let mut answering = pin!(async {
            let query = tokio::select! {
                biased;
                error = &mut interrupted => return Err(error.into()),
                query = streams::next(&mut queries) => query?,
            };
            let Some((batch, period)) = query else { return Ok::<_, Refusal>(None) };
            context.admission().count_decoded(batch.bytes());
            let (keys, room) =
                (batch.len(), context.admission().reserve_reply(answer_bytes(batch.len())).await?);
            let (estimates, interval) =
                reads::query::<Packer>(context.engine(), &sketch, batch, period, Urgency::Stream).await?;
            Ok(Some((keys, (estimates.into(), interval), room)))
        });
        let ready = (unsent_keys < MAX_UNSENT_KEYS).then(|| answering.as_mut().now_or_never()).flatten();
        if !matches!(ready, Some(Ok(Some(_)))) {
            outbox.send(std::mem::take(&mut unsent)).await?;
            unsent_keys = 0;
        }
        let answered = match ready {
            Some(answered) => answered,
            None => answering.await,
        };
        let Some((keys, answers, room)) = answered? else { return Ok(()) };
        unsent_keys += keys + 1;
        unsent.replies.push(answers);
        unsent.room.push(room);
    }
}
