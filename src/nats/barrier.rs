//! Finding a stream's end by adding an empty message to it. Just asking could be answered by a deposed leader.
//!
//! All who wait share one message, as long as it is sent after they came.
//!
//! While JetStream is full, a purge that matches nothing stands in for the message. It needs no room, and it too is
//! answered only by a leader that has a quorum. That leader is then asked for its last message.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{LastRawMessageErrorKind, Stream};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Nats, Position, TIMEOUT, copy_of, timed_out, with_timeout};

/// Another is sent this soon, so that calls go on as soon as there is a new leader.
const RESEND_AFTER: Duration = Duration::from_millis(150);

#[derive(Clone, Copy)]
pub struct End {
    pub position: Position,
    /// Whether a message was added there, so that nobody can have read that far before.
    pub is_new: bool,
}

pub struct Barriers {
    waiters: mpsc::UnboundedSender<oneshot::Sender<End>>,
    last_failure: Arc<Mutex<Option<io::Error>>>,
}

impl Barriers {
    /// `prefix` is what the stream's subjects begin with.
    pub fn start(nats: Nats, stream: Stream, prefix: String) -> Self {
        let ((waiters, arrivals), last_failure) = (mpsc::unbounded_channel(), Arc::default());
        tokio::spawn(serve(Target { nats, stream, prefix }, arrivals, Arc::clone(&last_failure)));
        Self { waiters, last_failure }
    }

    pub fn wait(&self) -> impl Future<Output = io::Result<End>> + use<> {
        let ((waiter, position), last_failure) = (oneshot::channel(), self.last_failure.clone());
        let _ = self.waiters.send(waiter);
        let passing = timeout_at(Instant::now() + TIMEOUT, position);
        async move {
            let failure = || last_failure.lock().as_ref().map_or_else(timed_out, copy_of);
            passing.await.ok().and_then(Result::ok).ok_or_else(failure)
        }
    }
}

struct Target {
    nats: Nats,
    stream: Stream,
    prefix: String,
}

impl Target {
    async fn find_end(&self) -> io::Result<End> {
        let Self { nats, stream, prefix } = self;
        // A leader of a NATS cluster steps down over each message that its server has no room for.
        if !nats.findings.is_full.load(Relaxed) {
            match nats.publish(format!("{prefix}.barrier"), PublishMessage::build()).await {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => {}
                published => {
                    let position = published?.ok_or_else(|| io::Error::other("a barrier was refused"))?;
                    return Ok(End { position, is_new: true });
                }
            }
        }
        nats.check_servers()?;
        with_timeout(stream.purge().filter(format!("{prefix}.nothing"))).await?;
        Ok(End { position: last_position(stream, &format!("{prefix}.>")).await?, is_new: false })
    }
}

/// The position of the last message whose subject matches, or 0. The stream's leader answers.
pub async fn last_position(stream: &Stream, pattern: &str) -> io::Result<Position> {
    let asking = async {
        match stream.get_last_raw_message_by_subject(pattern).await {
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(0),
            found => found.map(|message| message.sequence),
        }
    };
    with_timeout(asking).await
}

async fn serve(
    target: Target,
    mut arrivals: mpsc::UnboundedReceiver<oneshot::Sender<End>>,
    last_failure: Arc<Mutex<Option<io::Error>>>,
) {
    // Each waiter is kept with how many had been sent when it came.
    let mut waiting = VecDeque::<(u64, oneshot::Sender<End>)>::new();
    let (mut attempts, mut sent, mut resend_at) = (FuturesUnordered::new(), 0, None);
    loop {
        if resend_at.is_none() {
            waiting.retain(|(_, waiter)| !waiter.is_closed());
            if !waiting.is_empty() {
                (sent, resend_at) = (sent + 1, Some(Instant::now() + RESEND_AFTER));
                let finding = target.find_end();
                attempts.push(async move { (sent, finding.await) });
            }
        }
        tokio::select! {
            biased;
            waiter = arrivals.recv() => match waiter {
                Some(waiter) => waiting.push_back((sent, waiter)),
                None => return,
            },
            Some((number, outcome)) = attempts.next() => {
                *last_failure.lock() = outcome.as_ref().err().map(copy_of);
                let Ok(end) = outcome else { continue };
                while let Some((_, waiter)) = waiting.pop_front_if(|(before, _)| *before < number) {
                    let _ = waiter.send(end);
                }
                resend_at.take_if(|_| number == sent);
            }
            () = sleep_until(resend_at.unwrap_or_else(Instant::now)), if resend_at.is_some() => resend_at = None,
        }
    }
}
