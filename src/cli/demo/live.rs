//! Made-up web traffic that never ends, so that there is something to explore in the console.

use std::f64::consts::{PI, TAU};
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::cli::Globals;
use crate::client::Client;
use crate::progress::note;
use crate::sketch::{self, Batch, Settings};

const WINDOW: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_millis(250);
const VIEWS_PER_TICK: f64 = 150.0;
const CUSTOMERS: [&str; 6] = ["acme", "bolt", "cedar", "dune", "ember", "fjord"];
/// A new story appears this often, and draws readers for three times as long.
const STORY_SECONDS: f64 = 150.0;
const SKETCHES: [&str; 3] = ["pages", "pages-by-customer", "visitors"];

struct Traffic {
    rng: StdRng,
    pages: Zipf<f64>,
}

impl Traffic {
    /// One tick's views, as a batch for each of [`SKETCHES`].
    fn views(&mut self, time: SystemTime) -> Result<[Batch; 3], sketch::Error> {
        let seconds = sketch::millis(time) as f64 / 1e3;
        let [mut pages, mut by_customer, mut visitors] = [(); 3].map(|()| Batch::new());
        for _ in 0..(VIEWS_PER_TICK * (1.0 + 0.3 * (TAU * seconds / 400.0).sin())) as usize {
            let page = self.page(seconds);
            let customer = (self.rng.random::<f64>().powi(2) * CUSTOMERS.len() as f64) as usize;
            pages.push_at(&page, 1, time)?;
            by_customer.push_grouped_at(CUSTOMERS[customer], &page, 1, time)?;
            visitors.push(format!("visitor-{}", self.rng.sample(self.pages) as u64), 1)?;
        }
        Ok([pages, by_customer, visitors])
    }

    /// Mostly a steady page, and otherwise one of the three stories that are rising or fading.
    fn page(&mut self, seconds: f64) -> String {
        let story = (seconds / STORY_SECONDS).floor() - f64::from(self.rng.random_range(0..3));
        let age = (seconds / STORY_SECONDS - story) / 3.0;
        match self.rng.random_bool(0.25 * (PI * age).sin().powi(2)) {
            true => format!("/news/story-{}", story as u64 % 1000),
            false => format!("/page/{}", self.rng.sample(self.pages) as u64),
        }
    }
}

/// Fills the windows as if the traffic had begun a window ago, says where the console is, and then keeps counting.
pub async fn run(address: &str, globals: &Globals) -> Result<()> {
    let client = Client::connect(address).await?;
    let recent = Settings::default().window(WINDOW).panes(60);
    // The last is too small on purpose, to show the warning of a crowded sketch.
    let settings = [recent, recent.groups(20).top_k(25).memory(4 << 20), Settings::default().memory(8 << 10)];
    let mut streams = Vec::new();
    for (name, settings) in SKETCHES.into_iter().zip(settings) {
        client.create(name, settings).await?;
        streams.push(client.insert_stream(name)?);
    }
    let mut traffic = Traffic { rng: StdRng::seed_from_u64(1), pages: Zipf::new(50_000.0, 1.0)? };
    let (mut time, mut is_announced) = (SystemTime::now() - WINDOW, false);
    loop {
        // After a long pause, such as a laptop's sleep, only the last window is made up for.
        time = time.max(SystemTime::now() - WINDOW);
        while time < SystemTime::now() {
            for (stream, batch) in streams.iter_mut().zip(traffic.views(time)?) {
                stream.send(batch).await?;
            }
            time += TICK;
        }
        for stream in &mut streams {
            stream.flush().await?;
        }
        if !std::mem::replace(&mut is_announced, true) {
            announce(address, globals)?;
        }
        tokio::time::sleep(TICK).await;
    }
}

fn announce(address: &str, globals: &Globals) -> io::Result<()> {
    let text = format!(
        "\nThe console is at http://{address}/\nMade-up traffic keeps coming. Try `oftener top pages --rising --addr \
         {address}`.\nCtrl-C ends the demo and deletes its data."
    );
    if globals.json {
        note(text);
        return Ok(());
    }
    writeln!(io::stdout(), "{text}")
}
