//! Listing a tenant's sketches, which in a cluster means joining a page from each shard.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::call::{Context, Request};
use crate::cluster::{Peers, placement};
use crate::engine::reads::{self, MAX_LISTED_NETWORKS};
use crate::error::Refusal;
use crate::resource::{DamagedSketch, Listing, Name, NameFilter, Shard, SketchInfo};
use crate::tenancy::Read;

/// About what a sketch takes in a page.
const ROW_BYTES: u64 = 512;

/// Some sketches, and the last of them if more follow.
type Page = (Listing, Option<Name>);

#[derive(Clone)]
pub struct ListSketches {
    pub tenant: Name,
    pub filter: NameFilter,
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
        let own = reads::list(context.engine(), &tenant, &self.filter, &self.start(), self.limit)?;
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
        text_before(&self.filter.prefix).max(self.after.as_ref().map_or("", Name::id).into())
    }

    /// If the shard does not answer, the metadata still gives the names of its sketches.
    async fn page_of(&self, peers: &Peers, shard: Shard) -> Page {
        let is_wanted = |name: &Name, placed_on| placed_on == shard && self.filter.matches(name.id());
        let names = placement::sketches(
            &peers.cluster,
            self.tenant.tenant(),
            &self.start(),
            self.limit + 1,
            is_wanted,
        );
        if names.is_empty() {
            return Page::default();
        }
        peers
            .on(shard)
            .list(&self.tenant, &self.filter, self.after.as_ref(), self.limit)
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

/// Finds where a page lies in its whole listing. The metadata has the names of other shards, so they are not asked.
pub struct LocatePage(pub ListSketches);

pub struct PagePosition {
    /// The sketches on all pages.
    pub total: usize,
    /// The sketches on earlier pages.
    pub offset: usize,
    /// The `after` of the previous page. It is absent if the previous page is the first, or if there is no previous page.
    pub previous_after: Option<Name>,
}

impl Request for LocatePage {
    type Reply = PagePosition;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<PagePosition, Refusal> {
        let ListSketches { tenant, filter, after, limit } = self.0;
        let mut names =
            reads::names(context.engine(), &context.authorize(&tenant).await?, filter.clone()).await?;
        if let Some(Peers { cluster, .. }) = context.peers() {
            let is_wanted = |name: &Name, shard| shard != cluster.shard && filter.matches(name.id());
            names.extend(placement::sketches(&cluster, tenant.tenant(), "", usize::MAX, is_wanted));
            names.sort();
        }
        let offset = after.map_or(0, |after| names.partition_point(|name| *name <= after));
        let previous_after = offset.checked_sub(limit + 1).map(|index| names[index].clone());
        Ok(PagePosition { total: names.len(), offset, previous_after })
    }
}
