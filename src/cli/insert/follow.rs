//! Follows a log. Each block of lines is one insert into each sketch, which also moves that sketch's cursor.
//!
//! So the cursors always say what has been counted, and the follower needs no state of its own. Whenever a cursor is
//! not where it was left, as when a second follower has moved it, reading starts again from what the cursors say.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::outage::wait_out;
use super::target::{Target, Targets};
use crate::cli::{Globals, daemon, describe};
use crate::client::{Client, Code, CursorMove};
use crate::input::Chunk;
use crate::input::follow::{Block, Parser, Position, Tail, check_followable};
use crate::progress::note;
use crate::sketch::Period;
use crate::text::quote;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// After a signal, reading goes on to the end of the log for up to `LAST_READS`, and sending for up to `LAST_SENDS`.
const LAST_READS: Duration = Duration::from_secs(1);
const LAST_SENDS: Duration = Duration::from_secs(5);
/// Crowding is looked for after a minute, and then ever more rarely, so that its warning does not flood.
const FIRST_CROWDING_CHECK: Duration = Duration::from_secs(60);
const MAX_CROWDING_INTERVAL: Duration = Duration::from_secs(24 * 3600);

pub async fn run(
    globals: &Globals,
    path: &Path,
    targets: &Targets,
    cursor: Option<String>,
    is_from_end: bool,
) -> Result<()> {
    check_followable(path, &targets.format)?;
    let (stopping, began, dialer) = (daemon::on_signal()?, Instant::now(), globals.dialer()?);
    let connecting = async {
        let client = wait_out(|| dialer.connect()).await?.with_patience(Duration::ZERO);
        anyhow::Ok((wait_out(|| targets.describe(&client)).await?, client))
    };
    let Some((described, client)) = stopping.run_until_cancelled(connecting).await.transpose()? else {
        return Ok(());
    };
    described.iter().try_for_each(Target::check_groups)?;
    if !path.exists() {
        note(format!("{} does not exist yet; waiting for it", path.display()));
    }
    let feeds = described.into_iter().map(Feed::new).collect();
    let mut follower =
        Follower { client, path, targets, cursor, is_from_end, feeds, tails: Vec::new(), read_error: None };
    let deadline = async {
        stopping.cancelled().await;
        tokio::time::sleep(LAST_SENDS).await;
        note("the server has not taken the last lines; the next run reads them again");
    };
    let outcome = tokio::select! {
        outcome = follower.follow(&stopping) => outcome,
        () = deadline => Ok(()),
    };
    for Feed { target, parser, keys, late_keys, .. } in &mut follower.feeds {
        parser.sum_up();
        target.report(*keys, *late_keys, began.elapsed().as_secs_f64(), globals.json)?;
    }
    outcome
}

struct Follower<'a> {
    client: Client,
    path: &'a Path,
    targets: &'a Targets,
    /// The cursors' name, if the user gave one.
    cursor: Option<String>,
    is_from_end: bool,
    feeds: Vec<Feed>,
    /// Usually one serves all feeds. After a crash some may be behind, and have their own until they catch up.
    tails: Vec<Tail>,
    /// The error that was last noted, while reading goes on failing.
    read_error: Option<String>,
}

impl Follower<'_> {
    async fn follow(&mut self, stopping: &CancellationToken) -> Result<()> {
        let (mut is_in_step, mut has_noted_rival, mut stopped) = (false, false, None);
        let began = Instant::now();
        let mut next_crowding_check = began + FIRST_CROWDING_CHECK;
        loop {
            if !is_in_step {
                self.start_from_cursors().await?;
            }
            if stopping.is_cancelled() {
                stopped.get_or_insert_with(Instant::now);
            }
            // A new cursor is first stored where reading begins, so that a restart finds what is rotated meanwhile.
            let blocks = match self.feeds.iter().any(|feed| feed.stored.is_none()) {
                true => self.tails.iter().map(|_| Some(Block::default())).collect(),
                false => block_in_place(|| self.read()),
            };
            let positions = Vec::from_iter(self.tails.iter().map(Tail::position));
            let sending = self.feeds.iter_mut().map(|feed| {
                let (block, position) = (blocks[feed.tail].as_ref(), &positions[feed.tail]);
                feed.send(&self.client, block, position)
            });
            is_in_step = join_all(sending)
                .await
                .into_iter()
                .try_fold(true, |all, sent| sent.map(|sent| all && sent))?;
            let is_idle = blocks.iter().all(Option::is_none);
            if stopped.is_some_and(|stopped| is_idle || stopped.elapsed() > LAST_READS) {
                return Ok(());
            }
            if !is_in_step && !std::mem::replace(&mut has_noted_rival, true) {
                note(
                    "note: the cursor has moved, as it does if the file has a second follower; going on from there",
                );
            }
            self.share_tails(&positions);
            if !is_idle && Instant::now() >= next_crowding_check {
                next_crowding_check = Instant::now() + began.elapsed().min(MAX_CROWDING_INTERVAL);
                for index in 0..self.feeds.len() {
                    let Target { name, label, .. } = &self.feeds[index].target;
                    describe::warn_if_crowded(&self.client, name, Period::default(), label).await;
                }
            }
            // Pausing after a lost race leaves the work to the other follower.
            if is_idle || !is_in_step {
                stopping.run_until_cancelled(tokio::time::sleep(POLL_INTERVAL)).await;
            }
        }
    }

    async fn start_from_cursors(&mut self) -> Result<()> {
        let (path, format) = (self.path, &self.targets.format);
        let cannot_read = || format!("cannot read {}", path.display());
        let former = Vec::from_iter(self.tails.drain(..).map(|tail| tail.position()));
        // All sketches that have no cursor begin at the same place.
        let mut beginning: Option<Position> = None;
        for feed in &mut self.feeds {
            let mut cursors = wait_out(|| self.client.cursors(&feed.target.name)).await?;
            feed.cursor =
                self.cursor.clone().map_or_else(|| block_in_place(|| default_cursor(path, &cursors)), Ok)?;
            feed.stored = cursors.remove(&feed.cursor);
            let name = quote(feed.cursor.as_bytes());
            let position = match (&feed.stored, &beginning) {
                (Some(stored), _) => Position::parse(stored).with_context(|| {
                    format!("the cursor {name} was not made by --follow; give another --cursor")
                })?,
                (None, Some(beginning)) => beginning.clone(),
                (None, None) => {
                    let tail = block_in_place(|| Tail::begin(path, format, self.is_from_end))
                        .with_context(cannot_read)?;
                    beginning.insert(tail.position()).clone()
                }
            };
            // Two followers of different files would each start afresh whenever the other moved the cursor.
            ensure!(
                former.is_empty()
                    || position.is_at_start()
                    || former.iter().any(|former| former.shares_a_file_with(&position))
                    || block_in_place(|| Tail::recognises(path, &position, false)).unwrap_or(true),
                "the cursor {name} has been moved into a file that is not here; give each log its own --cursor"
            );
            feed.tail = self.tails.iter().position(|tail| tail.position() == position).unwrap_or_else(|| {
                self.tails.push(Tail::resume(path, format, position));
                self.tails.len() - 1
            });
        }
        Ok(())
    }

    /// The next block of each tail.
    fn read(&mut self) -> Vec<Option<Block>> {
        let mut read_error = None;
        let read = |tail: &mut Tail| {
            tail.next().map_err(|error| read_error = Some(error.to_string())).ok().flatten()
        };
        let blocks = self.tails.iter_mut().map(read).collect();
        if let Some(error) = read_error.as_ref().filter(|_| read_error != self.read_error) {
            note(format!("waiting until {} can be read: {error}", self.path.display()));
        }
        self.read_error = read_error;
        blocks
    }

    /// Drops a tail that has caught up with another, so that the log is read only once again.
    fn share_tails(&mut self, positions: &[Position]) {
        let indexes = 0..positions.len();
        let mut pairs = indexes.clone().flat_map(|kept| indexes.clone().map(move |dropped| (kept, dropped)));
        let Some((kept, dropped)) =
            pairs.find(|&(kept, dropped)| kept != dropped && positions[kept].stands_for(&positions[dropped]))
        else {
            return;
        };
        self.tails.remove(dropped);
        for Feed { tail, .. } in &mut self.feeds {
            *tail = if *tail == dropped { kept } else { *tail };
            *tail -= usize::from(*tail > dropped);
        }
    }
}

/// This host's name and the file's path. If there is no such cursor but another stands in this very file, it is that
/// one: a container's name changes with each start, and a file may have several paths.
fn default_cursor(path: &Path, cursors: &BTreeMap<String, String>) -> Result<String> {
    let host = sysinfo::System::host_name().unwrap_or_default();
    let usual = format!("{host}:{}", std::path::absolute(path)?.display());
    let is_in_this_file = |position: &str| {
        Position::parse(position)
            .is_some_and(|position| Tail::recognises(path, &position, true).unwrap_or(false))
    };
    if cursors.contains_key(&usual) {
        return Ok(usual);
    }
    Ok(cursors.iter().find(|(_, position)| is_in_this_file(position)).map_or(usual, |(name, _)| name.clone()))
}

/// One sketch that the log is counted in.
struct Feed {
    target: Target,
    parser: Parser,
    /// The index of the tail that its lines come from.
    tail: usize,
    /// The cursor's name, and its position on the server.
    cursor: String,
    stored: Option<String>,
    keys: u64,
    late_keys: u64,
}

impl Feed {
    fn new(target: Target) -> Self {
        let parser = Parser::new(target.format.clone(), target.label.clone());
        Self { target, parser, tail: 0, cursor: String::new(), stored: None, keys: 0, late_keys: 0 }
    }

    /// Counts the block, after which the log stands at `position`. Returns false if the cursor had been moved.
    async fn send(&mut self, client: &Client, block: Option<&Block>, position: &Position) -> Result<bool> {
        let chunk =
            block.map(|block| block_in_place(|| self.parser.parse(block))).transpose()?.unwrap_or_default();
        self.parser.report();
        // The cursor stays at the start until a key is found, so that a run with a misspelt field loses nothing.
        let has_begun =
            self.stored.as_deref().and_then(Position::parse).is_some_and(|stored| !stored.is_at_start());
        let has_lines = block.is_some_and(|block| !block.is_empty());
        if self.stored.is_none() || !chunk.batch.is_empty() || (has_begun && has_lines) {
            return self.insert(client, chunk, position.to_string()).await;
        }
        Ok(true)
    }

    async fn insert(&mut self, client: &Client, mut chunk: Chunk, position: String) -> Result<bool> {
        let (name, cursor) =
            (&self.target.name, CursorMove::new(&self.cursor, self.stored.as_deref(), &position));
        let late_keys = loop {
            // A repeat is safe however late it comes, since the cursor can make this move only once.
            let error = match wait_out(|| client.insert_with_cursor(name, &chunk.batch, cursor.clone())).await
            {
                Ok(inserted) => break inserted.late_keys,
                Err(error) => error,
            };
            match error.entry() {
                _ if error.reason() == Some("CURSOR_MISMATCH") => {
                    // If it is where this insert would have put it, only the acknowledgement was lost.
                    if wait_out(|| client.cursors(name)).await?.get(&self.cursor) == Some(&position) {
                        break 0;
                    }
                    return Ok(false);
                }
                Some(entry) if error.code() == Code::OutOfRange && entry < chunk.batch.len() => {
                    self.parser.pass_over(&mut chunk, entry, "its weight would overflow the sketch".into());
                }
                entry => match entry.and_then(|entry| chunk.origin.describe(entry)) {
                    Some(place) => return Err(error).context(place),
                    None => bail!(error),
                },
            }
        };
        self.parser.count_late_keys(late_keys);
        self.late_keys += late_keys;
        self.keys += chunk.batch.len() as u64 - late_keys;
        self.stored = Some(position);
        Ok(true)
    }
}
