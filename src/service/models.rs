//! Pushing, describing, listing and deleting models. Every server of a cluster has all models.

use bytes::Bytes;

use super::call::{Context, Incoming, Request};
use super::streams::{self, Opening};
use crate::engine::models::{self, Upload};
use crate::error::Refusal;
use crate::resource::{ModelInfo, Name};
use crate::state::RequestId;

pub struct PushModel(pub Opening<IncomingModel>);

pub struct IncomingModel {
    pub name: Name,
    pub size_bytes: u64,
    pub request_id: String,
    pub pieces: Incoming<Bytes>,
}

impl Request for PushModel {
    type Reply = ModelInfo;

    async fn run(self, context: Context) -> Result<ModelInfo, Refusal> {
        let stream = context.open_stream()?;
        let IncomingModel { name, size_bytes, request_id, mut pieces } =
            streams::unless_stalled(&context, self.0).await?;
        let target = context.authorize(&name).await?;
        let _stream = stream.bind(&target.account)?;
        let request_id = RequestId::alone(&request_id)?;
        let mut upload = Upload::new(&target.account, size_bytes)?;
        while let Some(piece) = streams::unless_stalled(&context, streams::next(&mut pieces)).await? {
            upload.push(&piece)?;
        }
        Ok(models::push(context.engine(), &target, upload, request_id).await?)
    }
}

pub struct DescribeModel(pub Name);

impl Request for DescribeModel {
    type Reply = ModelInfo;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<ModelInfo, Refusal> {
        Ok(models::describe(context.engine(), &context.authorize(&self.0).await?)?)
    }
}

pub struct ListModels {
    pub tenant: Name,
}

impl Request for ListModels {
    type Reply = Vec<ModelInfo>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        Ok(models::list(context.engine(), &context.authorize(&self.tenant).await?)?)
    }
}

pub struct DeleteModel {
    pub name: Name,
    pub request_id: String,
}

impl Request for DeleteModel {
    type Reply = ();

    async fn run(self, context: Context) -> Result<(), Refusal> {
        let target = context.authorize(&self.name).await?;
        Ok(models::delete(context.engine(), &target, RequestId::alone(&self.request_id)?).await?)
    }
}
