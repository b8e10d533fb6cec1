//! Following a top list as it changes.

use std::time::Duration;

use tonic::{Status, Streaming};

use super::retry::Backoff;
use super::{Client, Error};
use crate::sketch::{GroupChoice, Top, TopQuery, TopRequest};
use crate::wire::{self, pb};

/// Well within the minute after which proxies commonly end a quiet stream.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// A top list that is sent again whenever it changes. Dropping it ends the call.
pub struct TopWatch {
    client: Client,
    request: pb::WatchTopKRequest,
    lists: Option<Streaming<pb::WatchTopKResponse>>,
}

impl Client {
    /// Follows a top list, which the server looks at once every `interval`: from 50 ms to 1 hour.
    pub fn watch_top(&self, name: &str, query: TopQuery, interval: Duration) -> Result<TopWatch, Error> {
        self.watch_top_of_groups(name, GroupChoice::All, query, interval)
    }

    /// Like [`Client::watch_top`], for the lists of the chosen groups. They must fit one reply, of some 9,000 rows.
    pub fn watch_top_of_groups(
        &self,
        name: &str,
        groups: GroupChoice,
        query: TopQuery,
        interval: Duration,
    ) -> Result<TopWatch, Error> {
        let top = Some(wire::top_request(self.resource(name)?, &TopRequest { groups, ..query.into() }));
        let [interval, heartbeat] = [interval, HEARTBEAT].map(|period| Some(wire::duration_message(period)));
        let request = pb::WatchTopKRequest { top, interval, heartbeat };
        Ok(TopWatch { client: self.clone(), request, lists: None })
    }
}

impl TopWatch {
    /// The present list at first, and then each time the next that differs. After a lost connection it goes on
    /// with the present list.
    pub async fn changed(&mut self) -> Result<Top, Error> {
        let mut backoff = Backoff::new(self.client.retry_timeout);
        loop {
            match self.next_list().await {
                Ok(top) => return Ok(top),
                Err(status) => {
                    self.lists = None;
                    backoff.wait(status).await?;
                }
            }
        }
    }

    async fn next_list(&mut self) -> Result<Top, Status> {
        let lists = match &mut self.lists {
            Some(lists) => lists,
            none => none.insert(
                self.client.stub().watch_top_k(self.client.request(self.request.clone())).await?.into_inner(),
            ),
        };
        loop {
            let reply =
                lists.message().await?.ok_or_else(|| Status::unavailable("the server ended the watch"))?;
            if let Some(list) = reply.top {
                return Ok(list.into());
            }
        }
    }
}

impl std::fmt::Debug for TopWatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TopWatch").field("client", &self.client).finish_non_exhaustive()
    }
}
