//! Asking for the heaviest keys, once or whenever they change.

use std::hash::Hash;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use xxhash_rust::xxh3::Xxh3;

use super::call::{Context, Request, Route};
use super::outbox::{self, Group, Replies};
use super::streams;
use crate::cluster::placement::Intent;
use crate::engine::reads;
use crate::error::{Error, Refusal};
use crate::resource::Name;
use crate::sketch::{GroupPage, Top, TopQuery, TopRequest};
use crate::tenancy::Read;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// A sketch's list, on this shard or another.
struct Source {
    name: Name,
    route: Route<Read>,
}

impl Source {
    async fn find(context: &Context, name: Name, request: &TopRequest) -> Result<Self, Error> {
        let route = context.route(&name, Intent::Use).await?;
        if request.is_beyond_first_release() {
            context.require_format_2().await?;
        }
        Ok(Self { route, name })
    }

    fn max_bytes(&self, context: &Context, request: &TopRequest) -> Result<u64, Error> {
        match &self.route {
            Route::Here(sketch) => reads::top_bytes(context.engine(), sketch, request),
            Route::There(_) => Ok(reads::max_top_bytes(request)),
        }
    }

    /// A request without a page is refused unless one page holds its answer.
    async fn list(&self, context: &Context, mut request: TopRequest) -> Result<Top, Refusal> {
        let takes_pages = request.page.is_some();
        request.page.get_or_insert(GroupPage { after: None, size: usize::MAX });
        let top = match &self.route {
            Route::Here(sketch) => reads::top(context.engine(), sketch, request).await?,
            Route::There(peer) => Box::pin(peer.top(&self.name, &request)).await?,
        };
        if top.page_end.is_some() && !takes_pages {
            let reason =
                "so many groups' lists do not fit one reply; name one group, or ask for fewer groups or keys"
                    .into();
            return Err(Error::Invalid { field: "the question", reason }.into());
        }
        Ok(top)
    }
}

pub struct GetTop {
    pub name: Name,
    pub request: TopRequest,
}

impl Request for GetTop {
    type Reply = Top;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Top, Refusal> {
        let source = Source::find(&context, self.name, &self.request).await?;
        context.admission().reserve_only_reply(source.max_bytes(&context, &self.request)?).await?;
        source.list(&context, self.request).await
    }
}

/// The list is looked at after each interval, and sent if it differs from the last one sent. Nothing is queued for a
/// watcher that reads slowly. It just sees fewer lists.
pub struct WatchTop {
    pub name: Name,
    pub request: TopRequest,
    pub interval: Option<Duration>,
    /// After this long without a reply, `None` is sent, so that a proxy does not take the watch for dead.
    pub heartbeat: Option<Duration>,
}

impl Request for WatchTop {
    type Reply = Replies<Option<Top>>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let Self { name, request, interval, heartbeat } = self;
        let request = TopRequest { page: None, ..request };
        let (source, interval) =
            (Source::find(&context, name, &request).await?, interval.unwrap_or(DEFAULT_INTERVAL));
        check_period("interval", interval)?;
        heartbeat.map_or(Ok(()), |heartbeat| check_period("heartbeat", heartbeat))?;
        let account = context.account_of::<Read>(&source.name)?;
        let held = [
            account.open_stream()?,
            account.shares.watchers.acquire(1).ok_or(Error::Overloaded("watchers"))?,
        ];
        // A question that cannot be answered fails the call itself.
        source
            .list(&context, TopRequest { query: TopQuery { k: Some(1), ..request.query }, ..request.clone() })
            .await?;

        let lists = outbox::spawn(context, move |context, outbox| async move {
            let (_held, mut last_sent) = (held, None);
            let watching = async {
                loop {
                    let room = outbox.reserve(source.max_bytes(&context, &request)?).await?;
                    if last_sent.is_some() && matches!(source.route, Route::Here(_)) {
                        context.catch_up_again(&source.name).await?;
                    }
                    let list = source.list(&context, request.clone()).await?;
                    let fingerprint = Some(fingerprint(&list));
                    match std::mem::replace(&mut last_sent, fingerprint) == fingerprint {
                        true => drop((list, room)),
                        false => outbox.send_one(Some(list), room).await?,
                    }
                    tokio::time::sleep(interval).await;
                }
            };
            streams::unless_interrupted(&context, watching).await
        });
        Ok(match heartbeat {
            Some(heartbeat) => with_heartbeat(lists, heartbeat),
            None => lists,
        })
    }
}

fn check_period(field: &'static str, period: Duration) -> Result<(), Error> {
    let is_valid = (MIN_INTERVAL..=MAX_INTERVAL).contains(&period);
    is_valid
        .then_some(())
        .ok_or_else(|| Error::Invalid { field, reason: "it must be from 50 ms to 1 hour".into() })
}

fn with_heartbeat(lists: Replies<Option<Top>>, period: Duration) -> Replies<Option<Top>> {
    let next = move |mut lists: Replies<_>| async move {
        let heartbeat = || Some(Ok(Group { replies: vec![None], room: Vec::new() }));
        Some((tokio::time::timeout(period, lists.next()).await.unwrap_or_else(|_| heartbeat())?, lists))
    };
    stream::unfold(lists, next).boxed()
}

/// Keeping the last list itself could take megabytes for each watcher. The interval is left out, as it moves with the clock.
fn fingerprint(Top { keys, cutoff, total_weight, groups, .. }: &Top) -> u128 {
    let mut hasher = Xxh3::new();
    (keys, cutoff, total_weight, groups).hash(&mut hasher);
    hasher.digest128()
}
