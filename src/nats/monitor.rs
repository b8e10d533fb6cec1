//! What only each NATS server's monitoring page says: whether it calls fsync, its version, and how full it is.

use std::collections::HashMap;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde_json::Value;

use super::TIMEOUT;

const MAX_PAGE_BYTES: usize = 1 << 20;

pub struct Monitor {
    /// Each monitoring page with its HTTP client, or with the reason why no client could be made.
    pages: Vec<(reqwest::Url, Result<reqwest::Client, String>)>,
    /// Whether each NATS server, by its name, called fsync for every write when it was last seen.
    always_syncs: Mutex<HashMap<String, bool>>,
}

pub struct Server {
    pub name: String,
    pub version: String,
    /// The most that JetStream may store there, and what it does.
    pub storage: Option<(u64, u64)>,
    always_syncs: bool,
}

/// What the pages say at one moment.
pub struct Seen {
    pub servers: Vec<Server>,
    /// About the first page that cannot be read, or empty.
    unread: String,
}

impl Monitor {
    /// Each is the address of a NATS server's monitoring port.
    pub fn new(pages: Vec<reqwest::Url>) -> Self {
        let with_client = |address: reqwest::Url| {
            let mut client = reqwest::Client::builder()
                .timeout(TIMEOUT)
                .no_proxy()
                .redirect(reqwest::redirect::Policy::none());
            if address.scheme() == "http" {
                // Plain HTTP needs no root certificates, and loading them fails on a system that has none.
                client = client.tls_certs_only([]);
            }
            (address, client.build().map_err(|error| anyhow::Error::new(error).root_cause().to_string()))
        };
        Self { pages: pages.into_iter().map(with_client).collect(), always_syncs: Mutex::default() }
    }

    pub(super) async fn look(&self) -> Seen {
        let looks = self.pages.iter().map(async |(address, client)| {
            look(address, client.as_ref().map_err(|cause| anyhow::anyhow!("{cause}"))?).await
        });
        let seen = futures_util::future::join_all(looks).await;
        let unread = self.pages.iter().zip(&seen).find_map(|((page, _), seen)| {
            let cause = seen.as_ref().err()?.root_cause().to_string();
            Some(format!(
                " ({} cannot be read: {})",
                page.origin().ascii_serialization(),
                cause.escape_debug()
            ))
        });
        let servers: Vec<Server> = seen.into_iter().flatten().collect();
        self.always_syncs
            .lock()
            .extend(servers.iter().map(|server| (server.name.clone(), server.always_syncs)));
        Seen { servers, unread: unread.unwrap_or_default() }
    }

    /// Why what these servers acknowledge may not be on disk, if there is any reason to think so.
    pub(super) fn sync_doubt(&self, Seen { unread, .. }: &Seen, holders: &[String]) -> Option<String> {
        if self.pages.is_empty() {
            return Some(
                "without --nats-monitor the server cannot tell whether JetStream calls fsync".into(),
            );
        }
        let always_syncs = self.always_syncs.lock();
        holders.iter().find_map(|name| match (always_syncs.get(name), name.escape_default()) {
            (Some(true), _) => None,
            (Some(false), name) => Some(format!("the NATS server {name} lacks `sync_interval: always`")),
            (None, name) => {
                Some(format!("no page of --nats-monitor is that of the NATS server {name}{unread}"))
            }
        })
    }
}

async fn look(address: &reqwest::Url, client: &reqwest::Client) -> Result<Server> {
    let mut page = address.clone();
    page.set_path(&format!("{}/varz", address.path().trim_end_matches('/').trim_end_matches("/varz")));
    let (mut reply, mut text) = (client.get(page).send().await?, Vec::new());
    while let Some(chunk) = reply.chunk().await?.filter(|_| text.len() < MAX_PAGE_BYTES) {
        text.extend_from_slice(&chunk);
    }
    let page: Value = serde_json::from_slice(&text).unwrap_or_default();
    let (name, version) = page["server_name"]
        .as_str()
        .zip(page["version"].as_str())
        .context("it is not the monitoring port of NATS")?;
    let jetstream = &page["jetstream"];
    Ok(Server {
        name: name.into(),
        version: version.into(),
        storage: jetstream["config"]["max_storage"].as_u64().zip(jetstream["stats"]["storage"].as_u64()),
        always_syncs: jetstream["config"]["sync_always"] == true,
    })
}
