//! Offers requests to a server, as fast as it answers or at a fixed rate. The comparison with Redis shares this.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// One client, whose replies come in the order of its requests.
pub trait Pipe: Send + 'static {
    /// Sends the request of this number without waiting for its reply.
    fn send(&mut self, request: usize) -> impl Future<Output = Result<()>> + Send;

    /// Waits for the next reply. It may be dropped and called again.
    fn receive(&mut self) -> impl Future<Output = Result<()>> + Send;
}

#[derive(Clone, Copy)]
pub struct Load {
    pub duration: Duration,
    /// The most requests that each client leaves unanswered.
    pub in_flight: usize,
    /// Requests a second, over all clients. Without it, each reply is followed by a request.
    pub rate: Option<f64>,
}

pub struct Outcome {
    pub answered: u64,
    /// Requests that fell due and were never sent, as the server was too far behind.
    pub unsent: u64,
    pub elapsed: Duration,
    /// In microseconds from when each request was due, so that a stall counts against all that it holds up.
    latencies: Histogram<u64>,
}

impl Outcome {
    fn new() -> Self {
        let latencies = Histogram::new(3).expect("three digits are allowed");
        Self { answered: 0, unsent: 0, elapsed: Duration::ZERO, latencies }
    }

    pub fn latency(&self, percentile: f64) -> Duration {
        Duration::from_micros(self.latencies.value_at_percentile(percentile))
    }

    fn note_wait_since(&mut self, due: Instant) -> Result<()> {
        Ok(self.latencies.record(due.elapsed().as_micros() as u64)?)
    }
}

/// How long requests that are overdue at the end may still be sent.
const GRACE: Duration = Duration::from_secs(1);

pub async fn drive<P: Pipe>(pipes: Vec<P>, load: Load) -> Result<Outcome> {
    let (began, len) = (Instant::now(), pipes.len());
    let (mut clients, mut schedules) = (JoinSet::new(), Vec::new());
    for (first, pipe) in pipes.into_iter().enumerate() {
        let (schedule, due_times) = mpsc::unbounded_channel();
        schedules.push(schedule);
        let (requests, end) = ((first..).step_by(len), began + load.duration);
        match load.rate {
            Some(_) => clients.spawn(keep_pace(pipe, requests, load.in_flight, due_times, end + GRACE)),
            None => clients.spawn(keep_busy(pipe, requests, load.in_flight, end)),
        };
    }
    if let Some(rate) = load.rate {
        // The runtime's timers tick once a millisecond, which is longer than many replies take.
        std::thread::spawn(move || announce(&schedules, rate, began, load.duration));
    }
    let mut all = Outcome::new();
    while let Some(outcome) = clients.join_next().await {
        let Outcome { answered, unsent, latencies, .. } = outcome??;
        (all.answered, all.unsent) = (all.answered + answered, all.unsent + unsent);
        all.latencies.add(latencies)?;
    }
    Ok(Outcome { elapsed: began.elapsed(), ..all })
}

/// Tells the clients in turn when a request is due, whatever the server does.
fn announce(schedules: &[mpsc::UnboundedSender<Instant>], rate: f64, began: Instant, duration: Duration) {
    let requests = (rate * duration.as_secs_f64()).ceil() as u64;
    for (request, schedule) in (0..requests).zip(schedules.iter().cycle()) {
        let due = began + Duration::from_secs_f64(request as f64 / rate);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if schedule.send(due).is_err() {
            return;
        }
    }
}

async fn keep_busy(
    mut pipe: impl Pipe,
    mut requests: impl Iterator<Item = usize>,
    in_flight: usize,
    end: Instant,
) -> Result<Outcome> {
    let (mut outcome, mut unanswered) = (Outcome::new(), VecDeque::new());
    loop {
        let now = Instant::now();
        while unanswered.len() < in_flight && (now < end || outcome.answered == 0) {
            unanswered.push_back(now);
            pipe.send(requests.next().unwrap_or(0)).await?;
        }
        let Some(sent) = unanswered.pop_front() else { return Ok(outcome) };
        pipe.receive().await?;
        outcome.answered += 1;
        outcome.note_wait_since(sent)?;
    }
}

async fn keep_pace(
    mut pipe: impl Pipe,
    mut requests: impl Iterator<Item = usize>,
    in_flight: usize,
    mut due_times: mpsc::UnboundedReceiver<Instant>,
    give_up: Instant,
) -> Result<Outcome> {
    let (mut outcome, mut unanswered) = (Outcome::new(), VecDeque::new());
    loop {
        tokio::select! {
            biased;
            Some(due) = due_times.recv(), if unanswered.len() < in_flight => {
                if Instant::now() < give_up {
                    unanswered.push_back(due);
                    pipe.send(requests.next().unwrap_or(0)).await?;
                } else {
                    outcome.unsent += 1;
                    outcome.note_wait_since(due)?;
                }
            }
            received = pipe.receive(), if !unanswered.is_empty() => {
                received?;
                outcome.answered += 1;
                unanswered.pop_front().map_or(Ok(()), |due| outcome.note_wait_since(due))?;
            }
            else => return Ok(outcome),
        }
    }
}
