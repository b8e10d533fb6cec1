//! Listing a tenant's sketches, which in a cluster means joining a page from each shard.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::call::{Context, Request};
use crate::cluster::{Peers, placement};
use crate::engine::reads::{self, MAX_LISTED_NETWORKS, Stats};
use crate::error::Refusal;
use crate::resource::{DamagedSketch, Listing, Name, Shard, SketchInfo};
use crate::tenancy::Read;

/// About what a sketch takes in a page.
const ROW_BYTES: u64 = 512;

/// Some sketches, and the last of them if more follow.
type Page = (Listing, Option<Name>);

pub struct ListSketches {
    pub tenant: Name,
    /// What the sketches' names begin with.
    pub prefix: String,
    /// The last sketch of the page before.
    pub after: Option<Name>,
    pub limit: usize,
}

impl Request for ListSketches {
    type Reply = Page;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Page, Refusal> {
        context.authorize::<Read>(&self.tenant).await?;
        context.admission().reserve_only_reply(self.limit as u64 * ROW_BYTES).await?;
        self.gather(&context).await
    }
}

impl ListSketches {
    pub(super) async fn gather(&self, context: &Context) -> Result<Page, Refusal> {
        let tenant = context.authorize(&self.tenant).await?;
        context.await_backlogs(|busy| busy.tenant() == self.tenant.tenant()).await?;
        let own = reads::list(context.engine(), &tenant, &self.prefix, &self.start(), self.limit)?;
        let Some(peers) = context.peers() else { return Ok(own) };
        let shards = placement::other_shards(&peers.cluster);
        let mut pages = join_all(shards.into_iter().map(|shard| self.page_of(&peers, shard))).await;
        pages.push(own);
        Ok(self.join(pages))
    }
}

/// A text that sorts before every name with this prefix, and after every other name before those. Names are ASCII.
fn text_before(prefix: &str) -> String {
    let mut text = prefix.to_owned();
    if let Some(last) = text.pop() {
        text.extend(char::from_u32(u32::from(last).saturating_sub(1)));
        text.push(char::MAX);
    }
    text
}

enum Row {
    Served(Box<SketchInfo>),
    Damaged(DamagedSketch),
    Unreachable,
}

impl ListSketches {
    /// The page has the names that sort after this.
    fn start(&self) -> String {
        text_before(&self.prefix).max(self.after.as_ref().map_or("", Name::id).into())
    }

    /// If the shard does not answer, the metadata still gives the names of its sketches.
    async fn page_of(&self, peers: &Peers, shard: Shard) -> Page {
        let mut names = placement::sketches_on(
            &peers.cluster,
            shard,
            self.tenant.tenant(),
            &self.start(),
            self.limit + 1,
        );
        names.retain(|name| name.id().starts_with(&self.prefix));
        if names.is_empty() {
            return Page::default();
        }
        peers
            .on(shard)
            .list(&self.tenant, &self.prefix, self.after.as_ref(), self.limit)
            .await
            .unwrap_or_else(|_| {
                (
                    Listing {
                        unreachable: names.iter().map(|name| name.id().into()).collect(),
                        ..Listing::default()
                    },
                    None,
                )
            })
    }

    /// The joined page cannot go beyond the end of any page that has more, since that shard's next name is unknown.
    fn join(&self, pages: Vec<Page>) -> Page {
        let end = pages.iter().filter_map(|(_, last)| last.clone()).min();
        let mut rows = BTreeMap::new();
        for (Listing { sketches, damaged, unreachable, unknown }, _) in pages {
            // During an upgrade, another shard may have a sketch that this server cannot describe.
            rows.extend(unreachable.into_iter().chain(unknown).map(|name| (name, Row::Unreachable)));
            rows.extend(damaged.into_iter().map(|damaged| (damaged.name.clone(), Row::Damaged(damaged))));
            rows.extend(sketches.into_iter().map(|info| (info.name.clone(), Row::Served(info.into()))));
        }
        let (mut listing, mut last, mut networks) = (Listing::default(), None, 0);
        let within =
            rows.into_iter().take_while(|(name, _)| end.as_ref().is_none_or(|end| **name <= *end.id()));
        for (index, (name, row)) in within.enumerate() {
            if index == self.limit || networks == MAX_LISTED_NETWORKS {
                return (listing, last);
            }
            last = Name::new(self.tenant.tenant(), &name).ok();
            match row {
                Row::Served(info) => {
                    networks += usize::from(info.spec.network().is_some());
                    listing.sketches.push(*info);
                }
                Row::Damaged(damaged) => listing.damaged.push(damaged),
                Row::Unreachable => listing.unreachable.push(name),
            }
        }
        (listing, end)
    }
}

/// How busy and how precise some of a tenant's sketches are. Those of other shards have no stats here.
pub struct GetStats {
    pub tenant: Name,
    pub sketches: Vec<String>,
}

impl Request for GetStats {
    type Reply = Vec<Option<Stats>>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        Ok(reads::stats(context.engine(), &context.authorize(&self.tenant).await?, &self.sketches).await?)
    }
}
