//! The commands that work on a key of any type.

use std::{future, io};

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::args::Args;
use super::expiry::Clock;
use super::failure::{Failure, NOT_AN_INTEGER, Outcome, SYNTAX, if_exists};
use super::session::Session;
use super::socket::Socket;
use super::writer::Writer;
use crate::error::Reason;
use crate::resource::{Expiry, ImportMode, Name};
use crate::service::Call;
use crate::service::sketches::DeleteSketch;
use crate::service::transfer::{ExportSketch, ImportSketch, IncomingExport};
use crate::sketch::Spec;

/// This many deletes run at once, so that they share an fsync.
pub const MAX_DELETES: usize = 32;
const PIECE_BYTES: usize = 256 << 10;

pub fn type_name(spec: &Spec) -> &'static str {
    if spec.has_heap() { "TopK-TYPE" } else { "CMSk-TYPE" }
}

/// Returns how many of them there were.
pub async fn delete_all(call: &Call, names: Vec<Name>) -> Outcome<i64> {
    let mut deleting = Vec::with_capacity(names.len());
    for name in names {
        deleting.push(call.execute(DeleteSketch { name, request_id: String::new() }));
    }
    join_all(deleting).await.into_iter().map(|deleted| Ok(i64::from(if_exists(deleted)?.is_some()))).sum()
}

pub async fn delete(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let (call, mut deleted) = (session.begin().await?, 0);
    args.from(1).iter().try_for_each(|key| session.name(key).map(drop))?;
    for first in (1..args.len()).step_by(MAX_DELETES) {
        let names =
            args.from(first).iter().take(MAX_DELETES).map(|key| session.name(key)).collect::<Outcome<_>>()?;
        deleted += delete_all(&call, names).await?;
        tokio::task::consume_budget().await;
    }
    out.integer(deleted);
    Ok(())
}

pub async fn exists(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let (call, mut found) = (session.begin().await?, 0);
    for key in args.from(1).iter() {
        found += i64::from(session.find(&call, key).await?.is_some());
        tokio::task::consume_budget().await;
    }
    out.integer(found);
    Ok(())
}

pub async fn type_of(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let found = session.find(&session.begin().await?, &args[1]).await?;
    out.simple(found.map_or("none", |info| type_name(&info.spec)));
    Ok(())
}

pub async fn memory(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    match args.len() {
        _ if !args.is(1, "USAGE") => return Err(Failure::subcommand("MEMORY", &args[1])),
        2 => return Err(Failure::arity("memory|usage")),
        3 => {}
        5 if args.is(3, "SAMPLES") => _ = args.integer(4).ok_or(NOT_AN_INTEGER)?,
        _ => return Err(SYNTAX.into()),
    }
    let found = session.find(&session.begin().await?, &args[2]).await?;
    out.optional_integer(found.map(|info| info.spec.memory_bytes() as i64));
    Ok(())
}

/// The reply is the sketch's export. It is sent as it is made, since it may be larger than any buffer.
pub async fn dump(session: &Session, args: Args<'_>, socket: &mut Socket) -> Outcome {
    let call = session.begin().await?;
    let Some(mut groups) = if_exists(call.execute(ExportSketch(session.name(&args[1])?)).await)? else {
        socket.out.null();
        return Ok(());
    };
    let (mut group, mut left) = (groups.try_next().await?, None);
    while let Some(pieces) = group {
        for (data, len) in pieces.replies {
            if left.is_none() {
                socket.out.begin_bulk(len);
            }
            left = Some(left.unwrap_or(len).wrapping_sub(data.len() as u64));
            socket.out.bytes.extend_from_slice(&data);
        }
        socket.flush().await?;
        drop(pieces.room);
        group = groups.try_next().await.map_err(|refusal| io::Error::other(refusal.message))?;
    }
    socket.out.end_bulk();
    if left == Some(0) { Ok(()) } else { Err(io::Error::other("an export ended early").into()) }
}

pub async fn restore(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let (mut mode, mut clock, mut index) = (ImportMode::Create, Clock::MILLIS_LEFT, 4);
    while index < args.len() {
        if args.is(index, "REPLACE") {
            mode = ImportMode::Replace;
        } else if args.is(index, "ABSTTL") {
            clock = Clock::UNIX_MILLIS;
        } else if (args.is(index, "IDLETIME") || args.is(index, "FREQ")) && args.integer(index + 1).is_some()
        {
            // They steer Redis's eviction, and no sketch is ever evicted.
            index += 1;
        } else {
            return Err(SYNTAX.into());
        }
        index += 1;
    }
    let (call, busy) = (session.begin().await?, "BUSYKEY Target key name already exists.");
    if mode == ImportMode::Create && session.find(&call, &args[1]).await?.is_some() {
        return Err(busy.into());
    }
    let expires = match args.integer(2).ok_or(NOT_AN_INTEGER)? {
        ..0 => return Err("ERR Invalid TTL value, must be >= 0".into()),
        0 => Expiry::NEVER,
        ttl => clock.time(ttl).ok_or("ERR invalid expire time in 'restore' command")?,
    };

    // The payload is copied a piece at a time, as the import takes it.
    let (sender, pieces) = mpsc::channel(1);
    let feeding = async move {
        for piece in args[3].chunks(PIECE_BYTES) {
            if sender.send(Ok(Bytes::copy_from_slice(piece))).await.is_err() {
                break;
            }
        }
        drop(sender);
        future::pending().await
    };
    let (name, pieces) = (session.name(&args[1])?, ReceiverStream::new(pieces).boxed());
    let export = IncomingExport { name, mode, expires: Some(expires), request_id: String::new(), pieces };
    let imported = tokio::select! {
        imported = call.execute(ImportSketch(future::ready(Ok(export)).boxed())) => imported,
        never = feeding => never,
    };
    match imported {
        Err(refusal) if refusal.is(Reason::SketchExists) => Err(busy.into()),
        Err(refusal) if refusal.is(Reason::InvalidExport) => {
            Err(format!("ERR DUMP payload version or checksum are wrong: {}", refusal.message).into())
        }
        // A sketch whose time has passed is gone at once.
        imported => if_exists(imported).and_then(|_| out.ok()),
    }
}
