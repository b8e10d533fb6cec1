//! `oftener.v1.SketchService`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::exchange::{Exchange, Exchanging, Reply, Streamed};
use super::messages::Messages;
use crate::error::{Error, Refusal};
use crate::resource::{Inserted, Listing, MergeMode, Name, NameFilter, Source};
use crate::service::cursors::{DeleteCursor, ListCursors};
use crate::service::inserts::{Insert, InsertBatch, InsertStream};
use crate::service::listing::ListSketches;
use crate::service::queries::{Query, QuerySeries, QueryStream};
use crate::service::sketches::{
    CreateSketch, DeleteSketch, DescribePeriod, ForgetKeys, GetInnerProduct, MergeSketches, ResetSketch,
    UpdateSketch,
};
use crate::service::top::{GetTop, WatchTop};
use crate::service::transfer::{ExportSketch, ImportSketch, IncomingExport, Piece};
use crate::service::{Call, Incoming, Opening};
use crate::sketch::{Batch, CONFIDENCE, InnerProduct, Millis, Period, Top};
use crate::wire::{self, Answered, Estimates, Invalid, page, pb, sketch_name};

/// `None` for an unknown method.
pub fn serve(method: &str, exchange: Exchange) -> Option<Exchanging> {
    Some(match method {
        "CreateSketch" => exchange.bulk().single(create_sketch),
        "GetSketch" => exchange.single(get_sketch),
        "ListSketches" => exchange.single(list_sketches),
        "UpdateSketch" => exchange.single(update_sketch),
        "DeleteSketch" => exchange.single(delete_sketch),
        "ResetSketch" => exchange.single(reset_sketch),
        "ForgetKeys" => exchange.bulk().single(forget_keys),
        "Insert" => exchange.bulk().single(insert),
        "StreamInsert" => exchange.bulk().streaming(stream_insert),
        "ListCursors" => exchange.single(list_cursors),
        "DeleteCursor" => exchange.single(delete_cursor),
        "Query" => exchange.bulk().single(query),
        "StreamQuery" => exchange.bulk().streaming(stream_query),
        "QuerySeries" => exchange.bulk().single(query_series),
        "TopK" => exchange.single(top_k),
        "ListGroups" => exchange.single(list_groups),
        "WatchTopK" => exchange.single(watch_top_k),
        "MergeSketches" => exchange.single(merge_sketches),
        "InnerProduct" => exchange.single(inner_product),
        "ExportSketch" => exchange.single(export_sketch),
        "ImportSketch" => exchange.bulk().streaming(import_sketch),
        _ => return None,
    })
}

/// The name that a message gives, and the rest of it.
type Named<T> = (String, Result<T, Invalid>);

fn decode_insert(
    pb::InsertRequest { name, batch, request_id, sequence, return_estimates, cursor }: pb::InsertRequest,
) -> Named<InsertBatch> {
    let batch = batch.unwrap_or_default().into_batch();
    let cursor = cursor.map(|cursor| Box::new((*cursor).into()));
    (
        name,
        batch.map(|batch| InsertBatch {
            batch,
            cursor,
            request_id,
            sequence,
            wants_estimates: return_estimates,
        }),
    )
}

fn decode_query(pb::QueryRequest { name, batch, period }: pb::QueryRequest) -> Named<(Batch, Period)> {
    (name, batch.unwrap_or_default().into_batch().and_then(|batch| Ok((batch, wire::period(period)?))))
}

/// The first message of a stream names its sketch. Later ones may leave the name out.
fn open_stream<M: prost::Message + Default + 'static, T: Send + 'static>(
    mut messages: Messages,
    decode: fn(M) -> Named<T>,
) -> Opening<Option<(Name, Incoming<T>)>> {
    Box::pin(async move {
        let Some((resource, first)) = messages.next().await?.map(decode) else { return Ok(None) };
        let name = sketch_name("name", &resource)?;
        let rest = messages.into_stream().map(move |message| match decode(message?) {
            (named, item) if named.is_empty() || named == resource => Ok(item?),
            _ => Err(Invalid::new("name", "all batches of a stream must go to one sketch").into()),
        });
        Ok(Some((name, stream::iter([first.map_err(Refusal::from)]).chain(rest).boxed())))
    })
}

pub(super) fn decode_create(request: pb::CreateSketchRequest) -> Result<CreateSketch, Invalid> {
    let (name, request_id) = (wire::new_sketch_name(&request)?, request.request_id.clone());
    Ok(CreateSketch { new: wire::new_sketch(&name, request)?, name, request_id })
}

async fn create_sketch(call: Call, request: pb::CreateSketchRequest) -> Reply<pb::CreateSketchResponse> {
    Ok(pb::CreateSketchResponse { sketch: Some(call.execute(decode_create(request)?).await?.into()) })
}

async fn get_sketch(call: Call, request: pb::GetSketchRequest) -> Reply<pb::GetSketchResponse> {
    let pb::GetSketchRequest { name, period } = request;
    let info = call.execute(DescribePeriod(sketch_name("name", &name)?, wire::period(period)?)).await?;
    Ok(pb::GetSketchResponse { sketch: Some(info.into()) })
}

async fn list_sketches(call: Call, request: pb::ListSketchesRequest) -> Reply<pb::ListSketchesResponse> {
    let pb::ListSketchesRequest { parent, page_size, page_token, prefix, contains } = request;
    let tenant = wire::tenant_name("parent", &parent)?;
    let after = page::read_sketch_token(&page_token, &tenant)?;
    let request = ListSketches {
        tenant,
        filter: NameFilter { prefix, contains },
        after,
        limit: page::size(page_size)?,
    };
    let (Listing { sketches, damaged, unreachable, .. }, last) = call.execute(request).await?;
    let resource = |id: String| format!("{parent}/sketches/{id}");
    let damaged = damaged.into_iter().map(|damaged| pb::list_sketches_response::Damaged {
        name: resource(damaged.name),
        reason: damaged.reason,
    });
    Ok(pb::ListSketchesResponse {
        sketches: sketches.into_iter().map(Into::into).collect(),
        damaged: damaged.collect(),
        unreachable: unreachable.into_iter().map(resource).collect(),
        next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
    })
}

async fn update_sketch(call: Call, request: pb::UpdateSketchRequest) -> Reply<pb::UpdateSketchResponse> {
    let pb::UpdateSketchRequest { sketch, update_mask, request_id } = request;
    let sketch = sketch.unwrap_or_default();
    let name = sketch_name("sketch.name", &sketch.name)?;
    let update = wire::update(&name, &sketch, &update_mask.unwrap_or_default().paths)?;
    let info = call.execute(UpdateSketch { name, update, request_id }).await?;
    Ok(pb::UpdateSketchResponse { sketch: Some(info.into()) })
}

async fn delete_sketch(call: Call, request: pb::DeleteSketchRequest) -> Reply<pb::DeleteSketchResponse> {
    let pb::DeleteSketchRequest { name, request_id } = request;
    call.execute(DeleteSketch { name: sketch_name("name", &name)?, request_id }).await?;
    Ok(pb::DeleteSketchResponse {})
}

async fn reset_sketch(call: Call, request: pb::ResetSketchRequest) -> Reply<pb::ResetSketchResponse> {
    let pb::ResetSketchRequest { name, request_id } = request;
    let info = call.execute(ResetSketch { name: sketch_name("name", &name)?, request_id }).await?;
    Ok(pb::ResetSketchResponse { sketch: Some(info.into()) })
}

async fn forget_keys(call: Call, request: pb::ForgetKeysRequest) -> Reply<pb::ForgetKeysResponse> {
    let pb::ForgetKeysRequest { name, batch, request_id, group } = request;
    let (name, keys) = (sketch_name("name", &name)?, batch.unwrap_or_default().into_batch()?);
    let keys = match group {
        // A list of keys that happens to be empty must not stand for its whole group.
        None if keys.is_empty() => Batch::new(),
        None => keys,
        Some(group) if keys == Batch::new() => keys.in_group(group).map_err(Error::from)?,
        Some(_) => return Err(Invalid::new("group", "it stands in place of batch; give one of them").into()),
    };
    call.execute(ForgetKeys { name, keys, request_id }).await?;
    Ok(pb::ForgetKeysResponse {})
}

async fn insert(call: Call, request: pb::InsertRequest) -> Reply<pb::InsertResponse> {
    let (name, batch) = decode_insert(request);
    Ok(call.execute(Insert { name: sketch_name("name", &name)?, batch: batch? }).await?.into())
}

async fn stream_insert(
    call: Call,
    messages: Messages,
) -> Reply<Streamed<Inserted, pb::StreamInsertResponse>> {
    let opening = open_stream(messages, |message: pb::StreamInsertRequest| {
        decode_insert(message.insert.unwrap_or_default())
    });
    let replies = call.execute(InsertStream(opening)).await?;
    Ok(Streamed(replies, |inserted| pb::StreamInsertResponse { insert: Some(inserted.into()) }))
}

async fn list_cursors(call: Call, request: pb::ListCursorsRequest) -> Reply<pb::ListCursorsResponse> {
    let pb::ListCursorsRequest { name } = request;
    Ok(pb::ListCursorsResponse { positions: call.execute(ListCursors(sketch_name("name", &name)?)).await? })
}

async fn delete_cursor(call: Call, request: pb::DeleteCursorRequest) -> Reply<pb::DeleteCursorResponse> {
    let pb::DeleteCursorRequest { name, cursor, request_id } = request;
    call.execute(DeleteCursor { name: sketch_name("name", &name)?, cursor, request_id }).await?;
    Ok(pb::DeleteCursorResponse {})
}

async fn query(call: Call, request: pb::QueryRequest) -> Reply<pb::QueryResponse> {
    let (name, query) = decode_query(request);
    let (name, (batch, period)) = (sketch_name("name", &name)?, query?);
    Ok(wire::query_response(call.execute(Query::new(name, batch, period)).await?))
}

async fn stream_query(
    call: Call,
    messages: Messages,
) -> Reply<Streamed<Answered<Estimates>, pb::StreamQueryResponse>> {
    let opening = open_stream(messages, |message: pb::StreamQueryRequest| {
        decode_query(message.query.unwrap_or_default())
    });
    let replies = call.execute(QueryStream(opening)).await?;
    Ok(Streamed(replies, |answered| pb::StreamQueryResponse { query: Some(wire::query_response(answered)) }))
}

async fn query_series(call: Call, request: pb::QuerySeriesRequest) -> Reply<pb::QuerySeriesResponse> {
    let pb::QuerySeriesRequest { name, batch, period, step } = request;
    let query = Query::new(
        sketch_name("name", &name)?,
        batch.unwrap_or_default().into_batch()?,
        wire::period(period)?,
    );
    Ok(wire::series_response(call.execute(QuerySeries { query, step: wire::duration("step", step)? }).await?))
}

async fn top_k(call: Call, request: pb::TopKRequest) -> Reply<pb::TopKResponse> {
    let (name, request) = wire::top_query(request)?;
    Ok(call.execute(GetTop { name, request }).await?.into())
}

async fn list_groups(call: Call, request: pb::ListGroupsRequest) -> Reply<pb::ListGroupsResponse> {
    let (name, request) = wire::groups_query(request)?;
    Ok(call.execute(GetTop { name, request }).await?.into())
}

async fn watch_top_k(
    call: Call,
    request: pb::WatchTopKRequest,
) -> Reply<Streamed<Option<Top>, pb::WatchTopKResponse>> {
    let pb::WatchTopKRequest { top, interval, heartbeat } = request;
    let (name, request) = wire::top_query(top.unwrap_or_default())?;
    let (interval, heartbeat) =
        (wire::duration("interval", interval)?, wire::duration("heartbeat", heartbeat)?);
    let lists = call.execute(WatchTop { name, request, interval, heartbeat }).await?;
    Ok(Streamed(lists, |top| pb::WatchTopKResponse { top: top.map(Into::into) }))
}

pub(super) fn decode_merge(request: pb::MergeSketchesRequest) -> Result<MergeSketches, Invalid> {
    let pb::MergeSketchesRequest { name, sources, request_id, replace } = request;
    let sources = sources.iter().map(|source| {
        Ok((
            Source::from_resource(&source.name).map_err(|reason| Invalid::new("sources.name", reason))?,
            source.weight.unwrap_or(1),
        ))
    });
    let sources = sources.collect::<Result<_, Invalid>>()?;
    let mode = if replace { MergeMode::Replace } else { MergeMode::Add };
    Ok(MergeSketches { name: sketch_name("name", &name)?, sources, mode, request_id })
}

async fn merge_sketches(call: Call, request: pb::MergeSketchesRequest) -> Reply<pb::MergeSketchesResponse> {
    Ok(pb::MergeSketchesResponse { sketch: Some(call.execute(decode_merge(request)?).await?.into()) })
}

async fn inner_product(call: Call, request: pb::InnerProductRequest) -> Reply<pb::InnerProductResponse> {
    let pb::InnerProductRequest { name, other } = request;
    let request = GetInnerProduct { name: sketch_name("name", &name)?, other: sketch_name("other", &other)? };
    let InnerProduct { estimate, lower, upper } = call.execute(request).await?;
    Ok(pb::InnerProductResponse { estimate, lower, upper, confidence: CONFIDENCE })
}

async fn export_sketch(
    call: Call,
    request: pb::ExportSketchRequest,
) -> Reply<Streamed<Piece, pb::ExportSketchResponse>> {
    let pb::ExportSketchRequest { name } = request;
    let pieces = call.execute(ExportSketch(sketch_name("name", &name)?)).await?;
    Ok(Streamed(pieces, |(data, total_bytes)| pb::ExportSketchResponse { data, total_bytes }))
}

/// `decode` gives a message's piece, and when the sketch is to expire.
pub(super) fn decode_import<M: prost::Message + Default + 'static>(
    mut messages: Messages,
    decode: fn(M) -> (pb::ImportSketchRequest, Option<Millis>),
) -> ImportSketch {
    ImportSketch(Box::pin(async move {
        let (pb::ImportSketchRequest { name, mode, request_id, data }, expires) =
            decode(messages.next().await?.unwrap_or_default());
        let rest = messages.into_stream().map_ok(move |message| decode(message).0.data);
        let pieces = stream::iter([Ok(data)]).chain(rest).boxed();
        Ok(IncomingExport {
            name: sketch_name("name", &name)?,
            mode: wire::import_mode(mode)?,
            expires,
            request_id,
            pieces,
        })
    }))
}

async fn import_sketch(call: Call, messages: Messages) -> Reply<pb::ImportSketchResponse> {
    let info = call.execute(decode_import(messages, |piece| (piece, None))).await?;
    Ok(pb::ImportSketchResponse { sketch: Some(info.into()) })
}
