//! `oftener.v1.PeerService`, by which another shard forwards Redis's commands.

use prost::Message;

use super::exchange::{Exchange, Exchanging, Reply};
use super::messages::Messages;
use super::sketch_service::{decode_create, decode_import, decode_merge};
use crate::resource::{Expiry, Inserted, MergeMode};
use crate::service::Call;
use crate::service::redis::{Expire, Increment, Lookup};
use crate::service::sketches::MergeSketches;
use crate::sketch::{Eviction, Family, RedisShape};
use crate::wire::{Invalid, pb, sketch_name};

/// `None` for an unknown method.
pub fn serve(method: &str, exchange: Exchange) -> Option<Exchanging> {
    Some(match method {
        "Reserve" => exchange.single(reserve),
        "Increment" => exchange.bulk().single(increment),
        "Lookup" => exchange.bulk().single(lookup),
        "Overwrite" => exchange.bulk().single(overwrite),
        "Expire" => exchange.single(expire),
        "Restore" => exchange.bulk().streaming(restore),
        _ => return None,
    })
}

fn family(is_top_k: bool) -> Family {
    if is_top_k { Family::TopK } else { Family::Cms }
}

async fn reserve(
    call: Call,
    pb::ReserveRequest { create, redis_shape }: pb::ReserveRequest,
) -> Reply<pb::ReserveResponse> {
    let mut request = decode_create(create.unwrap_or_default())?;
    let shape =
        RedisShape::decode(redis_shape).map_err(|error| Invalid::new("redis_shape", error.to_string()))?;
    request.new.settings.redis = Some(shape);
    Ok(pb::ReserveResponse { sketch: Some(call.execute(request).await?.into()) })
}

async fn increment(call: Call, request: pb::IncrementRequest) -> Reply<pb::IncrementResponse> {
    let pb::IncrementRequest { name, batch, is_top_k } = request;
    let (name, batch) = (sketch_name("name", &name)?, batch.unwrap_or_default().into_batch()?);
    let Inserted { counts, evictions, .. } =
        call.execute(Increment { name, batch, family: family(is_top_k) }).await?;
    let encode =
        |Eviction { index, key }| pb::increment_response::Eviction { index: index as u32, key: key.into() };
    Ok(pb::IncrementResponse { counts, evictions: evictions.into_iter().map(encode).collect() })
}

async fn lookup(call: Call, request: pb::LookupRequest) -> Reply<pb::LookupResponse> {
    let pb::LookupRequest { name, batch, is_top_k, wants_membership } = request;
    let (name, batch) = (sketch_name("name", &name)?, batch.unwrap_or_default().into_batch()?);
    Ok(pb::LookupResponse {
        values: call.execute(Lookup { name, batch, family: family(is_top_k), wants_membership }).await?,
    })
}

async fn overwrite(
    call: Call,
    pb::OverwriteRequest { merge }: pb::OverwriteRequest,
) -> Reply<pb::OverwriteResponse> {
    let request = MergeSketches { mode: MergeMode::Overwrite, ..decode_merge(merge.unwrap_or_default())? };
    Ok(pb::OverwriteResponse { sketch: Some(call.execute(request).await?.into()) })
}

async fn expire(call: Call, request: pb::ExpireRequest) -> Reply<pb::ExpireResponse> {
    let pb::ExpireRequest { name, time, earliest, latest } = request;
    let request =
        Expire { name: sketch_name("name", &name)?, expiry: Expiry { at: time, only_if: earliest..=latest } };
    Ok(pb::ExpireResponse { has_changed: call.execute(request).await? })
}

async fn restore(call: Call, messages: Messages) -> Reply<pb::RestoreResponse> {
    let decode = |pb::RestoreRequest { piece, expire_time }| (piece.unwrap_or_default(), Some(expire_time));
    Ok(pb::RestoreResponse { sketch: Some(call.execute(decode_import(messages, decode)).await?.into()) })
}
