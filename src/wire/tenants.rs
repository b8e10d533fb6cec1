//! The messages about tenants and tokens, beside the types that they stand for.

use super::names::{tenant_name, token_name, token_resource};
use super::values::{time, unknown};
use super::{Invalid, pb};
use crate::resource::{Name, NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo, Usage};

impl From<Quotas> for pb::Quotas {
    fn from(quotas: Quotas) -> Self {
        Self {
            max_memory_bytes: quotas.get(Quota::Memory),
            max_sketches: quotas.get(Quota::Sketches),
            max_keys_per_second: quotas.get(Quota::KeysPerSecond),
            max_streams: quotas.get(Quota::Streams),
        }
    }
}

impl From<pb::Quotas> for Quotas {
    fn from(quotas: pb::Quotas) -> Self {
        Self::default()
            .with(Quota::Memory, quotas.max_memory_bytes)
            .with(Quota::Sketches, quotas.max_sketches)
            .with(Quota::KeysPerSecond, quotas.max_keys_per_second)
            .with(Quota::Streams, quotas.max_streams)
    }
}

fn path(quota: Quota) -> String {
    format!("quotas.{}", quota.name())
}

pub fn update_tenant_request(
    name: &Name,
    changes: &[(Quota, Option<u64>)],
    request_id: String,
) -> pb::UpdateTenantRequest {
    let quotas = Quotas::default().changed(changes);
    let tenant = pb::Tenant { name: name.to_string(), quotas: Some(quotas.into()), ..Default::default() };
    let update_mask =
        prost_types::FieldMask { paths: changes.iter().map(|&(quota, _)| path(quota)).collect() };
    pb::UpdateTenantRequest { tenant: Some(tenant), update_mask: Some(update_mask), request_id }
}

pub fn quota_changes(quotas: Quotas, paths: &[String]) -> Result<Vec<(Quota, Option<u64>)>, Invalid> {
    let names = |given: &String, quota| given == "*" || given == "quotas" || *given == path(quota);
    if paths.iter().any(|given| !Quota::ALL.iter().any(|&quota| names(given, quota))) {
        return Err(Invalid::new(
            "update_mask",
            "only quotas, or one such as quotas.max_sketches, can be changed",
        ));
    }
    let changes = |&(quota, limit): &(Quota, Option<u64>)| {
        if paths.is_empty() { limit.is_some() } else { paths.iter().any(|given| names(given, quota)) }
    };
    Ok(Quota::ALL.iter().map(|&quota| (quota, quotas.get(quota))).filter(changes).collect())
}

impl From<TenantInfo> for pb::Tenant {
    fn from(TenantInfo { name, quotas, usage, create_time, damage }: TenantInfo) -> Self {
        let Usage { memory_bytes, sketches, streams, refusals } = usage;
        Self {
            name: format!("tenants/{name}"),
            quotas: Some(quotas.into()),
            usage: Some(pb::Usage { memory_bytes, sketches, streams, refusals }),
            create_time: create_time.map(Into::into),
            damage: damage.unwrap_or_default(),
        }
    }
}

impl TryFrom<pb::Tenant> for TenantInfo {
    type Error = Invalid;

    fn try_from(
        pb::Tenant { name, quotas, usage, create_time, damage }: pb::Tenant,
    ) -> Result<Self, Invalid> {
        let pb::Usage { memory_bytes, sketches, streams, refusals } = usage.unwrap_or_default();
        Ok(Self {
            name: tenant_name("name", &name)?.tenant().into(),
            quotas: quotas.unwrap_or_default().into(),
            usage: Usage { memory_bytes, sketches, streams, refusals },
            create_time: create_time.map(time).transpose()?,
            damage: Some(damage).filter(|damage| !damage.is_empty()),
        })
    }
}

pub fn role_number(role: Role) -> i32 {
    i32::from(match role {
        Role::Read => pb::Role::Read,
        Role::Write => pb::Role::Write,
        Role::TenantAdmin => pb::Role::TenantAdmin,
        Role::ServerAdmin => pb::Role::ServerAdmin,
    })
}

pub fn role(number: i32) -> Result<Role, Invalid> {
    let role = Role::ALL.iter().copied().find(|&role| role_number(role) == number);
    role.or((number == 0).then(Role::default)).ok_or_else(|| unknown("role", number))
}

impl From<TokenInfo> for pb::Token {
    fn from(TokenInfo { tenant, id, role, description, create_time }: TokenInfo) -> Self {
        Self {
            name: token_resource(&tenant, &id),
            role: role_number(role),
            description,
            create_time: Some(create_time.into()),
        }
    }
}

impl TryFrom<pb::Token> for TokenInfo {
    type Error = Invalid;

    fn try_from(token: pb::Token) -> Result<Self, Invalid> {
        let (tenant, id) = token_name(&token.name)?;
        Ok(Self {
            tenant: tenant.tenant().into(),
            id: id.into(),
            role: role(token.role)?,
            description: token.description,
            create_time: time(token.create_time.unwrap_or_default())?,
        })
    }
}

impl From<NewToken> for pb::CreateTokenResponse {
    fn from(NewToken { secret, info, server_is_open }: NewToken) -> Self {
        Self { token: Some(info.into()), secret, server_is_open }
    }
}

impl TryFrom<pb::CreateTokenResponse> for NewToken {
    type Error = Invalid;

    fn try_from(
        pb::CreateTokenResponse { token, secret, server_is_open }: pb::CreateTokenResponse,
    ) -> Result<Self, Invalid> {
        Ok(Self { secret, info: token.unwrap_or_default().try_into()?, server_is_open })
    }
}
