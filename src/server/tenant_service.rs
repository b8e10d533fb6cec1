//! `oftener.v1.TenantService`.

use tonic::Request;

use super::auth::open;
use super::{Reply, Services, page, reply};
use crate::engine::RequestId;
use crate::resource::Name;
use crate::wire::pb::{self, tenant_service_server::TenantService};
use crate::wire::{self, Invalid, tenant_name};

#[tonic::async_trait]
impl TenantService for Services {
    async fn create_tenant(
        &self,
        request: Request<pb::CreateTenantRequest>,
    ) -> Reply<pb::CreateTenantResponse> {
        let (caller, pb::CreateTenantRequest { tenant_id, tenant, request_id }) = open(request)?;
        let pass = caller.as_server_admin()?;
        let name = Name::of_tenant(&tenant_id).map_err(|reason| Invalid::new("tenant_id", reason))?;
        let quotas = tenant.and_then(|tenant| tenant.quotas).unwrap_or_default().into();
        let info = self.engine.create_tenant(&pass, &name, quotas, RequestId::new(&request_id, 0)?).await?;
        reply(pb::CreateTenantResponse { tenant: Some(info.into()) })
    }

    async fn get_tenant(&self, request: Request<pb::GetTenantRequest>) -> Reply<pb::GetTenantResponse> {
        let (caller, pb::GetTenantRequest { name }) = open(request)?;
        let pass = self.engine.permit(&caller, tenant_name("name", &name)?)?;
        reply(pb::GetTenantResponse { tenant: Some(self.engine.describe_tenant(&pass)?.into()) })
    }

    async fn list_tenants(&self, request: Request<pb::ListTenantsRequest>) -> Reply<pb::ListTenantsResponse> {
        let (caller, pb::ListTenantsRequest { page_size, page_token }) = open(request)?;
        let pass = caller.as_server_admin()?;
        let (size, after) = (page::size(page_size)?, page::read_token(&page_token, Name::is_tenant)?);
        let mut tenants = self.engine.list_tenants(&pass, after.as_ref().map_or("", Name::tenant), size + 1);
        let has_more = tenants.drain(size.min(tenants.len())..).next().is_some();
        let last = tenants.last().filter(|_| has_more).and_then(|last| Name::of_tenant(&last.name).ok());
        reply(pb::ListTenantsResponse {
            tenants: tenants.into_iter().map(Into::into).collect(),
            next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
        })
    }

    async fn update_tenant(
        &self,
        request: Request<pb::UpdateTenantRequest>,
    ) -> Reply<pb::UpdateTenantResponse> {
        let (caller, pb::UpdateTenantRequest { tenant, update_mask, request_id }) = open(request)?;
        let (pass, tenant) = (caller.as_server_admin()?, tenant.unwrap_or_default());
        let name = tenant_name("tenant.name", &tenant.name)?;
        let changes = wire::quota_changes(
            tenant.quotas.unwrap_or_default().into(),
            &update_mask.unwrap_or_default().paths,
        )?;
        let info = self.engine.update_tenant(&pass, &name, changes, RequestId::new(&request_id, 0)?).await?;
        reply(pb::UpdateTenantResponse { tenant: Some(info.into()) })
    }

    async fn delete_tenant(
        &self,
        request: Request<pb::DeleteTenantRequest>,
    ) -> Reply<pb::DeleteTenantResponse> {
        let (caller, pb::DeleteTenantRequest { name, request_id }) = open(request)?;
        let pass = caller.as_server_admin()?;
        self.engine
            .delete_tenant(&pass, &tenant_name("name", &name)?, RequestId::new(&request_id, 0)?)
            .await?;
        reply(pb::DeleteTenantResponse {})
    }

    async fn create_token(&self, request: Request<pb::CreateTokenRequest>) -> Reply<pb::CreateTokenResponse> {
        let (caller, pb::CreateTokenRequest { parent, token, request_id }) = open(request)?;
        let (pass, token) =
            (self.engine.permit(&caller, tenant_name("parent", &parent)?)?, token.unwrap_or_default());
        let (role, request_id) = (wire::role(token.role)?, RequestId::new(&request_id, 0)?);
        reply(self.engine.create_token(&pass, role, token.description, request_id).await?.into())
    }

    async fn list_tokens(&self, request: Request<pb::ListTokensRequest>) -> Reply<pb::ListTokensResponse> {
        let (caller, pb::ListTokensRequest { parent }) = open(request)?;
        let tokens =
            self.engine.list_tokens(&self.engine.permit(&caller, tenant_name("parent", &parent)?)?)?;
        reply(pb::ListTokensResponse { tokens: tokens.into_iter().map(Into::into).collect() })
    }

    async fn revoke_token(&self, request: Request<pb::RevokeTokenRequest>) -> Reply<pb::RevokeTokenResponse> {
        let (caller, pb::RevokeTokenRequest { name, request_id }) = open(request)?;
        let (tenant, id) = wire::token_name(&name)?;
        self.engine
            .revoke_token(&self.engine.permit(&caller, tenant)?, id, RequestId::new(&request_id, 0)?)
            .await?;
        reply(pb::RevokeTokenResponse {})
    }
}
