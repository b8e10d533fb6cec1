//! Tenants, their quotas and their tokens, as callers see them.

use std::time::SystemTime;

/// Something that a tenant's use of can be limited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quota {
    /// The bytes of its sketches and models together.
    Memory,
    /// How many sketches it has.
    Sketches,
    /// Keys inserted and queried.
    KeysPerSecond,
    /// Streaming calls that are open at once.
    Streams,
}

impl Quota {
    /// Every quota, oldest first.
    pub const ALL: &[Quota] = &[Quota::Memory, Quota::Sketches, Quota::KeysPerSecond, Quota::Streams];

    /// Its name in the API, in JSON and in errors.
    pub fn name(self) -> &'static str {
        match self {
            Quota::Memory => "max_memory_bytes",
            Quota::Sketches => "max_sketches",
            Quota::KeysPerSecond => "max_keys_per_second",
            Quota::Streams => "max_streams",
        }
    }
}

/// A tenant's limits. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quotas([Option<u64>; Quota::ALL.len()]);

impl Quotas {
    /// Sets one limit, or with `None` lifts it.
    pub fn with(mut self, quota: Quota, limit: impl Into<Option<u64>>) -> Self {
        self.0[quota as usize] = limit.into();
        self
    }

    pub(crate) fn changed(self, changes: &[(Quota, Option<u64>)]) -> Self {
        changes.iter().fold(self, |quotas, &(quota, limit)| quotas.with(quota, limit))
    }

    /// One limit, if it is set.
    pub fn get(&self, quota: Quota) -> Option<u64> {
        self.0[quota as usize]
    }
}

/// What a tenant uses now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The memory of its sketches and models.
    pub memory_bytes: u64,
    /// How many it has.
    pub sketches: u64,
    /// Streaming calls that are open.
    pub streams: u64,
    /// Calls that a quota has refused since the server started.
    pub refusals: u64,
}

/// A tenant on a server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TenantInfo {
    /// Its name.
    pub name: String,
    /// What it may use.
    pub quotas: Quotas,
    /// What it uses.
    pub usage: Usage,
    /// When it was created. `default` has no such time until it is first changed.
    pub create_time: Option<SystemTime>,
    /// Why its stored quotas and tokens are not trusted, so that no token works until it is created again.
    pub damage: Option<String>,
}

/// What a token may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Describe, list, query and export in its tenant.
    Read,
    /// Change its tenant's sketches and models in any way.
    #[default]
    Write,
    /// Manage its tenant's tokens.
    TenantAdmin,
    /// Do anything, in every tenant.
    ServerAdmin,
}

impl Role {
    /// Weakest first.
    pub const ALL: &[Role] = &[Role::Read, Role::Write, Role::TenantAdmin, Role::ServerAdmin];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Role::Read => "read",
            Role::Write => "write",
            Role::TenantAdmin => "tenant-admin",
            Role::ServerAdmin => "server-admin",
        }
    }
}

/// What is known of a token, without its secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TokenInfo {
    /// The tenant that it belongs to.
    pub tenant: String,
    /// What it is revoked by. The secret holds it too, after `oft_`.
    pub id: String,
    /// What it may do.
    pub role: Role,
    /// What it is for.
    pub description: String,
    /// When it was made.
    pub create_time: SystemTime,
}

/// A token that has just been made.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewToken {
    /// What a caller sends. It cannot be had again.
    pub secret: String,
    /// The rest.
    pub info: TokenInfo,
    /// The server also takes calls without a token, so this one protects nothing yet.
    pub server_is_open: bool,
}

impl std::fmt::Debug for NewToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NewToken").field("info", &self.info).finish_non_exhaustive()
    }
}
