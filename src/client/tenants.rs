//! Tenants and their tokens. These calls name their tenant, whichever the client acts for.

use tonic::transport::Channel;

use super::{Client, Error, NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo, read};
use crate::resource::Name;
use crate::wire::pb::tenant_service_client::TenantServiceClient;
use crate::wire::{self, Invalid, pb};

fn name(tenant: &str) -> Result<Name, Error> {
    Ok(Name::of_tenant(tenant).map_err(|reason| Invalid::new("the tenant", reason))?)
}

impl Client {
    /// Creates a tenant.
    pub async fn create_tenant(&self, tenant: &str, quotas: Quotas) -> Result<TenantInfo, Error> {
        let message = pb::Tenant { quotas: Some(quotas.into()), ..Default::default() };
        let request = pb::CreateTenantRequest {
            tenant_id: tenant.into(),
            tenant: Some(message),
            request_id: self.request_id(),
        };
        read(
            self.write(request, |_, request| async { self.tenants().create_tenant(request).await })
                .await?
                .tenant,
        )
    }

    /// A tenant's quotas, and what it uses.
    pub async fn describe_tenant(&self, tenant: &str) -> Result<TenantInfo, Error> {
        let request = pb::GetTenantRequest { name: name(tenant)?.to_string() };
        read(
            self.call(request, |_, request| async { self.tenants().get_tenant(request).await }).await?.tenant,
        )
    }

    /// All tenants, in order of name.
    pub async fn list_tenants(&self) -> Result<Vec<TenantInfo>, Error> {
        let (mut tenants, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = pb::ListTenantsRequest { page_size: i32::MAX, page_token };
            let page =
                self.call(request, |_, request| async { self.tenants().list_tenants(request).await }).await?;
            for tenant in page.tenants {
                tenants.push(read(Some(tenant))?);
            }
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(tenants);
            }
        }
    }

    /// Sets these quotas, or lifts those that are `None`. The others stay.
    pub async fn update_tenant(
        &self,
        tenant: &str,
        changes: &[(Quota, Option<u64>)],
    ) -> Result<TenantInfo, Error> {
        let request = wire::update_tenant_request(&name(tenant)?, changes, self.request_id());
        read(
            self.write(request, |_, request| async { self.tenants().update_tenant(request).await })
                .await?
                .tenant,
        )
    }

    /// Deletes a tenant that has no sketches or models, and revokes its tokens.
    pub async fn delete_tenant(&self, tenant: &str) -> Result<(), Error> {
        let request =
            pb::DeleteTenantRequest { name: name(tenant)?.to_string(), request_id: self.request_id() };
        self.write(request, |_, request| async { self.tenants().delete_tenant(request).await })
            .await
            .map(drop)
    }

    /// Makes a token with a role up to the caller's own.
    pub async fn create_token(&self, tenant: &str, role: Role, description: &str) -> Result<NewToken, Error> {
        let token = pb::Token {
            role: wire::role_number(role),
            description: description.into(),
            ..Default::default()
        };
        let request = pb::CreateTokenRequest {
            parent: name(tenant)?.to_string(),
            token: Some(token),
            request_id: self.request_id(),
        };
        read(Some(
            self.write(request, |_, request| async { self.tenants().create_token(request).await }).await?,
        ))
    }

    /// A tenant's tokens with roles up to the caller's own, oldest first.
    pub async fn list_tokens(&self, tenant: &str) -> Result<Vec<TokenInfo>, Error> {
        let request = pb::ListTokensRequest { parent: name(tenant)?.to_string() };
        let listed =
            self.call(request, |_, request| async { self.tenants().list_tokens(request).await }).await?;
        listed.tokens.into_iter().map(Some).map(read).collect()
    }

    /// Revokes a token by its id, at once, also for the streams that it has open.
    pub async fn revoke_token(&self, tenant: &str, id: &str) -> Result<(), Error> {
        let request = pb::RevokeTokenRequest {
            name: wire::token_resource(name(tenant)?.tenant(), id),
            request_id: self.request_id(),
        };
        self.write(request, |_, request| async { self.tenants().revoke_token(request).await }).await.map(drop)
    }

    fn tenants(&self) -> TenantServiceClient<Channel> {
        TenantServiceClient::new(self.channel.clone())
    }
}
