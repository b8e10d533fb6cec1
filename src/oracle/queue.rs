//! One call at a time for each model, carrying the keys of everyone who is waiting.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::{Error, MAX_CALL_BYTES, MAX_CALL_KEYS, Model, Need, Oracle, Owner, probe};
use crate::sketch::Batch;
use crate::telemetry::metrics;
use crate::turns::Turns;

type Outcome = Result<Vec<f32>, Error>;

/// It needs no limit of its own: a request has one entry at most, and requests are limited.
#[derive(Default)]
pub struct Queue(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: VecDeque<(Batch, oneshot::Sender<Outcome>, Span)>,
    is_running: bool,
    last_failure: Option<Error>,
}

impl Oracle {
    pub(super) async fn enqueue(
        self: &Arc<Self>,
        model: &Arc<Model>,
        keys: Batch,
        need: Need,
        owner: Owner<'_>,
    ) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        {
            let mut state = model.queue.0.lock();
            let timed_out =
                state.last_failure.clone().filter(|failure| matches!(failure, Error::TimedOut(_)));
            let is_starting = !std::mem::replace(&mut state.is_running, true);
            if is_starting {
                // Even with nobody waiting, its first call finds out whether the back end has come back.
                tokio::spawn(self.clone().work_off(model.clone(), owner.tenant.into(), owner.turns.cloned()));
            }
            match timed_out {
                Some(failure) if need == Need::Available => return Err(failure),
                _ => state.waiting.push_back((keys, reply, Span::current())),
            }
        }
        outcome.await.unwrap_or(Err(Error::Unavailable("the server is shutting down".into())))
    }

    async fn work_off(self: Arc<Self>, model: Arc<Model>, tenant: String, turns: Option<Turns>) {
        loop {
            let _turn = OptionFuture::from(turns.as_ref().map(Turns::take)).await;
            // Every call begins with a key whose score is known, to catch a back end that computes something else.
            let canary = rand::random_range(0..probe::CANARIES);
            let mut keys = probe::keys([canary]);
            let ((replies, span), began) = (model.queue.0.lock().take_call(&mut keys), Instant::now());
            let outcome =
                self.call(&model, keys, &tenant).instrument(span).await.and_then(
                    |scores| match probe::agree(model.canaries[canary], scores[0]) {
                        true => Ok(scores),
                        false => Err(Error::Unavailable(
                            "its scores differ from those that the model gave when pushed".into(),
                        )),
                    },
                );

            let fault = |error: &Error| if matches!(error, Error::Model(_)) { "model" } else { "oracle" };
            metrics().called_model(began.elapsed(), outcome.as_ref().err().map(fault));
            let mut state = model.queue.0.lock();
            match (&outcome, state.last_failure.is_some()) {
                (Err(error), false) => tracing::warn!(%error, "scoring fails"),
                (Ok(_), true) => tracing::info!("scoring works again"),
                _ => {}
            }
            state.last_failure = outcome.as_ref().err().cloned();
            let mut start = 1;
            for (len, reply) in replies {
                let _ = reply.send(
                    outcome.as_ref().map(|scores| scores[start..start + len].to_vec()).map_err(Error::clone),
                );
                start += len;
            }
            if let Err(error @ Error::TimedOut(_)) = outcome {
                // The queued calls have waited through this timeout too, so they fail now rather than after one timeout each.
                state.waiting.drain(..).for_each(|(_, reply, _)| drop(reply.send(Err(error.clone()))));
            }
            state.is_running = !state.waiting.is_empty();
            if !state.is_running {
                return;
            }
        }
    }
}

impl State {
    /// Appends the keys of as many callers as fit, and returns how many keys each has. The call's span belongs to
    /// the first caller's trace, and links to the others.
    fn take_call(&mut self, keys: &mut Batch) -> (Vec<(usize, oneshot::Sender<Outcome>)>, Span) {
        let (mut replies, mut span) = (Vec::new(), Span::none());
        while let Some((more, reply, caller)) = self.waiting.pop_front_if(|(more, ..)| {
            let fits = keys.len() + more.len() <= MAX_CALL_KEYS
                && keys.text.len() + more.text.len() <= MAX_CALL_BYTES;
            fits || replies.is_empty()
        }) {
            if !reply.is_closed() {
                keys.text.extend(&more.text);
                keys.lengths.extend(&more.lengths);
                if replies.is_empty() {
                    span = tracing::info_span!(parent: &caller, "score", otel.kind = "client");
                } else {
                    span.follows_from(&caller);
                }
                replies.push((more.len(), reply));
            }
        }
        (replies, span)
    }
}
