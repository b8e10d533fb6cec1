//! Exports, imports, backups and pulled models, which travel in pieces at the caller's pace.

use std::future;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

pub use super::download::Piece;

use super::call::{Context, Incoming, Request, Route};
use super::download::{Download, PIECE_BYTES};
use super::outbox::{self, Replies};
use super::streams::{self, Opening};
use crate::budget::Permit;
use crate::cluster::placement::{self, Intent};
use crate::cluster::{Peer, Peers};
use crate::engine::import::Import;
use crate::engine::{merge, models, reads};
use crate::error::{Error, Refusal};
use crate::resource::{ImportMode, Name, SketchInfo};
use crate::sketch::Millis;
use crate::state::{RequestId, backup};
use crate::tenancy::Shares;

pub struct ExportSketch(pub Name);

impl Request for ExportSketch {
    type Reply = Replies<Piece>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        match context.route(&self.0, Intent::Use).await? {
            Route::Here(sketch) => {
                let account = sketch.account.clone();
                let held = [account.open_stream()?, begin_download(&account.shares)?];
                let kept = account.shares.old_counters.part(u64::MAX);
                let capture = reads::export(context.engine(), &sketch, kept.clone()).await?;
                let download = Download::new(capture.bytes, capture, kept, &account.shares.workers);
                Ok(send(context.clone(), download.pieces(), async move {
                    let _held = held;
                    match download.spool_when_needed(&context, Some(&account.brake)).await {
                        Ok(()) => future::pending().await,
                        Err(_) => download.overflow().await,
                    }
                }))
            }
            Route::There(peer) => Ok(send(context, peer.export(&self.0).await?, future::pending())),
        }
    }
}

/// Every server of a cluster has all models.
pub struct PullModel(pub Name);

impl Request for PullModel {
    type Reply = Replies<Piece>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let target = context.authorize(&self.0).await?;
        let (stream, stored) = (target.account.open_stream()?, models::stored(context.engine(), &target)?);
        let len = stored.model.file.len();
        let pieces = stream::iter((0..len).step_by(PIECE_BYTES))
            .map(move |start| Ok((stored.model.file.slice(start..len.min(start + PIECE_BYTES)), len as u64)));
        Ok(send(context, pieces, async move {
            let _held = stream;
            future::pending().await
        }))
    }
}

/// Everything that the server or the cluster holds.
pub struct Backup;

impl Request for Backup {
    type Reply = Replies<Piece>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let admin = context.authorize_server_admin().await?;
        let held = begin_download(context.shares())?;
        // A server of another shard asks only for this shard's section, and puts its own last.
        let is_whole = !context.origin().is_peer;
        let start = if is_whole { backup::start(context.engine().log.format()) } else { Bytes::new() };
        let kept = context.shares().old_counters.part(u64::MAX);
        let (own_len, chunks) = reads::backup_section(context.engine(), &admin, is_whole, kept.clone()).await;
        let own = Download::new(own_len, chunks, kept, &context.shares().workers);

        let start = (!start.is_empty()).then(|| Ok((start.clone(), start.len() as u64)));
        let mut sections: Vec<Incoming<Piece>> = vec![stream::iter(start).boxed()];
        sections.extend(context.peers().iter().flat_map(other_sections));
        sections.push(own.pieces().boxed());
        Ok(send(context.clone(), concatenate(sections, own_len), async move {
            let _held = held;
            // A backup matters most when the disk is in trouble, so it then goes on from memory.
            let _ = own.spool_when_needed(&context, None).await;
            future::pending().await
        }))
    }
}

/// Each is asked for only when its turn comes, so that no shard keeps old counters for longer than it must.
fn other_sections(peers: &Peers) -> Vec<Incoming<Piece>> {
    let section = |peer: Peer| stream::once(async move { peer.backup_section().await }).try_flatten().boxed();
    placement::other_shards(&peers.cluster).into_iter().map(|shard| section(peers.on(shard))).collect()
}

/// The length of the whole grows as each section begins, but includes that of the last section from the start.
fn concatenate(sections: Vec<Incoming<Piece>>, last_len: u64) -> impl Stream<Item = Result<Piece, Refusal>> {
    let last = sections.len() - 1;
    let pieces = stream::iter(sections).enumerate().flat_map(move |(section, pieces)| {
        pieces.enumerate().map(move |(index, piece)| {
            piece.map(|(data, len)| (data, if index == 0 && section < last { len } else { 0 }))
        })
    });
    let mut total = last_len;
    pieces.map_ok(move |(data, more)| {
        total += more;
        (data, total)
    })
}

/// Downloads are limited in number, because each makes its sketches keep their old counters.
fn begin_download(shares: &Shares) -> Result<Permit, Error> {
    shares.downloads.acquire(1).ok_or(Error::Overloaded("exports and backups"))
}

/// Sends the pieces, unless `guard` ends first.
fn send(
    context: Context,
    pieces: impl Stream<Item = Result<Piece, Refusal>> + Send + 'static,
    guard: impl Future<Output = Error> + Send + 'static,
) -> Replies<Piece> {
    outbox::spawn(context, |_, outbox| async move {
        tokio::select! {
            sent = outbox.send_each(2 * PIECE_BYTES as u64, pieces) => sent,
            error = guard => Err(error.into()),
        }
    })
}

pub struct ImportSketch(pub Opening<IncomingExport>);

pub struct IncomingExport {
    pub name: Name,
    pub mode: ImportMode,
    /// When the sketch is to expire, as in [`crate::resource::Expiry`]. Without it, one that is replaced keeps its time.
    pub expires: Option<Millis>,
    pub request_id: String,
    pub pieces: Incoming<Bytes>,
}

impl Request for ImportSketch {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let stream = context.open_stream()?;
        let IncomingExport { name, mode, expires, request_id, mut pieces } =
            streams::unless_stalled(&context, self.0).await?;
        let target = match context.route(&name, Intent::Create(None)).await? {
            Route::Here(target) => target,
            Route::There(peer) => {
                let (pieces, failure) = streams::until_error(with_last_held_back(context, pieces));
                let imported = peer.import(&name, mode, expires, request_id, pieces).await;
                return imported.map_err(|refusal| failure.get().cloned().unwrap_or(refusal));
            }
        };
        let _stream = stream.bind(&target.account)?;
        let mut import = Import::new(&target.account);
        while let Some(piece) = streams::unless_stalled(&context, streams::next(&mut pieces)).await? {
            import.push(&piece)?;
        }
        Ok(merge::import(context.engine(), &target, import, mode, expires, RequestId::alone(&request_id)?)
            .await?)
    }
}

/// Gives the last byte only once the caller has ended its upload cleanly. After a failure the other shard then finds
/// the export cut short, and refuses it too.
fn with_last_held_back(context: Context, pieces: Incoming<Bytes>) -> Incoming<Bytes> {
    let groups = stream::try_unfold(Some((context, pieces, Bytes::new())), |state| async move {
        let Some((context, mut pieces, held)) = state else { return Ok::<_, Refusal>(None) };
        Ok(Some(match streams::unless_stalled(&context, streams::next(&mut pieces)).await? {
            None => (vec![held], None),
            Some(piece) if piece.is_empty() => (vec![piece], Some((context, pieces, held))),
            Some(mut piece) => {
                let last = piece.split_off(piece.len() - 1);
                (vec![held, piece], Some((context, pieces, last)))
            }
        }))
    });
    groups.map_ok(|group| stream::iter(group).map(Ok)).try_flatten().boxed()
}
