//! The hashes of groups, and of pairs of group and key. They are part of the stored format.

use super::Batch;
use super::chunk::{self, Chunk, MAX_CHUNK};
use super::rows::{self, splitmix};

/// A group's id differs from the hash of a key with the same text.
pub(crate) fn group_id(name: &[u8], seed: u64) -> u64 {
    splitmix(rows::hash(name, seed))
}

#[inline(always)]
pub(crate) fn pair_hash(group_id: u64, key_hash: u64) -> u64 {
    splitmix(key_hash ^ group_id.rotate_left(32))
}

/// The id of each entry's group. A key without a group is in the one whose name is empty.
pub(crate) fn group_ids(batch: &Batch, seed: u64) -> Vec<u64> {
    let Some(groups) = batch.groups.as_deref().filter(|groups| groups.len() > 1) else {
        return vec![group_id(batch.shared_group().unwrap_or_default(), seed); batch.len()];
    };
    let mut ids = Vec::with_capacity(batch.len());
    chunk::for_each_chunk(groups, seed, 1, |chunk| ids.extend(chunk.hashes.iter().copied().map(splitmix)));
    ids.resize(batch.len(), group_id(b"", seed));
    ids
}

/// Like [`chunk::for_each_chunk`], with the hashes of the pairs. `visit` also gets the ids of the chunk's groups.
#[inline(always)]
pub(crate) fn for_each_chunk(batch: &Batch, seed: u64, depth: u32, mut visit: impl FnMut(Chunk<'_>, &[u64])) {
    let (ids, mut pairs) = (group_ids(batch, seed), [0; MAX_CHUNK]);
    chunk::for_each_chunk(batch, seed, depth, |chunk| {
        let ids = &ids[chunk.first..][..chunk.hashes.len()];
        for ((pair, &id), &hash) in pairs.iter_mut().zip(ids).zip(chunk.hashes) {
            *pair = pair_hash(id, hash);
        }
        visit(Chunk { hashes: &pairs[..ids.len()], ..chunk }, ids);
    });
}
