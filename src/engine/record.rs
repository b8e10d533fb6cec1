//! What the log holds. A record was checked before it was written, so applying it cannot be refused.

use std::io;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::history::Receipt;
use super::models::ModelHead;
use super::state::Attributes;
use crate::sketch::{Batch, InsertContext, Millis, Route, YEAR_10_000};
use crate::storage::invalid_data;

/// A record's postcard-encoded head. Its bulk, if it has any, follows as plain bytes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub action: Action,
    pub receipt: Option<Receipt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Insert(InsertHead),
    /// Makes the sketch an empty one. Followed by its spec.
    PutEmpty(Attributes),
    /// Followed by the next piece of an export or a model.
    Part {
        is_first: bool,
    },
    /// Makes the sketch the export that the parts before it spell. A merge is logged as its result, so that
    /// replay never needs another sketch as it once was.
    PutParts(Attributes),
    Update(Attributes),
    Remove,
    /// Makes the model the file that the parts before it spell.
    PutModel(ModelHead),
    /// Followed by the tenant's whole record.
    PutTenant,
}

/// Followed by the keys' 16-bit lengths, their 64-bit weights and event times if they have any, their text, and a
/// byte for each one's route if they have any. So replay needs neither the oracle nor a clock.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct InsertHead {
    pub keys: u32,
    is_weighted: bool,
    is_timed: bool,
    is_routed: bool,
    pub now: Option<Millis>,
}

impl Record {
    pub fn write(&self, bulk: &[&[u8]], out: &mut Vec<u8>) {
        postcard::to_io(self, &mut *out).expect("plain data always encodes");
        bulk.iter().for_each(|bytes| out.put_slice(bytes));
    }

    pub fn write_insert(
        batch: &Batch,
        InsertContext { routes, now }: InsertContext<'_>,
        receipt: Option<Receipt>,
        out: &mut Vec<u8>,
    ) {
        let (is_weighted, is_timed, is_routed) =
            (!batch.weights.is_empty(), !batch.times.is_empty(), !routes.is_empty());
        let action =
            Action::Insert(InsertHead { keys: batch.len() as u32, is_weighted, is_timed, is_routed, now });
        Self { action, receipt }.write(&batch_bytes(batch), out);
        out.extend(routes.iter().map(|route| route.0));
    }

    /// The record and its bulk.
    pub fn read(payload: &[u8]) -> io::Result<(Self, &[u8])> {
        postcard::take_from_bytes(payload).map_err(invalid_data)
    }
}

pub fn batch_bytes(batch: &Batch) -> [&[u8]; 4] {
    use bytemuck::cast_slice;
    [cast_slice(&batch.lengths), cast_slice(&batch.weights), cast_slice(&batch.times), &batch.text]
}

pub fn read_batch(head: InsertHead, mut bulk: &[u8]) -> io::Result<(Batch, Vec<Route>)> {
    use bytemuck::pod_collect_to_vec;
    let misfit = || invalid_data("its keys do not fit their lengths");
    let mut take = |len: usize| bulk.split_off(..len).ok_or_else(misfit);
    let each = |bytes: usize, is_there: bool| bytes * head.keys as usize * usize::from(is_there);
    let lengths: Vec<u16> = pod_collect_to_vec(take(each(2, true))?);
    let (weights, times) = (take(each(8, head.is_weighted))?, take(each(8, head.is_timed))?);
    let text = take(lengths.iter().map(|&length| usize::from(length)).sum())?.to_vec();
    let routes = take(each(1, head.is_routed))?.iter().copied().map(Route).collect();
    let batch =
        Batch { lengths, weights: pod_collect_to_vec(weights), times: pod_collect_to_vec(times), text };
    if bulk.is_empty() && head.now.is_none_or(|now| now < YEAR_10_000) {
        Ok((batch, routes))
    } else {
        Err(misfit())
    }
}
