//! Counts files that end, through one stream for each sketch.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use futures_util::future::join_all;
use indicatif::ProgressBar;
use tokio_util::sync::CancellationToken;

use super::target::{Target, Targets};
use crate::cli::{Globals, daemon, describe};
use crate::client::{self, Client, CursorMove, InsertStream};
use crate::input::{Chunk, Chunks, Counted, Input, Origin, Reading, Start};
use crate::progress::{self, note};
use crate::sketch::Period;
use crate::text::{grouped, quote};

/// When the input pauses this long, what was sent is waited for, so that a refusal is seen at once.
const PAUSE: Duration = Duration::from_millis(250);
/// The batches that may be unacknowledged. With more, memory would grow whenever the server pauses.
const MAX_IN_FLIGHT: usize = 8;

pub async fn run(
    globals: &Globals,
    files: &[PathBuf],
    targets: &Targets,
    cursor: Option<String>,
    skip: u64,
) -> Result<()> {
    let (client, began) = (globals.connect().await?, Instant::now());
    let input = Input::open(files, targets.format.clone())?;
    let (mut senders, mut readings) = (Vec::new(), Vec::new());
    for target in targets.describe(&client).await? {
        target.check_groups()?;
        let sender = Sender::new(&client, target, cursor.clone(), skip).await?;
        let Target { format, label, .. } = sender.target.clone();
        readings.push(Reading { format, label, start: sender.start });
        senders.push(sender);
    }

    let (interrupted, bar) = (daemon::on_signal()?, progress::bytes(input.total_bytes()));
    let sending = senders.iter_mut().zip(input.read_each(readings, bar.clone()));
    let outcomes =
        join_all(sending.map(|(sender, chunks)| sender.send_all(chunks, &interrupted, &bar))).await;
    bar.finish_and_clear();

    let mut failures = Vec::new();
    for (sender, outcome) in senders.iter().zip(outcomes) {
        let Sender { target, stream, .. } = sender;
        if let Err(Failure { error, is_in_doubt }) = outcome {
            note(format!("{}{}", target.label, sender.how_far(is_in_doubt)));
            failures.push(error);
            continue;
        }
        if let Start::Cursor(Counted { keys: keys @ 1.., .. }) = sender.start {
            note(format!(
                "{}passed over {} keys that --cursor had counted before",
                target.label,
                grouped(keys)
            ));
        }
        let late = stream.late_keys();
        if late > 0 {
            const WHY: &str = "they are more than a window older than the sketch's latest";
            note(format!("{}{} keys were not counted: {WHY}", target.label, grouped(late)));
        }
        target.report(stream.acknowledged() - late, late, began.elapsed().as_secs_f64(), globals.json)?;
        describe::warn_if_crowded(&client, &target.name, Period::default(), &target.label).await;
    }
    // One sketch's failure stops the others, whose errors only say that.
    failures.into_iter().min_by_key(crate::input::is_stopped_by_another).map_or(Ok(()), Err)
}

struct Failure {
    error: anyhow::Error,
    is_in_doubt: bool,
}

/// A stream that knows where its unacknowledged keys came from.
struct Sender {
    target: Target,
    start: Start,
    /// The cursor's name, and its position once all that was sent is counted.
    cursor: Option<(String, Option<String>)>,
    stream: InsertStream,
    /// Where each batch came from, with the number of keys that were sent before it.
    origins: VecDeque<(u64, Origin)>,
    sent: u64,
}

impl Sender {
    async fn new(client: &Client, target: Target, cursor: Option<String>, skip: u64) -> Result<Self> {
        let stream = client.insert_stream(&target.name)?;
        let mut sender = Self {
            target,
            start: Start::After(skip),
            cursor: None,
            stream,
            origins: VecDeque::new(),
            sent: 0,
        };
        if let Some(name) = cursor {
            let position = client.cursors(&sender.target.name).await?.remove(&name);
            let counted =
                position.as_deref().map_or(Some(Counted::default()), Counted::parse).with_context(|| {
                    format!(
                        "the cursor {} belongs to --follow or to another program; choose another name",
                        quote(name.as_bytes())
                    )
                })?;
            (sender.start, sender.cursor) = (Start::Cursor(counted), Some((name, position)));
        }
        Ok(sender)
    }

    async fn send_all(
        &mut self,
        mut chunks: Chunks,
        interrupted: &CancellationToken,
        bar: &ProgressBar,
    ) -> Result<(), Failure> {
        let read = loop {
            let sent = tokio::select! {
                chunk = chunks.recv() => match chunk {
                    None => break Ok(()),
                    Some(Err(error)) => break Err(error),
                    Some(Ok(chunk)) => self.send(chunk).await,
                },
                () = tokio::time::sleep(PAUSE) => self.stream.flush().await,
                () = interrupted.cancelled() => break Err(anyhow!("interrupted")),
            };
            // The flush below returns the same error.
            if sent.is_err() {
                break Ok(());
            }
            bar.set_message(format!("{} keys", grouped(self.sent)));
        };
        drop(chunks);
        match self.stream.flush().await {
            Err(error) => Err(Failure { is_in_doubt: error.is_in_doubt(), error: self.locate(error) }),
            Ok(()) => read.map_err(|error| Failure { error, is_in_doubt: false }),
        }
    }

    async fn send(&mut self, Chunk { batch, origin, counted }: Chunk) -> Result<(), client::Error> {
        if let Some(second) = self.origins.len().checked_sub(MAX_IN_FLIGHT - 1) {
            self.stream.wait_for(self.origins[second].0).await?;
        }
        self.origins.retain(|&(before, _)| before >= self.stream.acknowledged());
        self.origins.push_back((self.sent, origin));
        self.sent += batch.len() as u64;
        let Some(((name, position), counted)) = self.cursor.as_mut().zip(counted) else {
            return self.stream.send(batch).await;
        };
        let expected = position.replace(counted.position());
        self.stream
            .send_with_cursor(batch, CursorMove::new(&*name, expected.as_deref(), counted.position()))
            .await
    }

    fn locate(&self, error: client::Error) -> anyhow::Error {
        let refused = self.origins.iter().find(|&&(before, _)| before == self.stream.acknowledged());
        match refused.zip(error.entry()).and_then(|((_, origin), entry)| origin.describe(entry)) {
            Some(place) => anyhow::Error::new(error).context(place),
            None if error.reason() == Some("CURSOR_MISMATCH") => {
                anyhow::Error::new(error).context("another command is using the same --cursor")
            }
            None => error.into(),
        }
    }

    fn how_far(&self, is_in_doubt: bool) -> String {
        let Start::After(skipped) = self.start else {
            return "run the command again to go on; --cursor keeps any key from counting twice".into();
        };
        let acknowledged = self.stream.acknowledged();
        // With several sketches, each must go on by itself.
        let alone = if self.target.label.is_empty() { "" } else { " for this sketch alone" };
        match (skipped + acknowledged, if is_in_doubt { self.sent - acknowledged } else { 0 }) {
            (0, 0) => "nothing was counted".into(),
            (counted, 0) => {
                format!(
                    "the first {} keys are counted, and no others; go on{alone} with --skip {counted}",
                    grouped(counted)
                )
            }
            (counted, in_doubt) => format!(
                "the first {} keys are counted, and the next {} were not acknowledged; \
                 check the total weight with `oftener describe`, then go on{alone} with --skip",
                grouped(counted),
                grouped(in_doubt)
            ),
        }
    }
}
