//! `oftener insert`

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::Args;
use serde_json::json;

use super::output::print_json;
use super::{Globals, daemon};
use crate::client::{self, InsertStream};
use crate::input::{Chunk, Format, Input, Origin};
use crate::progress;
use crate::progress::note;
use crate::text::grouped;

/// When the input pauses this long, what was sent is waited for, so that a refusal is seen at once.
const PAUSE: Duration = Duration::from_millis(250);

/// Count keys from files or standard input, one a line
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener insert clicks urls.txt\n  oftener insert book --words book.txt\n  \
                        oftener insert traffic flows.csv --column address --weight-column bytes\n  \
                        oftener insert paths access.log --format combined --field path"
)]
pub struct Insert {
    name: String,
    /// Plain or compressed. Without any, or with -, standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
    /// Pass over the first N keys, to go on after a failure without counting any twice
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip: u64,
}

impl Insert {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (client, began) = (globals.connect().await?, Instant::now());
        let input = Input::open(&self.files, self.format)?;
        let input = input.for_sketch(&client.describe(&self.name).await?.spec);
        let mut sender =
            Sender { stream: client.insert_stream(&self.name)?, origins: VecDeque::new(), sent: 0 };

        let (interrupted, bar) = (daemon::on_signal()?, progress::bytes(input.total_bytes()));
        let mut chunks = input.read(self.skip, bar.clone());
        let read = loop {
            let sent = tokio::select! {
                chunk = chunks.recv() => match chunk {
                    None => break Ok(()),
                    Some(Err(error)) => break Err(error),
                    Some(Ok(chunk)) => sender.send(chunk).await,
                },
                () = tokio::time::sleep(PAUSE) => sender.stream.flush().await,
                () = interrupted.cancelled() => break Err(anyhow!("interrupted")),
            };
            // The flush below returns the same error.
            if sent.is_err() {
                break Ok(());
            }
            bar.set_message(format!("{} keys", grouped(sender.sent)));
        };
        let flushed = sender.stream.flush().await;
        bar.finish_and_clear();

        let counted = sender.stream.acknowledged();
        let in_doubt =
            if flushed.as_ref().is_err_and(client::Error::is_in_doubt) { sender.sent - counted } else { 0 };
        if let Err(error) = flushed.map_err(|error| sender.locate(error)).and(read) {
            note(how_far(self.skip + counted, in_doubt));
            return Err(error);
        }
        let (late, counted) = (sender.stream.late_keys(), counted - sender.stream.late_keys());
        if late > 0 {
            note(format!(
                "{} keys were not counted: they are more than a window older than the sketch's latest",
                grouped(late)
            ));
        }
        if globals.json {
            print_json(&json!({ "name": self.name, "keys": counted, "late_keys": late }))?;
        } else {
            note(format!("counted {} keys in {:.2} s", grouped(counted), began.elapsed().as_secs_f64()));
        }
        Ok(())
    }
}

/// A stream that knows where its unacknowledged keys came from.
struct Sender {
    stream: InsertStream,
    /// Where each batch came from, with the number of keys that were sent before it.
    origins: VecDeque<(u64, Origin)>,
    sent: u64,
}

impl Sender {
    async fn send(&mut self, Chunk { batch, origin }: Chunk) -> Result<(), client::Error> {
        self.origins.retain(|&(before, _)| before >= self.stream.acknowledged());
        self.origins.push_back((self.sent, origin));
        self.sent += batch.len() as u64;
        self.stream.send(batch).await
    }

    fn locate(&self, error: client::Error) -> anyhow::Error {
        let refused = self.origins.iter().find(|&&(before, _)| before == self.stream.acknowledged());
        match refused.zip(error.entry()).and_then(|((_, origin), entry)| origin.describe(entry)) {
            Some(place) => anyhow::Error::new(error).context(place),
            None => error.into(),
        }
    }
}

fn how_far(counted: u64, in_doubt: u64) -> String {
    match (counted, in_doubt) {
        (0, 0) => "nothing was counted".into(),
        (_, 0) => format!(
            "the first {} keys are counted, and no others; go on with --skip {counted}",
            grouped(counted)
        ),
        _ => format!(
            "the first {} keys are counted, and the next {} were not acknowledged; \
             check the total weight with `oftener describe`, then go on with --skip",
            grouped(counted),
            grouped(in_doubt)
        ),
    }
}
