//! `oftener demo`

mod live;

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::Args;
use tokio::net::TcpListener;

use super::output::{print_json, print_table};
use super::{Globals, daemon, generated, serve};
use crate::client::Client;
use crate::input::{Format, Input};
use crate::json::Row;
use crate::options::values;
use crate::progress;
use crate::progress::note;
use crate::server;
use crate::sketch::{Batch, CONFIDENCE, Settings, Top};
use crate::text::{escape, grouped};

const NAME: &str = "demo";
const SHOWN: u32 = 15;
const BAR_WIDTH: i128 = 24;
const KEY_WIDTH: usize = 40;
const BATCH_KEYS: usize = 5_000;

/// Count a stream on a throwaway server, and show the top keys beside their exact counts
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener demo\n  oftener demo book.txt --words\n  oftener demo --live")]
pub struct Demo {
    /// Keys, one a line. Without it, a generated stream
    file: Option<PathBuf>,
    /// The size of the sketch
    #[arg(long, value_name = "SIZE", default_value = "256KiB", value_parser = values::size)]
    memory: u64,
    /// Then keep the server running with a live stream of made-up traffic, and print its console's address
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    format: Format,
}

type Exact = HashMap<Vec<u8>, i64>;

impl Demo {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (data_dir, listener) =
            (tempfile::TempDir::with_prefix("oftener-demo-")?, TcpListener::bind("127.0.0.1:0").await?);
        let (address, shutdown) = (listener.local_addr()?.to_string(), daemon::on_signal()?);
        let is_live = self.live;
        let config = server::Config { has_console: is_live, ..serve::default_config(data_dir.path().into()) };
        let mut server = tokio::spawn(server::run(config, listener, None, shutdown.clone()));
        let showing = async {
            self.show(&address, globals).await?;
            if is_live { live::run(&address, globals).await } else { Ok(()) }
        };
        let shown = tokio::select! {
            biased;
            // A signal is how a live demo is meant to end.
            () = shutdown.cancelled(), if is_live => Ok(()),
            shown = showing => shown,
            stopped = &mut server => return stopped?.and_then(|()| bail!("interrupted")),
        };
        shutdown.cancel();
        shown.and(server.await?)
    }

    async fn show(self, address: &str, globals: &Globals) -> Result<()> {
        let client = Client::connect(address).await?;
        client.create(NAME, Settings::default().memory(self.memory)).await?;
        let (mut stream, mut exact, began) = (client.insert_stream(NAME)?, Exact::new(), Instant::now());
        let source = if let Some(file) = &self.file {
            let input = Input::open(std::slice::from_ref(file), self.format)?;
            let bar = progress::bytes(input.total_bytes());
            let mut chunks = input.read(bar);
            while let Some(chunk) = chunks.recv().await {
                stream.send(tally(chunk?.batch, &mut exact)).await?;
            }
            escape(file.as_os_str().as_encoded_bytes())
        } else {
            for batch in generated::batches() {
                stream.send(tally(batch, &mut exact)).await?;
            }
            "a generated stream (Zipf 1.0, not real data)".into()
        };
        stream.flush().await?;
        let counted = format!(
            "Counted {} keys, {} distinct, from {source}\nthrough gRPC and fsync into {}, in {:.1} s.\n",
            grouped(stream.acknowledged()),
            grouped(exact.len() as u64),
            ByteSize(self.memory),
            began.elapsed().as_secs_f64()
        );

        let top = client.top(NAME, SHOWN).await?;
        if globals.json {
            note(counted);
            for row in &top.keys {
                let mut object = serde_json::to_value(Row::from(row))?;
                object["exact"] = exact.get(&row.key).copied().into();
                print_json(&object)?;
            }
            return Ok(());
        }
        writeln!(io::stdout(), "{counted}")?;
        print_bars(&top, &exact)?;
        Ok(writeln!(io::stdout(), "\n{}", accuracy(&client, &exact).await?)?)
    }
}

fn tally(batch: Batch, exact: &mut Exact) -> Batch {
    for (key, weight) in batch.iter() {
        match exact.get_mut(key) {
            Some(count) => *count = count.saturating_add(weight),
            None => drop(exact.insert(key.into(), weight)),
        }
    }
    batch
}

fn print_bars(top: &Top, exact: &Exact) -> io::Result<()> {
    let heaviest = i128::from(top.keys.first().map_or(1, |row| row.count.estimate));
    let rows = top.keys.iter().map(|row| {
        let eighths = (8 * BAR_WIDTH * i128::from(row.count.estimate) / heaviest).max(1) as usize;
        vec![
            console::truncate_str(&escape(&row.key), KEY_WIDTH, "…").into_owned(),
            "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8],
            grouped(row.count.estimate),
            row.count.lower.map(grouped).unwrap_or_default(),
            row.count.upper.map(grouped).unwrap_or_default(),
            grouped(exact.get(&row.key).copied().unwrap_or(0)),
        ]
    });
    print_table(&["KEY", "", ">ESTIMATE", ">LOWER", ">UPPER", ">EXACT"], rows.collect())
}

/// Queries every key, so that the demo does not show only the easy ones.
async fn accuracy(client: &Client, exact: &Exact) -> Result<String> {
    let (mut error, mut within, mut left) = (0.0, 0, exact.iter().peekable());
    while left.peek().is_some() {
        let mut batch = Batch::new();
        while let Some((key, &count)) =
            left.next_if(|_| batch.len() < BATCH_KEYS && batch.text.len() < 1 << 20)
        {
            batch.push(key, count)?;
        }
        for (found, (_, count)) in client.query(NAME, &batch).await?.into_iter().zip(batch.iter()) {
            error += found.estimate.abs_diff(count) as f64;
            within += u64::from(
                found.lower.is_none_or(|lower| lower <= count)
                    && found.upper.is_none_or(|upper| count <= upper),
            );
        }
    }
    let keys = exact.len().max(1) as f64;
    Ok(format!(
        "Over all distinct keys the mean error is {:.2}, and {:.1}% lie within their bounds ({}% is promised).",
        error / keys,
        100.0 * within as f64 / keys,
        100.0 * CONFIDENCE
    ))
}
