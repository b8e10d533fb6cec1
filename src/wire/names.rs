//! Resource names, such as `tenants/default/sketches/clicks`.

use super::Invalid;
use crate::resource::Name;

pub fn sketch_name(field: &'static str, resource: &str) -> Result<Name, Invalid> {
    Name::from_resource(resource).map_err(|reason| Invalid::new(field, reason))
}

pub fn model_name(field: &'static str, resource: &str) -> Result<Name, Invalid> {
    Name::from_model_resource(resource).map_err(|reason| Invalid::new(field, reason))
}

pub(super) fn model_resource(tenant: &str, model: &str) -> String {
    format!("tenants/{tenant}/models/{model}")
}

pub fn tenant_name(field: &'static str, resource: &str) -> Result<Name, Invalid> {
    let tenant = resource.strip_prefix("tenants/").ok_or("it must look like tenants/{tenant}".into());
    tenant.and_then(Name::of_tenant).map_err(|reason| Invalid::new(field, reason))
}

pub fn token_resource(tenant: &str, id: &str) -> String {
    format!("tenants/{tenant}/tokens/{id}")
}

/// The tenant, and the token's id.
pub fn token_name(resource: &str) -> Result<(Name, &str), Invalid> {
    let parts = resource.split_once("/tokens/");
    let (tenant, id) =
        parts.ok_or(Invalid::new("name", "it must look like tenants/{tenant}/tokens/{token}"))?;
    Ok((tenant_name("name", tenant)?, id))
}
