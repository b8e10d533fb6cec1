//! `oftener.v1.TenantService`.

use tonic::Request;

use super::{Handlers, Reply, open, reply};
use crate::resource::Name;
use crate::service::tenants::{
    CreateTenant, CreateToken, DeleteTenant, DescribeTenant, ListTenants, ListTokens, RevokeToken,
    UpdateTenant,
};
use crate::wire::pb::{self, tenant_service_server::TenantService};
use crate::wire::{self, Invalid, page, tenant_name};

#[tonic::async_trait]
impl TenantService for Handlers {
    async fn create_tenant(
        &self,
        request: Request<pb::CreateTenantRequest>,
    ) -> Reply<pb::CreateTenantResponse> {
        let (call, pb::CreateTenantRequest { tenant_id, tenant, request_id }) = open(request)?;
        let name = Name::of_tenant(&tenant_id).map_err(|reason| Invalid::new("tenant_id", reason))?;
        let quotas = tenant.and_then(|tenant| tenant.quotas).unwrap_or_default().into();
        let info = call.execute(CreateTenant { name, quotas, request_id }).await?;
        reply(pb::CreateTenantResponse { tenant: Some(info.into()) })
    }

    async fn get_tenant(&self, request: Request<pb::GetTenantRequest>) -> Reply<pb::GetTenantResponse> {
        let (call, pb::GetTenantRequest { name }) = open(request)?;
        let info = call.execute(DescribeTenant(tenant_name("name", &name)?)).await?;
        reply(pb::GetTenantResponse { tenant: Some(info.into()) })
    }

    async fn list_tenants(&self, request: Request<pb::ListTenantsRequest>) -> Reply<pb::ListTenantsResponse> {
        let (call, pb::ListTenantsRequest { page_size, page_token }) = open(request)?;
        let (limit, after) = (page::size(page_size)?, page::read_token(&page_token, Name::is_tenant)?);
        let (tenants, last) = call.execute(ListTenants { after, limit }).await?;
        reply(pb::ListTenantsResponse {
            tenants: tenants.into_iter().map(Into::into).collect(),
            next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
        })
    }

    async fn update_tenant(
        &self,
        request: Request<pb::UpdateTenantRequest>,
    ) -> Reply<pb::UpdateTenantResponse> {
        let (call, pb::UpdateTenantRequest { tenant, update_mask, request_id }) = open(request)?;
        let pb::Tenant { name, quotas, .. } = tenant.unwrap_or_default();
        let name = tenant_name("tenant.name", &name)?;
        let changes =
            wire::quota_changes(quotas.unwrap_or_default().into(), &update_mask.unwrap_or_default().paths)?;
        let info = call.execute(UpdateTenant { name, changes, request_id }).await?;
        reply(pb::UpdateTenantResponse { tenant: Some(info.into()) })
    }

    async fn delete_tenant(
        &self,
        request: Request<pb::DeleteTenantRequest>,
    ) -> Reply<pb::DeleteTenantResponse> {
        let (call, pb::DeleteTenantRequest { name, request_id }) = open(request)?;
        call.execute(DeleteTenant { name: tenant_name("name", &name)?, request_id }).await?;
        reply(pb::DeleteTenantResponse {})
    }

    async fn create_token(&self, request: Request<pb::CreateTokenRequest>) -> Reply<pb::CreateTokenResponse> {
        let (call, pb::CreateTokenRequest { parent, token, request_id }) = open(request)?;
        let (tenant, pb::Token { role, description, .. }) =
            (tenant_name("parent", &parent)?, token.unwrap_or_default());
        reply(
            call.execute(CreateToken { tenant, role: wire::role(role)?, description, request_id })
                .await?
                .into(),
        )
    }

    async fn list_tokens(&self, request: Request<pb::ListTokensRequest>) -> Reply<pb::ListTokensResponse> {
        let (call, pb::ListTokensRequest { parent }) = open(request)?;
        let tokens = call.execute(ListTokens { tenant: tenant_name("parent", &parent)? }).await?;
        reply(pb::ListTokensResponse { tokens: tokens.into_iter().map(Into::into).collect() })
    }

    async fn revoke_token(&self, request: Request<pb::RevokeTokenRequest>) -> Reply<pb::RevokeTokenResponse> {
        let (call, pb::RevokeTokenRequest { name, request_id }) = open(request)?;
        let (tenant, id) = wire::token_name(&name)?;
        call.execute(RevokeToken { tenant, id: id.into(), request_id }).await?;
        reply(pb::RevokeTokenResponse {})
    }
}
