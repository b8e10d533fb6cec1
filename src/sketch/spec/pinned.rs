//! The model of an `lwcss`, a `meta` sketch or a learning window. Without a window, `lcms` and `optlcms` have theirs in their layout.

use std::sync::Arc;

use bytes::BufMut;

use crate::sketch::kinds::meta::network::{Network, WEIGHTS};
use crate::sketch::parts::{Error, Kind, ModelId};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Pinned {
    pub id: ModelId,
    /// A `meta` sketch carries its weights, so that neither recovery nor a reader of its export needs the file.
    pub network: Option<Arc<Network>>,
}

impl Pinned {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.id.encode(out);
        self.network.iter().for_each(|network| out.put_slice(network.bytes()));
    }

    pub(crate) fn decode(input: &mut &[u8], kind: Kind) -> Result<Self, Error> {
        let id = ModelId::decode(input)?;
        let network = (kind == Kind::Meta).then(|| {
            let network = input.split_off(..4 * WEIGHTS).and_then(Network::ending);
            network.ok_or(Error::Encoding("its model's weights are cut short or not finite".into()))
        });
        Ok(Self { id, network: network.transpose()? })
    }
}
