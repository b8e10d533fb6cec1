//! Listing a tenant's sketches, and the tenants that a caller may use.

use serde::Serialize;
use utoipa::ToSchema;

use super::failure::Outcome;
use super::params::params;
use super::reply;
use super::request::Target;
use crate::json::Sketch;
use crate::resource::{DamagedSketch, Listing, NameFilter};
use crate::service::listing::{ListSketches, LocatePage, PagePosition};
use crate::service::tenants::ListTenants;
use crate::wire::page;

/// How many times longer a page is in JSON than the service reckons.
const PAGE_GROWTH: u64 = 2;

params!(ListParams [] {
    /// Only the sketches whose names begin with this
    #[serde(default)]
    prefix: String,
    /// Only the sketches whose names have this anywhere in them
    #[serde(default)]
    contains: String,
    /// Up to 1,000 [default: 100]
    page_size: Option<i32>,
    /// The `next_page_token` of the page before
    #[serde(default)]
    page_token: String,
    /// Also give the page's `position`, and each sketch's `inserted_keys`
    #[serde(default, deserialize_with = "crate::options::fields::switch")]
    stats: bool,
});

/// Some of a tenant's sketches, in order of name.
#[derive(Serialize, ToSchema)]
struct Page {
    sketches: Vec<Sketch>,
    /// It is null on the last page.
    next_page_token: Option<String>,
    /// Those that are not served, because their stored data is damaged.
    damaged: Vec<Damaged>,
    /// In a cluster, the names of those whose shard does not answer.
    unreachable: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<Position>,
}

#[derive(Serialize, ToSchema)]
struct Damaged {
    name: String,
    reason: String,
}

/// Where a page lies in its whole listing. Damaged and unreachable sketches count too.
#[derive(Serialize, ToSchema)]
struct Position {
    /// The sketches on all pages.
    total: usize,
    /// The sketches on earlier pages.
    offset: usize,
    /// The `page_token` of the page before. It is empty if that is the first page, and null if there is none.
    previous_page_token: Option<String>,
}

impl From<PagePosition> for Position {
    fn from(PagePosition { total, offset, previous_after }: PagePosition) -> Self {
        let token = previous_after.as_ref().map(page::token).unwrap_or_default();
        Self { total, offset, previous_page_token: (offset > 0).then_some(token) }
    }
}

/// List the tenant's sketches
#[utoipa::path(get, path = "/", params(ListParams), responses((status = 200, description = "A page", body = Page)))]
pub async fn list(Target { call, name: tenant, params, .. }: Target<ListParams>) -> Outcome {
    let ListParams { prefix, contains, page_size, page_token, stats } = params;
    let request = ListSketches {
        after: page::read_sketch_token(&page_token, &tenant)?,
        limit: page::size(page_size.unwrap_or(0))?,
        filter: NameFilter { prefix, contains },
        tenant,
    };
    let position = if stats { Some(call.execute(LocatePage(request.clone())).await?.into()) } else { None };
    call.admission().widen_replies(PAGE_GROWTH, 0);
    let (Listing { sketches, damaged, unreachable, .. }, last) = call.execute(request).await?;
    Ok(reply::json(&Page {
        sketches: sketches.iter().map(|info| Sketch::with_stats(info, stats)).collect(),
        next_page_token: last.as_ref().map(page::token),
        damaged: damaged.into_iter().map(|DamagedSketch { name, reason }| Damaged { name, reason }).collect(),
        unreachable,
        position,
    }))
}

#[derive(Serialize, ToSchema)]
struct TenantList {
    /// In order of name.
    tenants: Vec<Tenant>,
}

#[derive(Serialize, ToSchema)]
struct Tenant {
    name: String,
}

/// List the tenants that the caller may use: all for a server admin, and otherwise the token's own
#[utoipa::path(get, path = "/v1/tenants", responses((status = 200, description = "The tenants", body = TenantList)))]
pub async fn list_tenants(Target { call, .. }: Target) -> Outcome {
    let names = match call.own_tenant() {
        Some(own) => vec![own.into()],
        None => {
            let (all, _) = call.execute(ListTenants { after: None, limit: usize::MAX }).await?;
            all.into_iter().map(|tenant| tenant.name).collect()
        }
    };
    Ok(reply::json(&TenantList { tenants: names.into_iter().map(|name| Tenant { name }).collect() }))
}
