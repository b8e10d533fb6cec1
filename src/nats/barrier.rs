//! Finding a stream's end by adding an empty message to it. Just asking could be answered by a deposed leader.
//!
//! All who wait share one message, as long as it is sent after they came.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Nats, PATIENCE, Position, timed_out};

/// Another is sent this soon, so that calls go on as soon as there is a new leader.
const RESEND_AFTER: Duration = Duration::from_millis(150);

pub struct Barriers {
    waiters: mpsc::UnboundedSender<oneshot::Sender<Position>>,
    last_failure: Arc<Mutex<Option<String>>>,
}

impl Barriers {
    pub fn start(nats: Nats, subject: String) -> Self {
        let ((waiters, arrivals), last_failure) = (mpsc::unbounded_channel(), Arc::default());
        tokio::spawn(serve(nats, subject, arrivals, Arc::clone(&last_failure)));
        Self { waiters, last_failure }
    }

    pub fn pass(&self) -> impl Future<Output = io::Result<Position>> + use<> {
        let ((waiter, position), last_failure) = (oneshot::channel(), self.last_failure.clone());
        let _ = self.waiters.send(waiter);
        let passing = timeout_at(Instant::now() + PATIENCE, position);
        async move {
            let failure = || last_failure.lock().clone().map_or_else(timed_out, io::Error::other);
            passing.await.ok().and_then(Result::ok).ok_or_else(failure)
        }
    }
}

async fn serve(
    nats: Nats,
    subject: String,
    mut arrivals: mpsc::UnboundedReceiver<oneshot::Sender<Position>>,
    last_failure: Arc<Mutex<Option<String>>>,
) {
    // Each waiter is kept with how many had been sent when it came.
    let mut waiting = VecDeque::<(u64, oneshot::Sender<Position>)>::new();
    let (mut attempts, mut sent, mut resend_at) = (FuturesUnordered::new(), 0, None);
    loop {
        if resend_at.is_none() {
            waiting.retain(|(_, waiter)| !waiter.is_closed());
            if !waiting.is_empty() {
                (sent, resend_at) = (sent + 1, Some(Instant::now() + RESEND_AFTER));
                let publishing = nats.publish(subject.clone(), PublishMessage::build());
                attempts.push(async move { (sent, publishing.await) });
            }
        }
        tokio::select! {
            biased;
            waiter = arrivals.recv() => match waiter {
                Some(waiter) => waiting.push_back((sent, waiter)),
                None => return,
            },
            Some((number, outcome)) = attempts.next() => {
                *last_failure.lock() = outcome.as_ref().err().map(ToString::to_string);
                let Ok(Some(position)) = outcome else { continue };
                while let Some((_, waiter)) = waiting.pop_front_if(|(before, _)| *before < number) {
                    let _ = waiter.send(position);
                }
                resend_at.take_if(|_| number == sent);
            }
            () = sleep_until(resend_at.unwrap_or_else(Instant::now)), if resend_at.is_some() => resend_at = None,
        }
    }
}
