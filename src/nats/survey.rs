//! Asking NATS how it stands: which limits on storage apply, whether it calls fsync, and which versions it runs.

use std::io;

use async_nats::jetstream::stream::Info;

use super::{Files, Monitor, Nats, Stream, version, with_timeout};

#[derive(Clone, Default)]
pub struct Survey {
    /// Why what the log and the metadata store acknowledge may not be on disk.
    pub sync_doubt: Option<String>,
    /// The limits on storage that can be found. The NATS servers' own limits show only through monitors.
    pub limits: Vec<Limit>,
    pub log_bytes: u64,
    pub files_bytes: u64,
    /// The bytes of the log, the files and the metadata store together.
    pub bytes: u64,
}

/// A limit on storage. Its figures are for one copy of the data, however many replicas there are.
#[derive(Clone)]
pub struct Limit {
    /// The limit's name for messages, such as "the account's storage limit".
    pub what: String,
    pub bytes: u64,
    pub used: u64,
    /// Whether this shard's log counts against it.
    pub has_log: bool,
    /// Whether snapshots and models do.
    pub has_files: bool,
}

/// The account's limits and use, for one copy of the data.
pub(super) struct Account {
    pub limit: Option<u64>,
    pub stream_limit: Option<u64>,
    used: u64,
}

impl Nats {
    pub(super) async fn account(&self) -> io::Result<Account> {
        let (account, replicas) = (with_timeout(self.jetstream.query_account()).await?, self.replicas as u64);
        let positive = |limit: Option<i64>| limit.filter(|&limit| limit > 0).map(|limit| limit as u64);
        // Use is always summed over the replicas. The limit of a tier is for one of them, and an account's for all.
        let (limits, used, copies) = match account.tiers.get(&format!("R{replicas}")) {
            Some(tier) => (tier.limits, tier.storage, 1),
            None => (account.limits, account.storage, replicas),
        };
        Ok(Account {
            limit: positive(limits.max_storage).map(|limit| limit / copies),
            stream_limit: positive(limits.storage_max_stream_bytes),
            used: used / replicas,
        })
    }

    /// Also decides whether the streams may be used, by the versions of the servers that hold them.
    pub async fn survey(
        &self,
        monitor: &Monitor,
        log: &Stream,
        metadata: &Stream,
        files: &Files,
    ) -> io::Result<Survey> {
        let (seen, account, log, metadata, files) =
            tokio::join!(monitor.look(), self.account(), log.info(), metadata.info(), files.info());
        let (log, metadata, files) = (log?, metadata?, files?);
        let [of_log, of_metadata, of_files] = [&log, &metadata, &files].map(|info| self.holders(info));
        let holds =
            |name: &String| [&of_log, &of_metadata, &of_files].iter().any(|names| names.contains(name));
        let holders = || seen.servers.iter().filter(|server| holds(&server.name));

        let leaders = [&log, &metadata, &files].into_iter().map(|info| self.check_leader(info));
        let mut verdicts =
            holders().map(|server| version::check(&server.name, &server.version)).chain(leaders);
        *self.findings.refused_server.lock() = verdicts.find_map(Result::err).map(|error| error.to_string());

        let bytes = log.state.bytes + metadata.state.bytes + files.state.bytes;
        // An account that cannot be asked is treated as one without a limit.
        let of_account = account.ok().and_then(|Account { limit, used, .. }| {
            // What other NATS servers store reaches the account's figure a moment late.
            let (what, used) = ("the account's storage limit".into(), used.max(bytes));
            Some(Limit { what, bytes: limit?, used, has_log: true, has_files: true })
        });
        let of_servers = holders().filter_map(|server| {
            let (bytes, used) = server.storage?;
            let what = format!("the max_file_store of the NATS server {}", server.name.escape_default());
            let (has_log, has_files) = (of_log.contains(&server.name), of_files.contains(&server.name));
            Some(Limit { what, bytes, used, has_log, has_files })
        });
        let streams = [(&log, true, false), (&files, false, true), (&metadata, false, false)];
        let of_streams = streams.into_iter().filter(|(info, ..)| info.config.max_bytes > 0).map(
            |(info, has_log, has_files)| Limit {
                what: format!("the max_bytes of the stream {}", info.config.name),
                bytes: info.config.max_bytes as u64,
                used: info.state.bytes,
                has_log,
                has_files,
            },
        );
        Ok(Survey {
            limits: of_account.into_iter().chain(of_servers).chain(of_streams).collect(),
            sync_doubt: monitor.sync_doubt(&seen, &[&of_log[..], &of_metadata].concat()),
            log_bytes: log.state.bytes,
            files_bytes: files.state.bytes,
            bytes,
        })
    }

    /// The leader has put its own version into its answer.
    pub(super) fn check_leader(&self, info: &Info) -> io::Result<()> {
        info.config
            .metadata
            .get("_nats.ver")
            .map_or(Ok(()), |version| version::check(&self.leader(info), version))
    }

    fn leader(&self, info: &Info) -> String {
        let of_group = info.cluster.as_ref().and_then(|group| group.leader.clone());
        of_group.unwrap_or_else(|| self.client.server_info().server_name)
    }

    /// The names of the NATS servers that hold a stream.
    fn holders(&self, info: &Info) -> Vec<String> {
        let replicas = info.cluster.iter().flat_map(|group| &group.replicas);
        replicas.map(|replica| replica.name.clone()).chain([self.leader(info)]).collect()
    }
}
