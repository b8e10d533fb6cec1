//! The calls that a server makes of other shards to answer one of its own: listing, merging and backing up.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::Tunnels;
use crate::engine::cluster::Cluster;
use crate::engine::{Elsewhere, Engine, Error, Import, OtherShards};
use crate::resource::{MAX_MESSAGE_BYTES, Name, Shard, SketchInfo};
use crate::server::connection::Peer;
use crate::server::page;
use crate::wire::pb;
use crate::wire::pb::admin_service_client::AdminServiceClient;
use crate::wire::pb::list_sketches_response::Damaged;
use crate::wire::pb::sketch_service_client::SketchServiceClient;

/// A call's way to the other shards, with its caller's token.
pub struct Onward {
    cluster: Arc<Cluster>,
    tunnels: Tunnels,
    metadata: MetadataMap,
    /// The call itself came from another shard.
    pub is_second_hand: bool,
}

/// A refusal comes as the other server gave it.
fn explained(shard: Shard, status: Status) -> Status {
    std::error::Error::source(&status)
        .map(|cause| super::tunnels::unavailable(shard, cause).into())
        .unwrap_or(status)
}

impl Onward {
    /// `None` on a single server.
    pub fn of<T>(engine: &Engine, request: &Request<T>) -> Option<Self> {
        let (cluster, peer) = (engine.cluster.clone()?, request.extensions().get::<Peer>()?);
        let (tunnels, metadata) = (peer.tunnels.clone(), request.metadata().clone());
        Some(Self { cluster, tunnels, metadata, is_second_hand: peer.is_tunnel })
    }

    pub fn elsewhere<T>(engine: &Engine, request: &Request<T>) -> Elsewhere {
        Some(Arc::new(Self::of(engine, request)?))
    }

    fn channel(&self, shard: Shard) -> Channel {
        self.tunnels.to(shard, &self.cluster.nats)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.metadata.clone(), Default::default(), message)
    }

    /// Makes one page of this shard's and the same page of each other's.
    pub async fn complete_page(
        &self,
        own: pb::ListSketchesResponse,
        request: &pb::ListSketchesRequest,
        (tenant, after, size): (&str, &str, usize),
    ) -> pb::ListSketchesResponse {
        let page_of = async |shard| {
            let names = self.cluster.sketches_on(shard, tenant, after, size + 1);
            if names.is_empty() {
                return pb::ListSketchesResponse::default();
            }
            let listed = SketchServiceClient::new(self.channel(shard))
                .list_sketches(self.request(request.clone()))
                .await;
            listed.map(tonic::Response::into_inner).unwrap_or_else(|_| pb::ListSketchesResponse {
                unreachable: names.iter().map(Name::to_string).collect(),
                ..Default::default()
            })
        };
        let mut pages = join_all(self.cluster.other_shards().into_iter().map(page_of)).await;
        pages.push(own);
        merge_pages(pages, size)
    }

    /// Each other shard's section of a backup, in pieces, each with the length of the section if it is its first.
    pub fn sections(self) -> impl Stream<Item = Result<(Bytes, u64), Status>> {
        let (shards, onward) = (self.cluster.other_shards(), Arc::new(self));
        let section = move |shard| {
            let (channel, request) = (onward.channel(shard), onward.request(pb::BackupRequest {}));
            let opening = async move { AdminServiceClient::new(channel).backup(request).await };
            let pieces = stream::once(opening).map_ok(tonic::Response::into_inner).try_flatten();
            let lengths = pieces.enumerate().map(|(index, piece)| {
                piece.map(|piece| (piece.data, if index == 0 { piece.total_bytes } else { 0 }))
            });
            lengths.map_err(move |status| explained(shard, status))
        };
        stream::iter(shards).flat_map(section)
    }
}

enum Row {
    Served(Box<pb::Sketch>),
    Damaged(Damaged),
    Unreachable,
}

/// It ends where the first of them that has more ends, since what that one has next is unknown.
fn merge_pages(pages: Vec<pb::ListSketchesResponse>, size: usize) -> pb::ListSketchesResponse {
    let last_of =
        |page: &pb::ListSketchesResponse| page::read_token(&page.next_page_token, |_| true).ok().flatten();
    let end = pages.iter().filter_map(last_of).min().map(|name| name.to_string());
    let mut rows = Vec::new();
    for page in pages {
        rows.extend(
            page.sketches
                .into_iter()
                .map(|row| (row.name.clone(), row.encoded_len(), Row::Served(row.into()))),
        );
        rows.extend(
            page.damaged.into_iter().map(|row| (row.name.clone(), row.encoded_len(), Row::Damaged(row))),
        );
        rows.extend(page.unreachable.into_iter().map(|name| (name.clone(), name.len(), Row::Unreachable)));
    }
    rows.sort_by(|left, right| left.0.cmp(&right.0));

    let (mut merged, mut last, mut bytes) = (pb::ListSketchesResponse::default(), None, 0);
    let mut has_more = end.is_some();
    for (index, (name, len, row)) in rows.into_iter().enumerate() {
        bytes += len;
        if index == size || bytes > MAX_MESSAGE_BYTES * 7 / 8 || end.as_ref().is_some_and(|end| name > *end) {
            has_more = true;
            break;
        }
        last = Name::from_resource(&name).ok();
        match row {
            Row::Served(sketch) => merged.sketches.push(*sketch),
            Row::Damaged(damaged) => merged.damaged.push(damaged),
            Row::Unreachable => merged.unreachable.push(name),
        }
    }
    merged.next_page_token = last.filter(|_| has_more).as_ref().map(page::token).unwrap_or_default();
    merged
}

fn as_error(shard: Shard, name: &Name, status: Status) -> Error {
    match (status.code(), std::error::Error::source(&status)) {
        (Code::NotFound, _) => Error::NotFound(name.clone()),
        (_, Some(cause)) => super::tunnels::unavailable(shard, cause),
        _ => Error::ShardUnavailable { shard, reason: status.message().into() },
    }
}

impl OtherShards for Onward {
    fn describe(&self, shard: Shard, name: &Name) -> Result<SketchInfo, Error> {
        self.cluster.wait(async {
            let request = self.request(pb::GetSketchRequest { name: name.to_string() });
            let reply = SketchServiceClient::new(self.channel(shard)).get_sketch(request).await;
            let sketch = reply.map_err(|status| as_error(shard, name, status))?.into_inner().sketch;
            sketch
                .unwrap_or_default()
                .try_into()
                .map_err(|invalid| as_error(shard, name, Status::from(invalid)))
        })
    }

    fn export(&self, shard: Shard, name: &Name, into: &mut Import) -> Result<(), Error> {
        self.cluster.wait(async {
            let failed = |status| as_error(shard, name, status);
            let request = self.request(pb::ExportSketchRequest { name: name.to_string() });
            let reply = SketchServiceClient::new(self.channel(shard)).export_sketch(request).await;
            let mut pieces = reply.map_err(failed)?.into_inner();
            while let Some(piece) = pieces.message().await.map_err(failed)? {
                into.push(&piece.data)?;
            }
            Ok(())
        })
    }
}
