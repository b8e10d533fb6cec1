//! Whether JetStream calls fsync before it acknowledges. Only each NATS server's monitoring page says.

use std::collections::HashMap;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{PATIENCE, Stream};

const MAX_PAGE_BYTES: usize = 1 << 20;

pub struct Monitor {
    pages: Vec<reqwest::Url>,
    /// By server's name, as last seen.
    always_syncs: HashMap<String, bool>,
}

impl Monitor {
    /// Each is the address of a NATS server's monitoring port.
    pub fn new(pages: Vec<reqwest::Url>) -> Self {
        Self { pages, always_syncs: HashMap::new() }
    }

    /// Why what these streams acknowledge may not be on disk, if there is any reason to think so.
    pub async fn doubt(&mut self, streams: [&Stream; 2]) -> std::io::Result<Option<String>> {
        if self.pages.is_empty() {
            return Ok(Some(
                "without --nats-monitor the server cannot tell whether JetStream calls fsync".into(),
            ));
        }
        let seen = futures_util::future::join_all(self.pages.iter().map(look)).await;
        let unread = self.pages.iter().zip(&seen).find_map(|(page, seen)| {
            let cause = seen.as_ref().err()?.root_cause().to_string();
            Some(format!(
                " ({} cannot be read: {})",
                page.origin().ascii_serialization(),
                cause.escape_debug()
            ))
        });
        let unread = unread.unwrap_or_default();
        self.always_syncs.extend(seen.into_iter().flatten());
        let holders = [streams[0].holders().await?, streams[1].holders().await?].concat();
        Ok(holders.iter().find_map(|name| match (self.always_syncs.get(name), name.escape_default()) {
            (Some(true), _) => None,
            (Some(false), name) => Some(format!("the NATS server {name} lacks `sync_interval: always`")),
            (None, name) => {
                Some(format!("no page of --nats-monitor is that of the NATS server {name}{unread}"))
            }
        }))
    }
}

async fn look(address: &reqwest::Url) -> Result<(String, bool)> {
    let mut client =
        reqwest::Client::builder().timeout(PATIENCE).no_proxy().redirect(reqwest::redirect::Policy::none());
    if address.scheme() == "http" {
        // Or it fails on a system that has no root certificates.
        client = client.tls_certs_only([]);
    }
    let mut page = address.clone();
    page.set_path(&format!("{}/varz", address.path().trim_end_matches('/').trim_end_matches("/varz")));
    let (mut reply, mut text) = (client.build()?.get(page).send().await?, Vec::new());
    while let Some(chunk) = reply.chunk().await?.filter(|_| text.len() < MAX_PAGE_BYTES) {
        text.extend_from_slice(&chunk);
    }
    let page: Value = serde_json::from_slice(&text).unwrap_or_default();
    let name = page["server_name"].as_str().context("it is not the monitoring port of NATS")?;
    Ok((name.into(), page["jetstream"]["config"]["sync_always"] == true))
}
