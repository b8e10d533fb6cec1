//! Writing and reading a log record: a [`RecordHead`], and after it the raw bytes that the head describes.

use std::io;

use super::heads::{Action, IdempotencyRecord, InsertHead, RecordHead, StoredMove};
use super::v1;
use crate::format::{self, Format, invalid_data};
use crate::sketch::{Batch, InsertContext, Route, YEAR_10_000};

/// The most that an insert's record takes beside its keys, its routes and its cursor's move.
pub const MAX_INSERT_HEAD_BYTES: usize = 128;

pub fn write(action: Action, idempotency: Option<IdempotencyRecord>, bulk: &[u8], out: &mut Vec<u8>) {
    format::write(RecordHead { action: Some(action), idempotency }, out);
    out.extend_from_slice(bulk);
}

pub fn write_insert(
    format: Format,
    batch: &Batch,
    InsertContext { routes, now }: InsertContext<'_>,
    cursor: Option<&StoredMove>,
    idempotency: Option<IdempotencyRecord>,
    out: &mut Vec<u8>,
) {
    let head = InsertHead {
        keys: batch.len() as u32,
        is_weighted: !batch.weights.is_empty(),
        is_timed: !batch.times.is_empty(),
        is_routed: !routes.is_empty(),
        now,
        cursor: cursor.cloned().map(Box::new),
    };
    format::write_as(format, RecordHead { action: Some(Action::Insert(head)), idempotency }, out);
    batch_bytes(batch).iter().for_each(|bytes| out.extend_from_slice(bytes));
    out.extend(routes.iter().map(|route| route.0));
}

/// Takes the head off a record of either format, which leaves its bulk.
pub fn read(payload: &mut &[u8]) -> io::Result<(Action, Option<IdempotencyRecord>)> {
    let is_format_1 = !format::is_format_2(payload);
    let RecordHead { action, idempotency } = format::read_either(payload)?;
    match action {
        Some(Action::PutTenant(_)) if is_format_1 => {
            let (tenant, rest) = postcard::take_from_bytes::<v1::Tenant>(payload).map_err(invalid_data)?;
            *payload = rest;
            Ok((Action::PutTenant(tenant.into()), idempotency))
        }
        Some(action) => Ok((action, idempotency)),
        None => Err(invalid_data("its action is unknown")),
    }
}

pub fn batch_bytes(batch: &Batch) -> [&[u8]; 4] {
    use bytemuck::cast_slice;
    [cast_slice(&batch.lengths), cast_slice(&batch.weights), cast_slice(&batch.times), &batch.text]
}

pub fn read_batch(head: &InsertHead, mut bulk: &[u8]) -> io::Result<(Batch, Vec<Route>)> {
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
