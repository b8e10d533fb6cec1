//! Asking about keys, top lists, groups and series.

use std::time::Duration;

use super::{Client, Error};
use crate::sketch::{
    Batch, Estimate, GroupChoice, GroupPage, Interval, Period, Series, Top, TopGroups, TopQuery, TopRequest,
};
use crate::wire::{self, pb};

impl Client {
    /// How often each key occurred, in order, for up to 100,000 keys and 4 MiB.
    pub async fn query(&self, name: &str, keys: &Batch) -> Result<Vec<Estimate>, Error> {
        self.query_during(name, keys, Period::default()).await
    }

    /// Like [`Client::query`], for one period of a time window.
    pub async fn query_during(
        &self,
        name: &str,
        keys: &Batch,
        period: Period,
    ) -> Result<Vec<Estimate>, Error> {
        Ok(self.query_with_interval(name, keys, period).await?.0)
    }

    /// Like [`Client::query_during`], and gives the time that the estimates really cover.
    pub async fn query_with_interval(
        &self,
        name: &str,
        keys: &Batch,
        period: Period,
    ) -> Result<(Vec<Estimate>, Option<Interval>), Error> {
        let request = wire::query_request(self.resource(name)?, keys.clone(), period);
        let response =
            self.call(request, |mut stub, request| async move { stub.query(request).await }).await?;
        let (estimates, interval) = wire::answered(response);
        Ok((estimates.into(), interval))
    }

    /// Counts over time, as [`Sketch::series`](crate::sketch::Sketch::series) gives them. There may be up to 2,000
    /// points and 100,000 estimates.
    pub async fn series(
        &self,
        name: &str,
        keys: &Batch,
        period: Period,
        step: Option<Duration>,
    ) -> Result<Series, Error> {
        let request = wire::series_request(self.resource(name)?, keys.clone(), period, step);
        let response =
            self.call(request, |mut stub, request| async move { stub.query_series(request).await }).await?;
        let (points, counts) = wire::series(response).map_err(Error::bad_reply)?;
        Ok(Series { points, counts: counts.into() })
    }

    /// The `k` heaviest keys; with 0, all that the sketch lists.
    pub async fn top(&self, name: &str, k: u32) -> Result<Top, Error> {
        self.top_where(name, TopQuery { k: Some(k as usize), ..TopQuery::default() }).await
    }

    /// Like [`Client::top`], with a threshold, for one period of a time window, or by the keys' change.
    pub async fn top_where(&self, name: &str, query: TopQuery) -> Result<Top, Error> {
        self.top_of_groups(name, GroupChoice::All, query).await
    }

    /// Like [`Client::top_where`], with a list for each of the chosen groups. Many lists take several calls, and so
    /// are not all of one moment.
    pub async fn top_of_groups(
        &self,
        name: &str,
        groups: GroupChoice,
        query: TopQuery,
    ) -> Result<Top, Error> {
        self.all_pages(name, TopRequest { groups, ..query.into() }).await
    }

    /// The `k` heaviest groups with their total weights; with 0, all that are tracked.
    pub async fn groups(&self, name: &str, k: u32, period: Period) -> Result<TopGroups, Error> {
        self.all_pages(name, TopRequest::for_groups(k, period, GroupPage::default())).await.map(Into::into)
    }

    async fn all_pages(&self, name: &str, request: TopRequest) -> Result<Top, Error> {
        let request = TopRequest { page: Some(GroupPage { after: None, size: usize::MAX }), ..request };
        let (mut lists, mut token) = (Vec::new(), String::new());
        loop {
            let mut page;
            (token, page) = self.page(name, &request, token).await?;
            if token.is_empty() && lists.is_empty() {
                return Ok(page);
            }
            lists.extend(page.lists().map(|(group, rows)| (group.clone(), rows.to_vec())));
            if token.is_empty() {
                page.set_lists(lists);
                return Ok(page);
            }
        }
    }

    /// The next page's token, and this page. A token is sent back as it came, since a later server may spell it otherwise.
    async fn page(
        &self,
        name: &str,
        request: &TopRequest,
        page_token: String,
    ) -> Result<(String, Top), Error> {
        if request.omits_keys {
            let request =
                pb::ListGroupsRequest { page_token, ..wire::groups_request(self.resource(name)?, request) };
            let page = self
                .call(request, |mut stub, request| async move { stub.list_groups(request).await })
                .await?;
            return Ok((page.next_page_token.clone(), page.into()));
        }
        let request = pb::TopKRequest { page_token, ..wire::top_request(self.resource(name)?, request) };
        let page = self.call(request, |mut stub, request| async move { stub.top_k(request).await }).await?;
        Ok((page.next_page_token.clone(), page.into()))
    }
}
