//! What only Redis's commands ask of another shard.

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use prost::Message;
use tonic::transport::Channel;

use super::{Messages, Peer, Reply};
use crate::cluster::features;
use crate::resource::{Expiry, Inserted, Name, SketchInfo};
use crate::sketch::{Batch, Eviction, Family, Millis, RedisShape};
use crate::wire::Invalid;
use crate::wire::pb::{self, peer_service_client::PeerServiceClient};

impl Peer {
    /// Release 0.1.0 does not have this service.
    async fn redis(&self) -> Reply<PeerServiceClient<Channel>> {
        features::await_format_2(&self.peers.cluster).await?;
        Ok(PeerServiceClient::new(self.channel()).max_decoding_message_size(usize::MAX))
    }

    pub(super) async fn reserve(
        &self,
        create: pb::CreateSketchRequest,
        shape: RedisShape,
    ) -> Reply<SketchInfo> {
        let request = self
            .request(pb::ReserveRequest { create: Some(create), redis_shape: shape.encode_to_vec().into() });
        self.info(self.reply(self.redis().await?.reserve(request).await)?.sketch)
    }

    pub async fn increment(&self, name: &Name, batch: Batch, family: Family) -> Reply<Inserted> {
        let (keys, is_top_k) = (batch.len(), family == Family::TopK);
        let request = self.request(pb::IncrementRequest {
            name: name.to_string(),
            batch: Some(batch.into()),
            is_top_k,
        });
        let pb::IncrementResponse { counts, evictions } =
            self.reply(self.redis().await?.increment(request).await)?;
        let evictions =
            evictions.into_iter().map(|left| Eviction { index: left.index as usize, key: left.key.into() });
        let counts = self.one_for_each(counts, if is_top_k { 0 } else { keys })?;
        Ok(Inserted { counts, evictions: evictions.collect(), ..Inserted::default() })
    }

    pub async fn lookup(
        &self,
        name: &Name,
        batch: Batch,
        family: Family,
        wants_membership: bool,
    ) -> Reply<Vec<i64>> {
        let (name, keys, is_top_k) = (name.to_string(), batch.len(), family == Family::TopK);
        let request =
            self.request(pb::LookupRequest { name, batch: Some(batch.into()), is_top_k, wants_membership });
        self.one_for_each(self.reply(self.redis().await?.lookup(request).await)?.values, keys)
    }

    fn one_for_each(&self, values: Vec<i64>, keys: usize) -> Reply<Vec<i64>> {
        let misfit = || self.unreadable(Invalid::new("values", "there must be one for each key"));
        if values.len() == keys { Ok(values) } else { Err(misfit()) }
    }

    pub(super) async fn overwrite(&self, merge: pb::MergeSketchesRequest) -> Reply<SketchInfo> {
        let request = self.request(pb::OverwriteRequest { merge: Some(merge) });
        self.info(self.reply(self.redis().await?.overwrite(request).await)?.sketch)
    }

    pub async fn expire(&self, name: &Name, Expiry { at, only_if }: Expiry) -> Reply<bool> {
        let (earliest, latest) = only_if.into_inner();
        let request = self.request(pb::ExpireRequest { name: name.to_string(), time: at, earliest, latest });
        Ok(self.reply(self.redis().await?.expire(request).await)?.has_changed)
    }

    pub(super) async fn restore(
        &self,
        pieces: BoxStream<'static, pb::ImportSketchRequest>,
        expire_time: Millis,
    ) -> Reply<SketchInfo> {
        let messages = pieces.map(move |piece| pb::RestoreRequest { piece: Some(piece), expire_time });
        self.info(
            self.reply(self.redis().await?.restore(self.request(Messages(messages.boxed()))).await)?.sketch,
        )
    }
}
