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
        groups: batch.group_count() as u32,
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

pub fn batch_bytes(batch: &Batch) -> [&[u8]; 6] {
    use bytemuck::cast_slice;
    let [group_lengths, groups] =
        batch.groups.as_ref().map_or([&[][..]; 2], |groups| [cast_slice(&groups.lengths), &groups.text]);
    [
        cast_slice(&batch.lengths),
        cast_slice(&batch.weights),
        cast_slice(&batch.times),
        &batch.text,
        group_lengths,
        groups,
    ]
}

pub fn read_batch(head: &InsertHead, mut bulk: &[u8]) -> io::Result<(Batch, Vec<Route>)> {
    use bytemuck::pod_collect_to_vec;
    let misfit = || invalid_data("its keys do not fit their lengths");
    let mut take = |len: usize| bulk.split_off(..len).ok_or_else(misfit);
    let each = |bytes: usize, is_there: bool| bytes * head.keys as usize * usize::from(is_there);
    let lengths: Vec<u16> = pod_collect_to_vec(take(each(2, true))?);
    let (weights, times) = (take(each(8, head.is_weighted))?, take(each(8, head.is_timed))?);
    let text_len = |lengths: &[u16]| lengths.iter().map(|&length| usize::from(length)).sum();
    let text = take(text_len(&lengths))?.to_vec();
    let group_lengths: Vec<u16> = pod_collect_to_vec(take(2 * head.groups as usize)?);
    let groups =
        Batch { text: take(text_len(&group_lengths))?.to_vec(), lengths: group_lengths, ..Batch::new() };
    let routes = take(each(1, head.is_routed))?.iter().copied().map(Route).collect();
    let groups_fit = groups.iter().all(|(name, _)| name.len() <= Batch::MAX_GROUP_BYTES);
    let groups = (!groups.is_empty()).then(|| Box::new(groups));
    let batch = Batch {
        lengths,
        weights: pod_collect_to_vec(weights),
        times: pod_collect_to_vec(times),
        text,
        groups,
    };
    if bulk.is_empty() && groups_fit && head.now.is_none_or(|now| now < YEAR_10_000) {
        Ok((batch, routes))
    } else {
        Err(misfit())
    }
}
