//! Exports, imports and backups, which travel in pieces at the caller's pace.

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::call::{Context, Request, Route};
use super::outbox::{self, Replies};
use super::streams::{self, Incoming, Opening};
use crate::blocking::off_thread;
use crate::budget::Permit;
use crate::cluster::placement::{self, Intent};
use crate::cluster::{Peer, Peers};
use crate::engine::import::Import;
use crate::engine::{merge, reads};
use crate::error::{Error, Refusal};
use crate::resource::{ImportMode, Name, SketchInfo};
use crate::state::{RequestId, backup};
use crate::tenancy::Shares;

/// Small chunks are gathered into a piece until it is this long.
const PIECE_BYTES: usize = 256 << 10;

/// Some bytes, and the length of the whole as far as it is known yet.
pub type Piece = (Bytes, u64);

pub struct ExportSketch(pub Name);

impl Request for ExportSketch {
    type Reply = Replies<Piece>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        match context.route(&self.0, Intent::Use).await? {
            Route::Here(sketch) => {
                let held = [sketch.account.open_stream()?, begin_download(&sketch.account.shares)?];
                let capture = reads::export(context.engine(), &sketch).await?;
                Ok(send(context, held, pieces_of(capture.bytes, capture)))
            }
            Route::There(peer) => Ok(send(context, [], peer.export(&self.0).await?)),
        }
    }
}

/// Everything that the server or the cluster holds.
pub struct Backup;

impl Request for Backup {
    type Reply = Replies<Piece>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let admin = context.authorize_server_admin().await?;
        let download = begin_download(context.shares())?;
        // A server of another shard asks only for this shard's section, and puts its own last.
        let is_whole = !context.origin().is_peer;
        let start = if is_whole { backup::start(context.engine().log.format()) } else { Bytes::new() };
        let (own_len, own) = reads::backup_section(context.engine(), &admin, is_whole).await;

        let mut sections: Vec<Incoming<Piece>> =
            vec![pieces_of(start.len() as u64, [start].into_iter()).boxed()];
        sections.extend(context.peers().iter().flat_map(other_sections));
        sections.push(pieces_of(own_len, own).boxed());
        Ok(send(context, [download], concatenate(sections, own_len)))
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

fn send<const N: usize>(
    context: Context,
    held: [Permit; N],
    pieces: impl Stream<Item = Result<Piece, Refusal>> + Send + 'static,
) -> Replies<Piece> {
    outbox::spawn(context, |_, outbox| async move {
        let _held = held;
        outbox.send_each(pieces).await
    })
}

/// Reading a chunk takes a sketch's lock, so it is done off the network's thread.
fn pieces_of(
    len: u64,
    chunks: impl Iterator<Item = Bytes> + Send + 'static,
) -> impl Stream<Item = Result<Piece, Refusal>> {
    stream::unfold(chunks, move |mut chunks| {
        off_thread(move || {
            let mut data = BytesMut::new();
            while data.len() < PIECE_BYTES
                && let Some(chunk) = chunks.next()
            {
                data.extend_from_slice(&chunk);
            }
            (!data.is_empty()).then(|| (Ok((data.freeze(), len)), chunks))
        })
    })
}

pub struct ImportSketch(pub Opening<IncomingExport>);

pub struct IncomingExport {
    pub name: Name,
    pub mode: ImportMode,
    pub request_id: String,
    pub pieces: Incoming<Bytes>,
}

impl Request for ImportSketch {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let stream = context.open_stream()?;
        let IncomingExport { name, mode, request_id, mut pieces } =
            streams::unless_stalled(&context, self.0).await?;
        let target = match context.route(&name, Intent::Create(None)).await? {
            Route::Here(target) => target,
            Route::There(peer) => {
                let (pieces, failure) = streams::until_error(with_last_held_back(context, pieces));
                let imported = peer.import(&name, mode, request_id, pieces).await;
                return imported.map_err(|refusal| failure.get().cloned().unwrap_or(refusal));
            }
        };
        let _stream = stream.bind(&target.account)?;
        let mut import = Import::new(&target.account);
        while let Some(piece) = streams::unless_stalled(&context, streams::next(&mut pieces)).await? {
            import.push(&piece)?;
        }
        Ok(merge::import(context.engine(), &target, import, mode, RequestId::alone(&request_id)?).await?)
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
