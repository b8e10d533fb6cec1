//! Managing tenants and their tokens. Every server of a cluster has all tenants.

use super::call::{Context, Request};
use crate::engine::tenants;
use crate::error::Refusal;
use crate::resource::{Name, NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo};
use crate::state::RequestId;

pub struct CreateTenant {
    pub name: Name,
    pub quotas: Quotas,
    pub request_id: String,
}

impl Request for CreateTenant {
    type Reply = TenantInfo;

    async fn run(self, context: Context) -> Result<TenantInfo, Refusal> {
        let (admin, request_id) =
            (context.authorize_server_admin().await?, RequestId::alone(&self.request_id)?);
        Ok(tenants::create(context.engine(), &admin, &self.name, self.quotas, request_id).await?)
    }
}

pub struct DescribeTenant(pub Name);

impl Request for DescribeTenant {
    type Reply = TenantInfo;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<TenantInfo, Refusal> {
        Ok(tenants::describe(context.engine(), &context.authorize(&self.0).await?)?)
    }
}

pub struct ListTenants {
    /// The last tenant of the page before.
    pub after: Option<Name>,
    pub limit: usize,
}

impl Request for ListTenants {
    /// Some tenants, and the last of them if more follow.
    type Reply = (Vec<TenantInfo>, Option<Name>);
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let (admin, after) =
            (context.authorize_server_admin().await?, self.after.as_ref().map_or("", Name::tenant));
        let mut page = tenants::list(context.engine(), &admin, after, self.limit.saturating_add(1));
        let has_more = page.len() > self.limit;
        page.truncate(self.limit);
        let last = page.last().filter(|_| has_more).and_then(|last| Name::of_tenant(&last.name).ok());
        Ok((page, last))
    }
}

pub struct UpdateTenant {
    pub name: Name,
    /// Each quota to change, with its new limit or with none.
    pub changes: Vec<(Quota, Option<u64>)>,
    pub request_id: String,
}

impl Request for UpdateTenant {
    type Reply = TenantInfo;

    async fn run(self, context: Context) -> Result<TenantInfo, Refusal> {
        let (admin, request_id) =
            (context.authorize_server_admin().await?, RequestId::alone(&self.request_id)?);
        Ok(tenants::update(context.engine(), &admin, &self.name, self.changes, request_id).await?)
    }
}

pub struct DeleteTenant {
    pub name: Name,
    pub request_id: String,
}

impl Request for DeleteTenant {
    type Reply = ();

    async fn run(self, context: Context) -> Result<(), Refusal> {
        let (admin, request_id) =
            (context.authorize_server_admin().await?, RequestId::alone(&self.request_id)?);
        Ok(tenants::delete(context.engine(), &admin, &self.name, request_id).await?)
    }
}

pub struct CreateToken {
    pub tenant: Name,
    pub role: Role,
    pub description: String,
    pub request_id: String,
}

impl Request for CreateToken {
    type Reply = NewToken;

    async fn run(self, context: Context) -> Result<NewToken, Refusal> {
        let (tenant, request_id) =
            (context.authorize(&self.tenant).await?, RequestId::alone(&self.request_id)?);
        Ok(tenants::create_token(context.engine(), &tenant, self.role, self.description, request_id).await?)
    }
}

pub struct ListTokens {
    pub tenant: Name,
}

impl Request for ListTokens {
    type Reply = Vec<TokenInfo>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        Ok(tenants::list_tokens(context.engine(), &context.authorize(&self.tenant).await?)?)
    }
}

pub struct RevokeToken {
    pub tenant: Name,
    pub id: String,
    pub request_id: String,
}

impl Request for RevokeToken {
    type Reply = ();

    async fn run(self, context: Context) -> Result<(), Refusal> {
        let (tenant, request_id) =
            (context.authorize(&self.tenant).await?, RequestId::alone(&self.request_id)?);
        Ok(tenants::revoke_token(context.engine(), &tenant, &self.id, request_id).await?)
    }
}
