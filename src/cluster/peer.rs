//! The peer client: asking a server of another shard, by gRPC and with the caller's token.
//!
//! That server authenticates, limits and authorises the request as if the caller had sent it.

mod redis;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status, Streaming};

use super::tunnels::Tunnels;
use super::{Cluster, features, placement};
use crate::engine::import::Import;
use crate::engine::merge::OtherShards;
use crate::error::{Error, Refusal};
use crate::resource::{
    CursorMove, ImportMode, Inserted, Listing, MergeMode, Name, NameFilter, NewSketch, STALE_READS, Shard,
    SketchInfo, UpdateAndModel,
};
use crate::sketch::{Batch, InnerProduct, Millis, Period, Point, Top, TopRequest};
use crate::state::Cursors;
use crate::trace_context;
use crate::wire::pb::admin_service_client::AdminServiceClient;
use crate::wire::pb::sketch_service_client::SketchServiceClient;
use crate::wire::{self, Answered, Estimates, Invalid, page, pb};

type Reply<T> = Result<T, Refusal>;
type Replies<T> = Reply<BoxStream<'static, Reply<T>>>;

/// One caller's way to the other shards.
#[derive(Clone)]
pub struct Peers {
    pub cluster: Arc<Cluster>,
    pub tunnels: Tunnels,
    pub token: Option<Arc<str>>,
    pub accepts_stale: bool,
}

impl Peers {
    pub fn on(&self, shard: Shard) -> Peer {
        Peer { shard, peers: self.clone() }
    }
}

/// Any server of one other shard.
pub struct Peer {
    shard: Shard,
    peers: Peers,
}

/// A refusal by the other server is passed on as it is. Any other failure means that the shard cannot be reached.
fn refusal(shard: Shard, status: Status) -> Refusal {
    let mut cause = std::error::Error::source(&status);
    while let Some(deeper) = cause.and_then(std::error::Error::source) {
        cause = Some(deeper);
    }
    let reason = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
    Some(Refusal::from(status))
        .filter(|refusal| refusal.details.is_some())
        .unwrap_or_else(|| Error::ShardUnavailable { shard, reason }.into())
}

impl Peer {
    fn channel(&self) -> Channel {
        self.peers.tunnels.to(self.shard, &self.peers.cluster.nats)
    }

    fn sketches(&self) -> SketchServiceClient<Channel> {
        // The other server bounds its replies, and whether one is too large is for the caller to say.
        SketchServiceClient::new(self.channel()).max_decoding_message_size(usize::MAX)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        let metadata = request.metadata_mut();
        if let Some(value) =
            self.peers.token.as_ref().and_then(|token| format!("Bearer {token}").parse().ok())
        {
            metadata.insert("authorization", value);
        }
        if self.peers.accepts_stale {
            metadata.insert(STALE_READS, MetadataValue::from_static("true"));
        }
        trace_context::inject(metadata);
        request
    }

    fn reply<T>(&self, response: Result<Response<T>, Status>) -> Reply<T> {
        response.map(Response::into_inner).map_err(|status| refusal(self.shard, status))
    }

    fn replies<M: Send + 'static, T: 'static>(
        &self,
        response: Result<Response<Streaming<M>>, Status>,
        convert: fn(M) -> T,
    ) -> Replies<T> {
        let shard = self.shard;
        Ok(self
            .reply(response)?
            .map(move |message| message.map(convert).map_err(|status| refusal(shard, status)))
            .boxed())
    }

    fn unreadable(&self, invalid: Invalid) -> Refusal {
        Error::ShardUnavailable { shard: self.shard, reason: format!("in its reply, {invalid}") }.into()
    }

    fn info(&self, sketch: Option<pb::Sketch>) -> Reply<SketchInfo> {
        sketch.unwrap_or_default().try_into().map_err(|invalid| self.unreadable(invalid))
    }

    pub async fn create(&self, name: &Name, new: NewSketch, request_id: String) -> Reply<SketchInfo> {
        let (redis, request) = (new.settings.redis, wire::create_request(name, new, request_id));
        if let Some(shape) = redis {
            return self.reserve(request, shape).await;
        }
        let request = self.request(request);
        self.info(self.reply(self.sketches().create_sketch(request).await)?.sketch)
    }

    pub async fn describe(&self, name: &Name) -> Reply<SketchInfo> {
        self.describe_during(name, Period::default()).await
    }

    pub async fn describe_during(&self, name: &Name, period: Period) -> Reply<SketchInfo> {
        let request = self
            .request(pb::GetSketchRequest { name: name.to_string(), period: wire::period_message(period) });
        self.info(self.reply(self.sketches().get_sketch(request).await)?.sketch)
    }

    /// That shard's own page, and its last name if more follow.
    pub async fn list(
        &self,
        tenant: &Name,
        filter: &NameFilter,
        after: Option<&Name>,
        limit: usize,
    ) -> Reply<(Listing, Option<Name>)> {
        let page_token = after.map(page::token).unwrap_or_default();
        let request = self.request(pb::ListSketchesRequest {
            parent: tenant.to_string(),
            page_size: limit as i32,
            page_token,
            prefix: filter.prefix.clone(),
            contains: filter.contains.clone(),
        });
        let page = self.reply(self.sketches().list_sketches(request).await)?;
        let last =
            page::read_token(&page.next_page_token, |_| true).map_err(|invalid| self.unreadable(invalid))?;
        let mut listing = Listing::default();
        wire::add_page(&mut listing, page, filter).map_err(|invalid| self.unreadable(invalid))?;
        Ok((listing, last))
    }

    pub async fn update(&self, name: &Name, update: UpdateAndModel, request_id: String) -> Reply<SketchInfo> {
        let request = self.request(wire::update_request(name, update, request_id));
        self.info(self.reply(self.sketches().update_sketch(request).await)?.sketch)
    }

    pub async fn reset(&self, name: &Name, request_id: String) -> Reply<SketchInfo> {
        let request = self.request(pb::ResetSketchRequest { name: name.to_string(), request_id });
        self.info(self.reply(self.sketches().reset_sketch(request).await)?.sketch)
    }

    pub async fn forget(&self, name: &Name, keys: Batch, request_id: String) -> Reply<()> {
        let request = self.request(wire::forget_request(name.to_string(), keys, request_id));
        self.reply(self.sketches().forget_keys(request).await).map(drop)
    }

    pub async fn delete(&self, name: &Name, request_id: String) -> Reply<()> {
        let request = self.request(pb::DeleteSketchRequest { name: name.to_string(), request_id });
        self.reply(self.sketches().delete_sketch(request).await).map(drop)
    }

    pub async fn insert(&self, name: &Name, insert: InsertBatch) -> Reply<Inserted> {
        let request = self.request(insert.into_message(name.to_string()));
        self.reply(self.sketches().insert(request).await).map(Into::into)
    }

    pub async fn insert_stream(
        &self,
        name: &Name,
        inserts: BoxStream<'static, InsertBatch>,
    ) -> Replies<Inserted> {
        // Only the first message of a stream needs the name.
        let mut name = name.to_string();
        let messages = inserts.map(move |insert| pb::StreamInsertRequest {
            insert: Some(insert.into_message(std::mem::take(&mut name))),
        });
        self.replies(self.sketches().stream_insert(self.request(Messages(messages.boxed()))).await, |reply| {
            reply.insert.unwrap_or_default().into()
        })
    }

    pub async fn cursors(&self, name: &Name) -> Reply<Cursors> {
        let request = self.request(pb::ListCursorsRequest { name: name.to_string() });
        Ok(self.reply(self.sketches().list_cursors(request).await)?.positions)
    }

    pub async fn delete_cursor(&self, name: &Name, cursor: String, request_id: String) -> Reply<()> {
        let request = self.request(pb::DeleteCursorRequest { name: name.to_string(), cursor, request_id });
        self.reply(self.sketches().delete_cursor(request).await).map(drop)
    }

    pub async fn query(&self, name: &Name, batch: Batch, period: Period) -> Reply<Answered<Estimates>> {
        let request = self.request(wire::query_request(name.to_string(), batch, period));
        self.reply(self.sketches().query(request).await).map(wire::answered)
    }

    pub async fn query_stream(
        &self,
        name: &Name,
        queries: BoxStream<'static, (Batch, Period)>,
    ) -> Replies<Answered<Estimates>> {
        let mut name = name.to_string();
        let messages = queries.map(move |(batch, period)| pb::StreamQueryRequest {
            query: Some(wire::query_request(std::mem::take(&mut name), batch, period)),
        });
        let response = self.sketches().stream_query(self.request(Messages(messages.boxed()))).await;
        self.replies(response, |reply| wire::answered(reply.query.unwrap_or_default()))
    }

    pub async fn series(
        &self,
        name: &Name,
        keys: Batch,
        period: Period,
        step: Option<Duration>,
    ) -> Reply<(Vec<Point>, Estimates)> {
        let request = self.request(wire::series_request(name.to_string(), keys, period, step));
        wire::series(self.reply(self.sketches().query_series(request).await)?)
            .map_err(|invalid| self.unreadable(invalid))
    }

    pub async fn top(&self, name: &Name, request: &TopRequest) -> Reply<Top> {
        if request.omits_keys {
            let request = self.request(wire::groups_request(name.to_string(), request));
            return self.reply(self.sketches().list_groups(request).await).map(Into::into);
        }
        let request = self.request(wire::top_request(name.to_string(), request));
        self.reply(self.sketches().top_k(request).await).map(Into::into)
    }

    pub async fn merge(
        &self,
        name: &Name,
        sources: &[(Name, i64)],
        mode: MergeMode,
        request_id: String,
    ) -> Reply<SketchInfo> {
        let source = |(name, weight): &(Name, i64)| pb::merge_sketches_request::Source {
            name: name.to_string(),
            weight: Some(*weight),
        };
        let sources = sources.iter().map(source).collect();
        let replace = mode != MergeMode::Add;
        if replace {
            // Release 0.1.0 would pass over the field, and add.
            features::await_format_2(&self.peers.cluster).await?;
        }
        let request = pb::MergeSketchesRequest { name: name.to_string(), sources, request_id, replace };
        if mode == MergeMode::Overwrite {
            return self.overwrite(request).await;
        }
        self.info(self.reply(self.sketches().merge_sketches(self.request(request)).await)?.sketch)
    }

    pub async fn inner_product(&self, name: &Name, other: &Name) -> Reply<InnerProduct> {
        let request =
            self.request(pb::InnerProductRequest { name: name.to_string(), other: other.to_string() });
        let pb::InnerProductResponse { estimate, lower, upper, .. } =
            self.reply(self.sketches().inner_product(request).await)?;
        Ok(InnerProduct { estimate, lower, upper })
    }

    /// Each piece comes with the length of the whole.
    pub async fn export(&self, name: &Name) -> Replies<(Bytes, u64)> {
        let request = self.request(pb::ExportSketchRequest { name: name.to_string() });
        self.replies(self.sketches().export_sketch(request).await, |piece| (piece.data, piece.total_bytes))
    }

    pub async fn import(
        &self,
        name: &Name,
        mode: ImportMode,
        expires: Option<Millis>,
        request_id: String,
        pieces: BoxStream<'static, Bytes>,
    ) -> Reply<SketchInfo> {
        let mode = pb::import_sketch_request::Mode::from(mode).into();
        let first = pb::ImportSketchRequest { name: name.to_string(), mode, request_id, data: Bytes::new() };
        let rest = pieces.map(|data| pb::ImportSketchRequest { data, ..Default::default() });
        let messages = futures_util::stream::iter([first]).chain(rest).boxed();
        if let Some(expire_time) = expires {
            return self.restore(messages, expire_time).await;
        }
        let request = self.request(Messages(messages));
        self.info(self.reply(self.sketches().import_sketch(request).await)?.sketch)
    }

    /// That shard's section of a backup. Each piece comes with the length of the section.
    pub async fn backup_section(&self) -> Replies<(Bytes, u64)> {
        let response =
            AdminServiceClient::new(self.channel()).backup(self.request(pb::BackupRequest {})).await;
        self.replies(response, |piece| (piece.data, piece.total_bytes))
    }
}

/// The messages of a call. With the boxed stream's own type, the compiler cannot prove that the call is `Send`.
struct Messages<T>(BoxStream<'static, T>);

impl<T> Stream for Messages<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(context)
    }
}

/// An insert as its caller gave it.
pub struct InsertBatch {
    pub batch: Batch,
    pub cursor: Option<Box<CursorMove>>,
    /// It may be empty.
    pub request_id: String,
    /// The batch's number in the producer session that `request_id` names, or 0.
    pub sequence: u64,
    pub wants_estimates: bool,
}

impl InsertBatch {
    fn into_message(self, name: String) -> pb::InsertRequest {
        let Self { batch, cursor, request_id, sequence, wants_estimates } = self;
        pb::InsertRequest {
            name,
            batch: Some(batch.into()),
            request_id,
            sequence,
            return_estimates: wants_estimates,
            cursor: cursor.map(|cursor| Box::new((*cursor).into())),
        }
    }
}

/// For a source of a merge. Its own shard's refusal is only a detail of why the merge failed.
fn source_error(shard: Shard, name: &Name, refusal: Refusal) -> Error {
    match refusal.code {
        Code::NotFound => Error::NotFound(name.clone()),
        _ => Error::ShardUnavailable { shard, reason: refusal.message },
    }
}

impl OtherShards for Peers {
    fn shard_of(&self, name: &Name) -> Option<Shard> {
        placement::other_shard_with(&self.cluster, name)
    }

    fn describe(&self, shard: Shard, name: &Name) -> Result<SketchInfo, Error> {
        self.cluster.lifecycle.block_on(async {
            self.on(shard).describe(name).await.map_err(|refusal| source_error(shard, name, refusal))
        })
    }

    fn export(&self, shard: Shard, name: &Name, into: &mut Import) -> Result<(), Error> {
        let failed = |refusal| source_error(shard, name, refusal);
        self.cluster.lifecycle.block_on(async {
            let mut pieces = self.on(shard).export(name).await.map_err(failed)?;
            while let Some((data, _)) = pieces.next().await.transpose().map_err(failed)? {
                into.push(&data)?;
            }
            Ok(())
        })
    }
}
