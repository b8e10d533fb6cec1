//! `oftener.v1.SketchService`.

use futures_util::{StreamExt, stream};
use tonic::{Request, Streaming};

use super::{Handlers, Reply, ReplyStream, open, reply, reply_stream};
use crate::error::Refusal;
use crate::resource::{Listing, Name};
use crate::service::inserts::{Insert, InsertBatch, InsertStream};
use crate::service::listing::ListSketches;
use crate::service::queries::{Query, QueryStream};
use crate::service::sketches::{
    CreateSketch, DeleteSketch, DescribeSketch, GetInnerProduct, MergeSketches, ResetSketch, UpdateSketch,
};
use crate::service::top::{GetTop, WatchTop};
use crate::service::transfer::{ExportSketch, ImportSketch, IncomingExport};
use crate::service::{Incoming, Opening};
use crate::sketch::{Batch, CONFIDENCE, InnerProduct, Period};
use crate::wire::pb::{self, sketch_service_server::SketchService};
use crate::wire::{self, Invalid, page, sketch_name};

/// The name that a message gives, and the rest of it.
type Named<T> = (String, Result<T, Invalid>);

fn decode_insert(
    pb::InsertRequest { name, batch, request_id, sequence, return_estimates }: pb::InsertRequest,
) -> Named<InsertBatch> {
    let batch = batch.unwrap_or_default().into_batch();
    (name, batch.map(|batch| InsertBatch { batch, request_id, sequence, wants_estimates: return_estimates }))
}

fn decode_query(pb::QueryRequest { name, batch, period }: pb::QueryRequest) -> Named<(Batch, Period)> {
    (name, batch.unwrap_or_default().into_batch().and_then(|batch| Ok((batch, wire::period(period)?))))
}

/// The first message of a stream names its sketch. Later ones may leave the name out.
fn open_stream<M: Send + 'static, T: Send + 'static>(
    mut messages: Streaming<M>,
    decode: fn(M) -> Named<T>,
) -> Opening<Option<(Name, Incoming<T>)>> {
    Box::pin(async move {
        let Some((resource, first)) = messages.message().await?.map(decode) else { return Ok(None) };
        let name = sketch_name("name", &resource)?;
        let rest = messages.map(move |message| match decode(message?) {
            (named, item) if named.is_empty() || named == resource => Ok(item?),
            _ => Err(Invalid::new("name", "all batches of a stream must go to one sketch").into()),
        });
        Ok(Some((name, stream::iter([first.map_err(Refusal::from)]).chain(rest).boxed())))
    })
}

#[tonic::async_trait]
impl SketchService for Handlers {
    async fn create_sketch(
        &self,
        request: Request<pb::CreateSketchRequest>,
    ) -> Reply<pb::CreateSketchResponse> {
        let (call, request) = open(request)?;
        let (name, request_id) = (wire::new_sketch_name(&request)?, request.request_id.clone());
        let new = wire::new_sketch(&name, request)?;
        reply(pb::CreateSketchResponse {
            sketch: Some(call.execute(CreateSketch { name, new, request_id }).await?.into()),
        })
    }

    async fn get_sketch(&self, request: Request<pb::GetSketchRequest>) -> Reply<pb::GetSketchResponse> {
        let (call, pb::GetSketchRequest { name }) = open(request)?;
        let info = call.execute(DescribeSketch(sketch_name("name", &name)?)).await?;
        reply(pb::GetSketchResponse { sketch: Some(info.into()) })
    }

    async fn list_sketches(
        &self,
        request: Request<pb::ListSketchesRequest>,
    ) -> Reply<pb::ListSketchesResponse> {
        let (call, pb::ListSketchesRequest { parent, page_size, page_token }) = open(request)?;
        let tenant = wire::tenant_name("parent", &parent)?;
        let after =
            page::read_token(&page_token, |name| name.tenant() == tenant.tenant() && name.is_sketch())?;
        let request = ListSketches { tenant, after, limit: page::size(page_size)? };
        let (Listing { sketches, damaged, unreachable, .. }, last) = call.execute(request).await?;
        let resource = |id: String| format!("{parent}/sketches/{id}");
        let damaged = damaged.into_iter().map(|damaged| pb::list_sketches_response::Damaged {
            name: resource(damaged.name),
            reason: damaged.reason,
        });
        reply(pb::ListSketchesResponse {
            sketches: sketches.into_iter().map(Into::into).collect(),
            damaged: damaged.collect(),
            unreachable: unreachable.into_iter().map(resource).collect(),
            next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
        })
    }

    async fn update_sketch(
        &self,
        request: Request<pb::UpdateSketchRequest>,
    ) -> Reply<pb::UpdateSketchResponse> {
        let (call, pb::UpdateSketchRequest { sketch, update_mask, request_id }) = open(request)?;
        let sketch = sketch.unwrap_or_default();
        let update = wire::update(&sketch, &update_mask.unwrap_or_default().paths)?;
        let info = call
            .execute(UpdateSketch { name: sketch_name("sketch.name", &sketch.name)?, update, request_id })
            .await?;
        reply(pb::UpdateSketchResponse { sketch: Some(info.into()) })
    }

    async fn delete_sketch(
        &self,
        request: Request<pb::DeleteSketchRequest>,
    ) -> Reply<pb::DeleteSketchResponse> {
        let (call, pb::DeleteSketchRequest { name, request_id }) = open(request)?;
        call.execute(DeleteSketch { name: sketch_name("name", &name)?, request_id }).await?;
        reply(pb::DeleteSketchResponse {})
    }

    async fn reset_sketch(&self, request: Request<pb::ResetSketchRequest>) -> Reply<pb::ResetSketchResponse> {
        let (call, pb::ResetSketchRequest { name, request_id }) = open(request)?;
        let info = call.execute(ResetSketch { name: sketch_name("name", &name)?, request_id }).await?;
        reply(pb::ResetSketchResponse { sketch: Some(info.into()) })
    }

    async fn insert(&self, request: Request<pb::InsertRequest>) -> Reply<pb::InsertResponse> {
        let (call, request) = open(request)?;
        let (name, batch) = decode_insert(request);
        reply(call.execute(Insert { name: sketch_name("name", &name)?, batch: batch? }).await?.into())
    }

    type StreamInsertStream = ReplyStream<pb::StreamInsertResponse>;

    async fn stream_insert(
        &self,
        request: Request<Streaming<pb::StreamInsertRequest>>,
    ) -> Reply<Self::StreamInsertStream> {
        let (call, messages) = open(request)?;
        let opening = open_stream(messages, |message| decode_insert(message.insert.unwrap_or_default()));
        let replies = call.execute(InsertStream(opening)).await?;
        reply_stream(replies, |inserted| pb::StreamInsertResponse { insert: Some(inserted.into()) })
    }

    async fn query(&self, request: Request<pb::QueryRequest>) -> Reply<pb::QueryResponse> {
        let (call, request) = open(request)?;
        let (name, query) = decode_query(request);
        let (name, (batch, period)) = (sketch_name("name", &name)?, query?);
        reply(pb::QueryResponse { estimates: Some(call.execute(Query::new(name, batch, period)).await?) })
    }

    type StreamQueryStream = ReplyStream<pb::StreamQueryResponse>;

    async fn stream_query(
        &self,
        request: Request<Streaming<pb::StreamQueryRequest>>,
    ) -> Reply<Self::StreamQueryStream> {
        let (call, messages) = open(request)?;
        let opening = open_stream(messages, |message| decode_query(message.query.unwrap_or_default()));
        let replies = call.execute(QueryStream(opening)).await?;
        reply_stream(replies, |estimates| pb::StreamQueryResponse {
            query: Some(pb::QueryResponse { estimates: Some(estimates) }),
        })
    }

    async fn top_k(&self, request: Request<pb::TopKRequest>) -> Reply<pb::TopKResponse> {
        let (call, request) = open(request)?;
        let (name, query) = wire::top_query(request)?;
        reply(call.execute(GetTop { name, query }).await?.into())
    }

    type WatchTopKStream = ReplyStream<pb::WatchTopKResponse>;

    async fn watch_top_k(&self, request: Request<pb::WatchTopKRequest>) -> Reply<Self::WatchTopKStream> {
        let (call, pb::WatchTopKRequest { top, interval }) = open(request)?;
        let (name, query) = wire::top_query(top.unwrap_or_default())?;
        let lists =
            call.execute(WatchTop { name, query, interval: wire::duration("interval", interval)? }).await?;
        reply_stream(lists, |top| pb::WatchTopKResponse { top: Some(top.into()) })
    }

    async fn merge_sketches(
        &self,
        request: Request<pb::MergeSketchesRequest>,
    ) -> Reply<pb::MergeSketchesResponse> {
        let (call, pb::MergeSketchesRequest { name, sources, request_id }) = open(request)?;
        let sources = sources
            .iter()
            .map(|source| Ok((sketch_name("sources.name", &source.name)?, source.weight.unwrap_or(1))));
        let sources = sources.collect::<Result<_, Invalid>>()?;
        let info =
            call.execute(MergeSketches { name: sketch_name("name", &name)?, sources, request_id }).await?;
        reply(pb::MergeSketchesResponse { sketch: Some(info.into()) })
    }

    async fn inner_product(
        &self,
        request: Request<pb::InnerProductRequest>,
    ) -> Reply<pb::InnerProductResponse> {
        let (call, pb::InnerProductRequest { name, other }) = open(request)?;
        let request =
            GetInnerProduct { name: sketch_name("name", &name)?, other: sketch_name("other", &other)? };
        let InnerProduct { estimate, lower, upper } = call.execute(request).await?;
        reply(pb::InnerProductResponse { estimate, lower, upper, confidence: CONFIDENCE })
    }

    type ExportSketchStream = ReplyStream<pb::ExportSketchResponse>;

    async fn export_sketch(
        &self,
        request: Request<pb::ExportSketchRequest>,
    ) -> Reply<Self::ExportSketchStream> {
        let (call, pb::ExportSketchRequest { name }) = open(request)?;
        let pieces = call.execute(ExportSketch(sketch_name("name", &name)?)).await?;
        reply_stream(pieces, |(data, total_bytes)| pb::ExportSketchResponse { data, total_bytes })
    }

    async fn import_sketch(
        &self,
        request: Request<Streaming<pb::ImportSketchRequest>>,
    ) -> Reply<pb::ImportSketchResponse> {
        let (call, mut messages) = open(request)?;
        let opening = async move {
            let pb::ImportSketchRequest { name, mode, request_id, data } =
                messages.message().await?.unwrap_or_default();
            let pieces = stream::iter([Ok(data)]).chain(messages.map(|message| Ok(message?.data))).boxed();
            Ok(IncomingExport {
                name: sketch_name("name", &name)?,
                mode: wire::import_mode(mode)?,
                request_id,
                pieces,
            })
        };
        reply(pb::ImportSketchResponse {
            sketch: Some(call.execute(ImportSketch(Box::pin(opening))).await?.into()),
        })
    }
}
