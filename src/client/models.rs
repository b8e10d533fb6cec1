//! The tenant's models.

use bytes::Bytes;
use tokio::io::AsyncWrite;
use tonic::transport::Channel;

use super::transfer::{PIECE_BYTES, download};
use super::{Client, Error, ModelInfo, read};
use crate::resource::Name;
use crate::wire::pb::model_service_client::ModelServiceClient;
use crate::wire::{Invalid, pb};

impl Client {
    /// Stores an ONNX file, once the server has tried it out. A model of the same name is replaced, unless a
    /// sketch uses it.
    pub async fn push_model(&self, name: &str, file: &[u8]) -> Result<ModelInfo, Error> {
        let (name, request_id, size_bytes) =
            (self.model_resource(name)?, self.request_id(), file.len() as u64);
        let first = pb::PushModelRequest { name, size_bytes, request_id, data: Bytes::new() };
        let piece = |data| pb::PushModelRequest { data: Bytes::copy_from_slice(data), ..Default::default() };
        let pieces: Vec<_> = [first].into_iter().chain(file.chunks(PIECE_BYTES).map(piece)).collect();
        let push = |_, request: tonic::Request<Vec<_>>| async {
            self.models().push_model(request.map(tokio_stream::iter)).await
        };
        read(self.write(pieces, push).await?.model)
    }

    /// Writes a model's file as it was pushed, and returns its length. A failure once bytes have come is not retried.
    pub async fn pull_model(&self, name: &str, out: impl AsyncWrite + Unpin) -> Result<u64, Error> {
        let request = pb::PullModelRequest { name: self.model_resource(name)? };
        let pieces =
            self.call(request, |_, request| async { self.models().pull_model(request).await }).await?;
        download(pieces, |piece| (piece.data, piece.total_bytes), out).await
    }

    /// Describes a model.
    pub async fn describe_model(&self, name: &str) -> Result<ModelInfo, Error> {
        let request = pb::GetModelRequest { name: self.model_resource(name)? };
        read(self.call(request, |_, request| async { self.models().get_model(request).await }).await?.model)
    }

    /// All of the tenant's models, in order of name.
    pub async fn list_models(&self) -> Result<Vec<ModelInfo>, Error> {
        let request = pb::ListModelsRequest { parent: self.parent() };
        let listed =
            self.call(request, |_, request| async { self.models().list_models(request).await }).await?;
        listed.models.into_iter().map(Some).map(read).collect()
    }

    /// Deletes a model, unless a sketch uses it.
    pub async fn delete_model(&self, name: &str) -> Result<(), Error> {
        let request =
            pb::DeleteModelRequest { name: self.model_resource(name)?, request_id: self.request_id() };
        self.write(request, |_, request| async { self.models().delete_model(request).await }).await.map(drop)
    }

    fn model_resource(&self, model: &str) -> Result<String, Error> {
        Ok(Name::of_model(&self.tenant, model)
            .map_err(|reason| Invalid::new("the name", reason))?
            .to_string())
    }

    fn models(&self) -> ModelServiceClient<Channel> {
        ModelServiceClient::new(self.channel.clone())
    }
}
