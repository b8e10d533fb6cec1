//! `oftener.v1.SketchService`: each handler checks its message and its caller, and hands it to the engine.

use tonic::{Request, Status, Streaming};

use super::auth::open;
use super::cluster::Onward;
use super::outbox::Replies;
use super::{Reply, Services, download, insert_stream, page, query_stream, reply, watch};
use crate::engine::access::{Caller, Pass, Right, Write};
use crate::engine::cluster::Freshness;
use crate::engine::{Change, Error, Insert, Merge, RequestId, Urgency};
use crate::resource::Name;
use crate::sketch::CONFIDENCE;
use crate::wire::pb::{self, sketch_service_server::SketchService};
use crate::wire::{self, Invalid, sketch_name};

pub fn parse_insert(request: pb::InsertRequest) -> Result<Insert, Status> {
    Ok(Insert {
        batch: request.batch.unwrap_or_default().into_batch()?,
        request_id: RequestId::new(&request.request_id, request.sequence)?,
        wants_estimates: request.return_estimates,
        stream_has_refused: None,
    })
}

/// Only a server of a cluster has noted any.
fn freshness<T>(request: &Request<T>) -> Freshness {
    request.extensions().get().copied().unwrap_or(Freshness::Stale)
}

impl Services {
    fn permit<R: Right>(
        &self,
        caller: &Caller,
        field: &'static str,
        sketch: &str,
    ) -> Result<Pass<R>, Status> {
        Ok(self.engine.permit(caller, sketch_name(field, sketch)?)?)
    }

    /// Makes a change that leaves a sketch to describe, unless this is a late repeat and it has since gone.
    async fn change(
        &self,
        pass: Pass<Write>,
        change: Change,
        request_id: &str,
    ) -> Result<Option<pb::Sketch>, Status> {
        let info = self.engine.change(&pass, change, RequestId::new(request_id, 0)?).await?;
        Ok(Some(info.ok_or_else(|| pass.not_found())?.into()))
    }
}

#[tonic::async_trait]
impl SketchService for Services {
    async fn create_sketch(
        &self,
        request: Request<pb::CreateSketchRequest>,
    ) -> Reply<pb::CreateSketchResponse> {
        let (caller, request) = open(request)?;
        let (name, request_id) = (wire::new_sketch_name(&request)?, RequestId::new(&request.request_id, 0)?);
        let pass = self.engine.permit(&caller, name.clone())?;
        let info = self
            .engine
            .create(&pass, wire::new_sketch(&name, request)?, request_id)
            .await?
            .ok_or(Error::NotFound(name))?;
        reply(pb::CreateSketchResponse { sketch: Some(info.into()) })
    }

    async fn get_sketch(&self, request: Request<pb::GetSketchRequest>) -> Reply<pb::GetSketchResponse> {
        let (caller, pb::GetSketchRequest { name }) = open(request)?;
        let info = self.engine.describe(&self.permit(&caller, "name", &name)?)?;
        reply(pb::GetSketchResponse { sketch: Some(info.into()) })
    }

    async fn list_sketches(
        &self,
        request: Request<pb::ListSketchesRequest>,
    ) -> Reply<pb::ListSketchesResponse> {
        let onward = Onward::of(&self.engine, &request).filter(|onward| !onward.is_second_hand);
        let (caller, request) = open(request)?;
        let tenant = wire::tenant_name("parent", &request.parent)?;
        let pass = self.engine.permit(&caller, tenant.clone())?;
        let after = page::read_token(&request.page_token, |name| {
            name.tenant() == tenant.tenant() && name.is_sketch()
        })?;
        let (after, size) = (after.as_ref().map_or("", Name::id), page::size(request.page_size)?);
        let (listing, last) = self.engine.list(&pass, after, size)?;
        let damaged = listing.damaged.into_iter().map(|damaged| pb::list_sketches_response::Damaged {
            name: format!("{}/sketches/{}", request.parent, damaged.name),
            reason: damaged.reason,
        });
        let page = pb::ListSketchesResponse {
            sketches: listing.sketches.into_iter().map(Into::into).collect(),
            damaged: damaged.collect(),
            unreachable: Vec::new(),
            next_page_token: last.as_ref().map(page::token).unwrap_or_default(),
        };
        reply(match onward {
            Some(onward) => onward.complete_page(page, &request, (tenant.tenant(), after, size)).await,
            None => page,
        })
    }

    async fn update_sketch(
        &self,
        request: Request<pb::UpdateSketchRequest>,
    ) -> Reply<pb::UpdateSketchResponse> {
        let (caller, pb::UpdateSketchRequest { sketch, update_mask, request_id }) = open(request)?;
        let sketch = sketch.unwrap_or_default();
        let update = Change::Update(wire::update(&sketch, &update_mask.unwrap_or_default().paths)?);
        reply(pb::UpdateSketchResponse {
            sketch: self
                .change(self.permit(&caller, "sketch.name", &sketch.name)?, update, &request_id)
                .await?,
        })
    }

    async fn delete_sketch(
        &self,
        request: Request<pb::DeleteSketchRequest>,
    ) -> Reply<pb::DeleteSketchResponse> {
        let (caller, pb::DeleteSketchRequest { name, request_id }) = open(request)?;
        self.engine
            .change(&self.permit(&caller, "name", &name)?, Change::Delete, RequestId::new(&request_id, 0)?)
            .await?;
        reply(pb::DeleteSketchResponse {})
    }

    async fn reset_sketch(&self, request: Request<pb::ResetSketchRequest>) -> Reply<pb::ResetSketchResponse> {
        let (caller, pb::ResetSketchRequest { name, request_id }) = open(request)?;
        reply(pb::ResetSketchResponse {
            sketch: self.change(self.permit(&caller, "name", &name)?, Change::Reset, &request_id).await?,
        })
    }

    async fn insert(&self, request: Request<pb::InsertRequest>) -> Reply<pb::InsertResponse> {
        let (caller, request) = open(request)?;
        let pass = self.permit(&caller, "name", &request.name)?;
        let acknowledgement = self.engine.insert(&pass, parse_insert(request)?).await?;
        reply(acknowledgement.await?.into())
    }

    type StreamInsertStream = Replies<pb::StreamInsertResponse>;

    async fn stream_insert(
        &self,
        request: Request<Streaming<pb::StreamInsertRequest>>,
    ) -> Reply<Self::StreamInsertStream> {
        let (caller, requests) = open(request)?;
        insert_stream::run(self.clone(), caller, requests)
    }

    async fn query(&self, request: Request<pb::QueryRequest>) -> Reply<pb::QueryResponse> {
        let (caller, pb::QueryRequest { name, batch, period }) = open(request)?;
        let (pass, batch) = (self.permit(&caller, "name", &name)?, batch.unwrap_or_default().into_batch()?);
        let estimates: wire::Packer =
            self.engine.query(&pass, batch, wire::period(period)?, Urgency::Call).await?;
        reply(pb::QueryResponse { estimates: Some(estimates.into()) })
    }

    type StreamQueryStream = Replies<pb::StreamQueryResponse>;

    async fn stream_query(
        &self,
        request: Request<Streaming<pb::StreamQueryRequest>>,
    ) -> Reply<Self::StreamQueryStream> {
        let freshness = freshness(&request);
        let (caller, requests) = open(request)?;
        query_stream::run(self.clone(), caller, freshness, requests)
    }

    async fn top_k(&self, request: Request<pb::TopKRequest>) -> Reply<pb::TopKResponse> {
        let (caller, request) = open(request)?;
        let (name, query) = wire::top_query(request)?;
        reply(self.engine.top(&self.engine.permit(&caller, name)?, query).await?.into())
    }

    type WatchTopKStream = Replies<pb::WatchTopKResponse>;

    async fn watch_top_k(&self, request: Request<pb::WatchTopKRequest>) -> Reply<Self::WatchTopKStream> {
        let freshness = freshness(&request);
        let (caller, request) = open(request)?;
        watch::run(self.clone(), caller, freshness, request).await
    }

    async fn merge_sketches(
        &self,
        request: Request<pb::MergeSketchesRequest>,
    ) -> Reply<pb::MergeSketchesResponse> {
        let elsewhere = Onward::elsewhere(&self.engine, &request);
        let (caller, pb::MergeSketchesRequest { name, sources, request_id }) = open(request)?;
        let sources = sources
            .iter()
            .map(|source| Ok((sketch_name("sources.name", &source.name)?, source.weight.unwrap_or(1))));
        let merge = Change::Merge(Merge { sources: sources.collect::<Result<_, Invalid>>()?, elsewhere });
        reply(pb::MergeSketchesResponse {
            sketch: self.change(self.permit(&caller, "name", &name)?, merge, &request_id).await?,
        })
    }

    async fn inner_product(
        &self,
        request: Request<pb::InnerProductRequest>,
    ) -> Reply<pb::InnerProductResponse> {
        let elsewhere = Onward::elsewhere(&self.engine, &request);
        let (caller, request) = open(request)?;
        let (name, other) = (sketch_name("name", &request.name)?, sketch_name("other", &request.other)?);
        if name.tenant() != other.tenant() {
            return Err(Invalid::new("other", "it must be in the same tenant").into());
        }
        let (left, right) = (self.engine.permit(&caller, name)?, self.engine.permit(&caller, other)?);
        let product = self.engine.inner_product(&left, &right, elsewhere).await?;
        reply(pb::InnerProductResponse {
            estimate: product.estimate,
            lower: product.lower,
            upper: product.upper,
            confidence: CONFIDENCE,
        })
    }

    type ExportSketchStream = Replies<pb::ExportSketchResponse>;

    async fn export_sketch(
        &self,
        request: Request<pb::ExportSketchRequest>,
    ) -> Reply<Self::ExportSketchStream> {
        let (caller, pb::ExportSketchRequest { name }) = open(request)?;
        let pass = self.permit(&caller, "name", &name)?;
        let download = self.begin_download(&pass.shares().downloads, pass.open_stream()?)?;
        let capture = self.engine.export(&pass).await?;
        let pieces = download::pieces((capture.bytes, capture));
        Ok(download.send(pieces, |data, total_bytes| pb::ExportSketchResponse { data, total_bytes }))
    }

    async fn import_sketch(
        &self,
        request: Request<Streaming<pb::ImportSketchRequest>>,
    ) -> Reply<pb::ImportSketchResponse> {
        let (caller, mut pieces) = open(request)?;
        let mut stream = caller.open_stream()?;
        let first = self.next_piece(&mut pieces, &stream).await?.unwrap_or_default();
        let (pass, mode) = (self.permit(&caller, "name", &first.name)?, wire::import_mode(first.mode)?);
        stream.bind(&pass)?;
        let mut import = self.engine.begin_import(&pass);
        import.push(&{ first.data })?;
        while let Some(piece) = self.next_piece(&mut pieces, &stream).await? {
            import.push(&piece.data)?;
        }
        let import = Change::Import(self.engine.finish_import(import).await?, mode);
        reply(pb::ImportSketchResponse { sketch: self.change(pass, import, &first.request_id).await? })
    }
}
