//! `oftener.v1.TenantService`.

use super::exchange::{Exchange, Exchanging, Reply};
use crate::resource::Name;
use crate::service::Call;
use crate::service::tenants::{
    CreateTenant, CreateToken, DeleteTenant, DescribeTenant, ListTenants, ListTokens, RevokeToken,
    UpdateTenant,
};
use crate::wire::{self, Invalid, page, pb, tenant_name};

/// `None` for an unknown method.
pub fn serve(method: &str, exchange: Exchange) -> Option<Exchanging> {
    Some(match method {
        "CreateTenant" => exchange.single(create_tenant),
        "GetTenant" => exchange.single(get_tenant),
        "ListTenants" => exchange.single(list_tenants),
        "UpdateTenant" => exchange.single(update_tenant),
        "DeleteTenant" => exchange.single(delete_tenant),
        "CreateToken" => exchange.single(create_token),
        "ListTokens" => exchange.single(list_tokens),
        "RevokeToken" => exchange.single(revoke_token),
        _ => return None,
    })
}

async fn create_tenant(call: Call, request: pb::CreateTenantRequest) -> Reply<pb::CreateTenantResponse> {
    let pb::CreateTenantRequest { tenant_id, tenant, request_id } = request;
    let name = Name::of_tenant(&tenant_id).map_err(|reason| Invalid::new("tenant_id", reason))?;
    let quotas = tenant.and_then(|tenant| tenant.quotas).unwrap_or_default().into();
    let info = call.execute(CreateTenant { name, quotas, request_id }).await?;
    Ok(pb::CreateTenantResponse { tenant: Some(info.into()) })
}

async fn get_tenant(call: Call, request: pb::GetTenantRequest) -> Reply<pb::GetTenantResponse> {
    let pb::GetTenantRequest { name } = request;
    let info = call.execute(DescribeTenant(tenant_name("name", &name)?)).await?;
    Ok(pb::GetTenantResponse { tenant: Some(info.into()) })
}

async fn list_tenants(call: Call, request: pb::ListTenantsRequest) -> Reply<pb::ListTenantsResponse> {
    let pb::ListTenantsRequest { page_size, page_token } = request;
    let (limit, after) = (page::size(page_size)?, page::read_token(&page_token, Name::is_tenant)?);
    let (tenants, last) = call.execute(ListTenants { after, limit }).await?;
    Ok(pb::ListTenantsResponse {
        tenants: tenants.into_iter().map(Into::into).collect(),
        next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
    })
}

async fn update_tenant(call: Call, request: pb::UpdateTenantRequest) -> Reply<pb::UpdateTenantResponse> {
    let pb::UpdateTenantRequest { tenant, update_mask, request_id } = request;
    let pb::Tenant { name, quotas, .. } = tenant.unwrap_or_default();
    let name = tenant_name("tenant.name", &name)?;
    let changes =
        wire::quota_changes(quotas.unwrap_or_default().into(), &update_mask.unwrap_or_default().paths)?;
    let info = call.execute(UpdateTenant { name, changes, request_id }).await?;
    Ok(pb::UpdateTenantResponse { tenant: Some(info.into()) })
}

async fn delete_tenant(call: Call, request: pb::DeleteTenantRequest) -> Reply<pb::DeleteTenantResponse> {
    let pb::DeleteTenantRequest { name, request_id } = request;
    call.execute(DeleteTenant { name: tenant_name("name", &name)?, request_id }).await?;
    Ok(pb::DeleteTenantResponse {})
}

async fn create_token(call: Call, request: pb::CreateTokenRequest) -> Reply<pb::CreateTokenResponse> {
    let pb::CreateTokenRequest { parent, token, request_id } = request;
    let (tenant, pb::Token { role, description, .. }) =
        (tenant_name("parent", &parent)?, token.unwrap_or_default());
    Ok(call.execute(CreateToken { tenant, role: wire::role(role)?, description, request_id }).await?.into())
}

async fn list_tokens(call: Call, request: pb::ListTokensRequest) -> Reply<pb::ListTokensResponse> {
    let pb::ListTokensRequest { parent } = request;
    let tokens = call.execute(ListTokens { tenant: tenant_name("parent", &parent)? }).await?;
    Ok(pb::ListTokensResponse { tokens: tokens.into_iter().map(Into::into).collect() })
}

async fn revoke_token(call: Call, request: pb::RevokeTokenRequest) -> Reply<pb::RevokeTokenResponse> {
    let pb::RevokeTokenRequest { name, request_id } = request;
    let (tenant, id) = wire::token_name(&name)?;
    call.execute(RevokeToken { tenant, id: id.into(), request_id }).await?;
    Ok(pb::RevokeTokenResponse {})
}
