//! Tenants and their tokens. Each tenant's record has a lane as a sketch has, and is logged, saved and backed up alike.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::access::{self, Manage, Pass, Read, ServerPass, TokenHash};
use super::change::Plan;
use super::lane::Lane;
use super::state::State;
use super::{Change, Engine, Error, Millis, RequestId};
use crate::resource::{DEFAULT_TENANT, Name, NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo};
use crate::sketch::YEAR_10_000;

pub const MAX_TENANTS: usize = 10_000;
pub const MAX_TOKENS: usize = 100;
const MAX_DESCRIPTION_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TenantRecord {
    created: Millis,
    #[serde(with = "super::stored::quotas")]
    quotas: Quotas,
    tokens: Vec<StoredToken>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct StoredToken {
    id: u64,
    hash: TokenHash,
    #[serde(with = "super::stored::Role")]
    role: Role,
    description: String,
    created: Millis,
}

/// Only this module can make one, so no handler can pass one off as a change of a sketch.
#[derive(Clone)]
pub struct TenantChange(Edit);

#[derive(Clone)]
enum Edit {
    Create(Quotas),
    Update(Vec<(Quota, Option<u64>)>),
    Delete,
    AddToken(StoredToken),
    /// The token's id, and whether it may be a server admin's.
    Revoke(Option<u64>, bool),
}

impl TenantChange {
    pub(super) fn deletes(&self) -> bool {
        matches!(self.0, Edit::Delete)
    }

    /// Of a tenant that it creates.
    pub(super) fn new_quotas(&self) -> Option<Quotas> {
        if let Edit::Create(quotas) = self.0 { Some(quotas) } else { None }
    }

    /// For the log, and to tell it from another request with the same id.
    pub(super) fn summary(&self) -> String {
        match &self.0 {
            Edit::Create(_) => "create".into(),
            Edit::Update(changes) => format!("set quotas {changes:?}"),
            Edit::Delete => "delete".into(),
            Edit::AddToken(token) => format!("add a {} token", token.role.name()),
            Edit::Revoke(id, _) => format!("revoke the token {:016x}", id.unwrap_or(0)),
        }
    }
}

fn check_description(description: &str) -> Result<(), Error> {
    if description.len() <= MAX_DESCRIPTION_BYTES && !description.contains(char::is_control) {
        return Ok(());
    }
    let reason = format!("it may have up to {MAX_DESCRIPTION_BYTES} bytes, and no control characters");
    Err(Error::Invalid { field: "description", reason })
}

impl TenantRecord {
    /// For one that comes from a file.
    pub(super) fn is_valid(&self) -> bool {
        let is_valid = |token: &StoredToken| {
            token.created < YEAR_10_000 && check_description(&token.description).is_ok()
        };
        self.created < YEAR_10_000 && self.check().is_ok() && self.tokens.iter().all(is_valid)
    }

    fn check(&self) -> Result<(), Error> {
        if self.quotas.get(Quota::KeysPerSecond) == Some(0) {
            return Err(Error::Invalid {
                field: Quota::KeysPerSecond.name(),
                reason: "it must be at least 1".into(),
            });
        }
        if self.tokens.len() > MAX_TOKENS { Err(Error::TooManyTokens) } else { Ok(()) }
    }

    /// After damage nobody knows which of them had been revoked.
    pub(super) fn without_tokens(&self) -> Self {
        Self { tokens: Vec::new(), ..*self }
    }
}

impl StoredToken {
    fn id(&self) -> String {
        format!("{:016x}", self.id)
    }

    fn info(&self, tenant: &str) -> TokenInfo {
        TokenInfo {
            tenant: tenant.into(),
            id: self.id(),
            role: self.role,
            description: self.description.clone(),
            create_time: UNIX_EPOCH + Duration::from_millis(self.created),
        }
    }
}

impl State {
    /// The tokens of a tenant's record that may be trusted.
    fn tokens(&self) -> &[StoredToken] {
        self.tenant.as_ref().filter(|_| self.damage.is_none()).map_or(&[], |record| &record.tokens)
    }
}

impl Engine {
    pub async fn create_tenant(
        self: &Arc<Self>,
        _: &ServerPass,
        name: &Name,
        quotas: Quotas,
        request_id: Option<RequestId>,
    ) -> Result<TenantInfo, Error> {
        self.edit(name, Edit::Create(quotas), request_id).await?;
        self.tenant_info(name)
    }

    pub async fn update_tenant(
        self: &Arc<Self>,
        _: &ServerPass,
        name: &Name,
        changes: Vec<(Quota, Option<u64>)>,
        request_id: Option<RequestId>,
    ) -> Result<TenantInfo, Error> {
        self.edit(name, Edit::Update(changes), request_id).await?;
        self.tenant_info(name)
    }

    pub async fn delete_tenant(
        self: &Arc<Self>,
        _: &ServerPass,
        name: &Name,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        self.edit(name, Edit::Delete, request_id).await
    }

    pub fn describe_tenant(&self, pass: &Pass<Read>) -> Result<TenantInfo, Error> {
        self.tenant_info(pass.name()?)
    }

    /// Up to `limit` of the tenants that sort after this one.
    pub fn list_tenants(&self, _: &ServerPass, after: &str, limit: usize) -> Vec<TenantInfo> {
        let names =
            self.accounts.after(after, limit).into_iter().flat_map(|(tenant, _)| Name::of_tenant(&tenant));
        names.flat_map(|name| self.tenant_info(&name)).collect()
    }

    pub async fn create_token(
        self: &Arc<Self>,
        pass: &Pass<Manage>,
        role: Role,
        description: String,
        request_id: Option<RequestId>,
    ) -> Result<NewToken, Error> {
        let name = pass.name()?;
        pass.caller().require(role)?;
        check_description(&description)?;
        // This generator is cryptographic, and seeded by the operating system.
        let (id, [high, low]): (u64, [u128; 2]) = rand::random();
        let secret = format!("oft_{id:016x}_{high:032x}{low:032x}");
        let token = StoredToken { id, hash: access::hash(&secret), role, description, created: self.now() };
        self.edit(name, Edit::AddToken(token.clone()), request_id).await?;
        if !self.lane(name)?.state.lock().tokens().contains(&token) {
            return Err(Error::SecretIsGone);
        }
        Ok(NewToken { secret, info: token.info(name.tenant()), server_is_open: self.grants.are_optional() })
    }

    pub fn list_tokens(&self, pass: &Pass<Manage>) -> Result<Vec<TokenInfo>, Error> {
        let name = pass.name()?;
        let Ok(lane) = self.lane(name) else { return Ok(Vec::new()) };
        let state = lane.state.lock();
        let visible = state.tokens().iter().filter(|token| pass.caller().require(token.role).is_ok());
        Ok(visible.map(|token| token.info(name.tenant())).collect())
    }

    pub async fn revoke_token(
        self: &Arc<Self>,
        pass: &Pass<Manage>,
        id: &str,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        let edit = Edit::Revoke(u64::from_str_radix(id, 16).ok(), pass.caller().as_server_admin().is_ok());
        self.edit(pass.name()?, edit, request_id).await
    }

    async fn edit(
        self: &Arc<Self>,
        name: &Name,
        edit: Edit,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        self.submit_change(name, Change::Tenant(TenantChange(edit)), request_id).await.map(drop)
    }

    fn tenant_info(&self, name: &Name) -> Result<TenantInfo, Error> {
        let account = self.accounts.existing(name.tenant()).ok_or_else(|| Error::NotFound(name.clone()))?;
        let stored = |lane: Arc<Lane>| {
            let state = lane.state.lock();
            (state.tenant.clone(), state.damage.clone())
        };
        let (record, damage) = self.lane(name).map(stored).unwrap_or_default();
        Ok(TenantInfo {
            name: name.tenant().into(),
            quotas: record.as_ref().map(|record| record.quotas).unwrap_or_default(),
            usage: account.usage(),
            create_time: record.map(|record| UNIX_EPOCH + Duration::from_millis(record.created)),
            damage,
        })
    }

    pub(super) fn plan_tenant(
        &self,
        lane: &Lane,
        TenantChange(edit): TenantChange,
        now: Millis,
    ) -> Result<Plan, Error> {
        let (name, tenant) = (&lane.name, lane.name.tenant());
        let (stored, damage) = {
            let state = lane.state.lock();
            (state.tenant.as_deref().cloned(), state.damage.clone())
        };
        let blank = |quotas| TenantRecord { created: now, quotas, tokens: Vec::new() };
        let mut record = match (&edit, self.accounts.existing(tenant), damage) {
            (Edit::Create(_), Some(_), None) => return Err(Error::AlreadyExists(name.clone())),
            (Edit::Create(_), None, _) if self.accounts.len() > MAX_TENANTS => {
                return Err(Error::TooManyTenants);
            }
            (&Edit::Create(quotas), ..) => blank(quotas),
            (_, None, _) => return Err(Error::NotFound(name.clone())),
            (Edit::Delete, ..) => return self.plan_deleting_tenant(name),
            (_, _, Some(reason)) => return Err(Error::DataLoss { name: name.clone(), reason }),
            _ => stored.unwrap_or(blank(Quotas::default())),
        };
        match edit {
            Edit::Create(_) | Edit::Delete => {}
            Edit::Update(changes) => record.quotas = record.quotas.changed(&changes),
            Edit::AddToken(token) => record.tokens.push(token),
            Edit::Revoke(id, any_role) => {
                let is_meant = |token: &StoredToken| {
                    Some(token.id) == id && (any_role || token.role < Role::ServerAdmin)
                };
                record.tokens.remove(record.tokens.iter().position(is_meant).ok_or(Error::NoSuchToken)?);
            }
        }
        record.check().map(|()| Plan::Tenant(record.into()))
    }

    /// Nothing may be put in the tenant meanwhile.
    fn plan_deleting_tenant(&self, name: &Name) -> Result<Plan, Error> {
        if name.tenant() == DEFAULT_TENANT {
            return Err(Error::Invalid {
                field: "name",
                reason: "the tenant default cannot be deleted".into(),
            });
        }
        let now = self.now();
        let is_held = |lane: &Arc<Lane>| {
            let state = lane.state.lock();
            let is_there = |error: Option<Error>| !matches!(error, Some(Error::NotFound(_)));
            !lane.name.is_tenant()
                && (state.model.is_some() || is_there(state.resident(&lane.name, now).err()))
        };
        let here = self.lanes_from(name.tenant(), name.as_str()).into_iter().find(is_held);
        let elsewhere = || self.cluster.as_ref()?.find_sketch(name.tenant(), |_| true);
        here.map(|lane| lane.name.clone())
            .or_else(elsewhere)
            .map_or(Ok(Plan::Remove), |held| Err(Error::TenantInUse(held)))
    }

    /// Puts a tenant's record into effect. `is_first` says that it has no tokens in effect yet.
    pub(super) fn install(&self, lane: &Lane, is_first: bool) {
        let (state, account) = (lane.state.lock(), &lane.account);
        match (&state.tenant, &state.damage) {
            (None, None) if lane.name.tenant() != DEFAULT_TENANT => account.close(),
            (record, _) => account.open(record.as_ref().map(|record| record.quotas).unwrap_or_default()),
        }
        let tokens: Vec<_> = state.tokens().iter().map(|token| (token.hash, token.role)).collect();
        let home = (lane.name.tenant(), account);
        if is_first { self.grants.load(home, &tokens) } else { self.grants.replace(Some(home), &tokens) }
    }
}
