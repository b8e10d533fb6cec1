//! What a Redis command asked for when it made a sketch. It is kept to be reported, and decides the sketch's type.

/// Redis's two families of commands, each of which has its own type of key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Cms,
    TopK,
}

/// This is a stored format.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct RedisShape {
    #[prost(uint64, tag = "1")]
    pub width: u64,
    #[prost(uint64, tag = "2")]
    pub depth: u64,
    /// Present if `CELL_SIZE` was given.
    #[prost(uint32, optional, tag = "3")]
    pub cell_bytes: Option<u32>,
    /// The bits of `TOPK.RESERVE`'s decay. Only that command's sketches have it.
    #[prost(fixed64, optional, tag = "4")]
    pub decay_bits: Option<u64>,
}

impl RedisShape {
    pub fn family(&self) -> Family {
        if self.decay_bits.is_some() { Family::TopK } else { Family::Cms }
    }
}
