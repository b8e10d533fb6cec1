//! Creating, changing and deleting tenants and their tokens.

use std::sync::Arc;

use super::change::{Change, Planned};
use super::registry::Registry;
use super::slot::Slot;
use super::{Engine, fingerprint};
use crate::error::Error;
use crate::resource::{DEFAULT_TENANT, Name, NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo};
use crate::sketch::Millis;
use crate::state::{Command, RequestId, Resource, StoredToken, TenantRecord, tenant};
use crate::tenancy::{Authorized, Manage, Read, ServerAdmin, hash_token};

const MAX_TENANTS: usize = 10_000;

/// A tenant whose record is damaged can be created again.
pub async fn create(
    engine: &Arc<Engine>,
    _: &ServerAdmin,
    name: &Name,
    quotas: Quotas,
    request_id: Option<RequestId>,
) -> Result<TenantInfo, Error> {
    let change =
        Change { details: Some(fingerprint::of_quotas(quotas)), ..Change::new("create", request_id) };
    let creating = submit(engine, name, change, move |engine, slot, now| {
        if slot.account.exists() && slot.state.lock().damage.is_none() {
            return Err(Error::AlreadyExists(slot.name.clone()));
        }
        if !slot.account.exists() && engine.registry.accounts.len() > MAX_TENANTS {
            return Err(Error::TooManyTenants(MAX_TENANTS));
        }
        put(TenantRecord::new(now, quotas))
    });
    creating.await?;
    info(&engine.registry, name)
}

pub async fn update(
    engine: &Arc<Engine>,
    _: &ServerAdmin,
    name: &Name,
    changes: Vec<(Quota, Option<u64>)>,
    request_id: Option<RequestId>,
) -> Result<TenantInfo, Error> {
    let updating = submit(
        engine,
        name,
        Change::new(format!("set quotas {changes:?}"), request_id),
        move |_, slot, now| {
            let mut record = current_record(slot, now)?;
            record.set_quotas(record.quotas().changed(&changes));
            put(record)
        },
    );
    updating.await?;
    info(&engine.registry, name)
}

pub async fn delete(
    engine: &Arc<Engine>,
    _: &ServerAdmin,
    name: &Name,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    let change = Change { removes_dependency: true, ..Change::new("delete", request_id) };
    let deleting = submit(engine, name, change, |engine, slot, now| {
        let tenant = slot.name.tenant();
        if !slot.account.exists() {
            return Err(Error::NotFound(slot.name.clone()));
        }
        if tenant == DEFAULT_TENANT {
            return Err(Error::Invalid {
                field: "name",
                reason: "the tenant default cannot be deleted".into(),
            });
        }
        let is_in_use = |slot: &&Arc<Slot>| {
            let state = slot.state.lock();
            !state.is_vacant() && !state.has_expired(now)
        };
        let here = engine.registry.scan(tenant, slot.name.as_str(), |mut slots| {
            Iterator::find(&mut slots, is_in_use).map(|slot| slot.name.clone())
        });
        match here.or_else(|| engine.log.find_sketch(tenant, &|_| true)) {
            Some(resource) => Err(Error::TenantInUse(resource)),
            None => Ok(Some(Command::Remove)),
        }
    });
    deleting.await
}

pub fn describe(engine: &Engine, tenant: &Authorized<Read>) -> Result<TenantInfo, Error> {
    info(&engine.registry, tenant.name()?)
}

/// Up to `limit` of the tenants whose names sort after this one.
pub fn list(engine: &Engine, _: &ServerAdmin, after: &str, limit: usize) -> Vec<TenantInfo> {
    let accounts = engine.registry.accounts.after(after, limit);
    accounts
        .iter()
        .filter_map(|account| info(&engine.registry, &Name::of_tenant(&account.tenant).ok()?).ok())
        .collect()
}

pub async fn create_token(
    engine: &Arc<Engine>,
    tenant: &Authorized<Manage>,
    role: Role,
    description: String,
    request_id: Option<RequestId>,
) -> Result<NewToken, Error> {
    let name = tenant.name()?;
    tenant.principal.require(role)?;
    tenant::check_description(&description)?;
    // This generator is cryptographic, and seeded by the operating system.
    let (id, [high, low]): (u64, [u128; 2]) = rand::random();
    let secret = format!("oft_{id:016x}_{high:032x}{low:032x}");
    let (hash, created) = (hash_token(&secret).into(), engine.registry.now());
    let token = StoredToken { id, hash, role_name: role.name().into(), description, created };

    let (change, added) = (Change::new(format!("add a {} token", role.name()), request_id), token.clone());
    let adding = submit(engine, name, change, move |_, slot, now| {
        let mut record = current_record(slot, now)?;
        record.tokens.push(added.clone());
        put(record)
    });
    adding.await?;
    // If the request was a duplicate, the stored token is that of its first attempt.
    if !engine.registry.slot(name)?.state.lock().tokens().contains(&token) {
        return Err(Error::SecretIsGone);
    }
    Ok(NewToken {
        secret,
        info: token.info(name.tenant()),
        server_is_open: engine.registry.tokens.are_optional(),
    })
}

/// Leaves out the tokens whose role is stronger than the caller's.
pub fn list_tokens(engine: &Engine, tenant: &Authorized<Manage>) -> Result<Vec<TokenInfo>, Error> {
    let name = tenant.name()?;
    let Ok(slot) = engine.registry.slot(name) else { return Ok(Vec::new()) };
    let state = slot.state.lock();
    let visible = state.tokens().iter().filter(|token| tenant.principal.require(token.role()).is_ok());
    Ok(visible.map(|token| token.info(name.tenant())).collect())
}

pub async fn revoke_token(
    engine: &Arc<Engine>,
    tenant: &Authorized<Manage>,
    id: &str,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    let (id, is_server_admin) =
        (u64::from_str_radix(id, 16).ok(), ServerAdmin::check(&tenant.principal).is_ok());
    let is_meant = move |token: &StoredToken| {
        Some(token.id) == id && (is_server_admin || token.role() < Role::ServerAdmin)
    };
    let change = Change::new(format!("revoke the token {:016x}", id.unwrap_or(0)), request_id);
    let revoking = submit(engine, tenant.name()?, change, move |_, slot, now| {
        let mut record = current_record(slot, now)?;
        record.tokens.remove(record.tokens.iter().position(is_meant).ok_or(Error::NoSuchToken)?);
        put(record)
    });
    revoking.await
}

async fn submit(
    engine: &Arc<Engine>,
    name: &Name,
    change: Change,
    plan: impl FnMut(&Engine, &Slot, Millis) -> Planned + Send + 'static,
) -> Result<(), Error> {
    change.submit(engine, engine.registry.slot_or_new(name), plan).await.map(drop)
}

/// The tenant `default` exists without a record until it is first changed.
fn current_record(slot: &Slot, now: Millis) -> Result<TenantRecord, Error> {
    if !slot.account.exists() {
        return Err(Error::NotFound(slot.name.clone()));
    }
    let state = slot.state.lock();
    state.check_intact(&slot.name)?;
    Ok(state
        .any_tenant()
        .map_or_else(|| TenantRecord::new(now, Quotas::default()), |record| (**record).clone()))
}

fn put(record: TenantRecord) -> Planned {
    record.check()?;
    Ok(Some(Command::Put(Resource::Tenant(record.into()))))
}

fn info(registry: &Registry, name: &Name) -> Result<TenantInfo, Error> {
    let account = registry.accounts.existing(name.tenant()).ok_or_else(|| Error::NotFound(name.clone()))?;
    let stored = |slot: Arc<Slot>| {
        let state = slot.state.lock();
        (state.any_tenant().cloned(), state.damage.clone())
    };
    let (record, damage) = registry.slot(name).map(stored).unwrap_or_default();
    Ok(TenantInfo {
        name: name.tenant().into(),
        quotas: record.as_ref().map(|record| record.quotas()).unwrap_or_default(),
        usage: account.usage(),
        create_time: record.map(|record| record.create_time()),
        damage,
    })
}
