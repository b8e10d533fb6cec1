//! Writers and readers that retry, and keep count of what was acknowledged.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::server::{export, wait_until};
use super::*;

/// There are two for each shard's sketch, which go to the next server when one fails. One more writer uses a stream.
pub const WRITERS: usize = 4;
/// A server that is paused says nothing.
const DEADLINE: Duration = Duration::from_millis(1500);

/// Each batch of a writer counts its own key once.
#[derive(Default)]
struct Tally {
    sent: AtomicI64,
    acknowledged: AtomicI64,
    /// The weight of all that was acknowledged.
    weight: AtomicI64,
    /// The most that any finished read has seen.
    seen: AtomicI64,
}

#[derive(Default)]
pub struct Load {
    tallies: [Tally; WRITERS + 1],
    /// The longest that a batch took with all its retries, since this was last taken.
    pub longest_wait: Mutex<Duration>,
    reads: AtomicI64,
    duplicates: AtomicI64,
    is_over: AtomicBool,
}

fn sketch_of(writer: usize) -> String {
    format!("s{}", writer % 2)
}

/// One in 200 is longer than a message of NATS.
fn batch(writer: usize, number: i64) -> Batch {
    let (keys, len) = if number % 200 == 0 { (40, 30_000) } else { (200, 8) };
    let mut batch = weighted(&format!("writer {writer}"), 1);
    (0..keys).for_each(|index| batch.push(noise((index + number as u64) % 40, len), 1).unwrap());
    batch
}

async fn write(load: Arc<Load>, clients: Vec<Client>, writer: usize) {
    let (tally, sketch, mut server) = (&load.tallies[writer], sketch_of(writer), writer);
    while !load.is_over.load(SeqCst) {
        let (number, began) = (tally.sent.fetch_add(1, SeqCst) + 1, Instant::now());
        let (batch, id) = (batch(writer, number), format!("{writer} {number}"));
        server += usize::from(number % 50 == 0);
        let inserted = loop {
            let client = impatient(&clients[server % clients.len()]).with_request_id(&id);
            match timeout(DEADLINE, client.insert(&sketch, &batch)).await {
                Ok(Ok(inserted)) => break inserted,
                Ok(Err(error)) => assert!(error.is_in_doubt(), "{error}"),
                Err(_) => {}
            }
            server += 1;
            sleep(Duration::from_millis(20)).await;
        };
        load.duplicates.fetch_add(inserted.repeated.into(), SeqCst);
        tally.weight.fetch_add(batch.len() as i64, SeqCst);
        tally.acknowledged.store(number, SeqCst);
        let mut longest = load.longest_wait.lock().unwrap();
        *longest = began.elapsed().max(*longest);
    }
}

/// Through a server of the other shard, and by the client's own retries.
async fn write_stream(load: Arc<Load>, client: Client) {
    let tally = &load.tallies[WRITERS];
    let mut stream =
        client.with_patience(Duration::from_secs(300)).insert_stream(&sketch_of(WRITERS)).unwrap();
    while !load.is_over.load(SeqCst) {
        for _ in 0..10 {
            let batch = batch(WRITERS, tally.sent.fetch_add(1, SeqCst) + 1);
            tally.weight.fetch_add(batch.len() as i64, SeqCst);
            stream.send(batch).await.unwrap();
        }
        stream.flush().await.unwrap();
        tally.acknowledged.store(tally.sent.load(SeqCst), SeqCst);
        sleep(Duration::from_millis(30)).await;
    }
}

async fn read(load: Arc<Load>, client: Client) {
    for writer in (0..=WRITERS).cycle().take_while(|_| !load.is_over.load(SeqCst)) {
        let (tally, sketch, key) = (&load.tallies[writer], sketch_of(writer), format!("writer {writer}"));
        let least = tally.acknowledged.load(SeqCst).max(tally.seen.load(SeqCst));
        match timeout(4 * DEADLINE, count(&impatient(&client), &sketch, &key)).await {
            Ok(Ok(found)) => {
                assert!((least..=tally.sent.load(SeqCst)).contains(&found), "{key}: {found} after {least}");
                tally.seen.fetch_max(found, SeqCst);
                load.reads.fetch_add(1, SeqCst);
            }
            Ok(Err(error)) => assert_eq!(error.code(), tonic::Code::Unavailable, "{error}"),
            Err(_) => {}
        }
        sleep(Duration::from_millis(20)).await;
    }
}

impl Load {
    /// Creates a sketch on each of two shards, and begins. The last client must be on shard 1.
    pub async fn start(self: &Arc<Self>, clients: &[Client]) -> JoinSet<()> {
        for shard in 0..2 {
            let mut new = on(shard);
            new.settings = new.settings.memory(1 << 20);
            clients[0].create(&sketch_of(shard as usize), new).await.unwrap();
        }
        let mut tasks = JoinSet::new();
        (0..WRITERS).for_each(|writer| drop(tasks.spawn(write(self.clone(), clients.to_vec(), writer))));
        clients.iter().for_each(|client| drop(tasks.spawn(read(self.clone(), client.clone()))));
        tasks.spawn(write_stream(self.clone(), clients[clients.len() - 1].clone()));
        tasks
    }

    /// Stops, and checks that every acknowledged batch counted once, and that replicas have the same bytes.
    pub async fn finish(&self, tasks: JoinSet<()>, clients: &[Client], shards: &[u32]) {
        self.is_over.store(true, SeqCst);
        tasks.join_all().await;
        for (index, client) in clients.iter().enumerate() {
            for (writer, tally) in self.tallies.iter().enumerate() {
                let found = count(client, &sketch_of(writer), &format!("writer {writer}")).await.unwrap();
                assert_eq!(found, tally.acknowledged.load(SeqCst), "writer {writer} on server {index}");
            }
            let (shard, twin) =
                (shards[index] as usize, shards.iter().position(|&shard| shard == shards[index]).unwrap());
            let weight: i64 =
                self.tallies.iter().skip(shard).step_by(2).map(|tally| tally.weight.load(SeqCst)).sum();
            assert_eq!(client.describe(&sketch_of(shard)).await.unwrap().total_weight, weight);
            assert!(
                export(client, &sketch_of(shard)).await == export(&clients[twin], &sketch_of(shard)).await
            );
        }

        let batches: i64 = self.tallies.iter().map(|tally| tally.acknowledged.load(SeqCst)).sum();
        println!(
            "{batches} batches, {:?} of them found to be duplicates, and {:?} reads",
            self.duplicates, self.reads
        );
    }

    /// Waits until each of the first so many writers has had more batches acknowledged.
    pub fn wait_for_writes(&self, writers: usize) {
        let counts = || self.tallies[..writers].iter().map(|tally| tally.acknowledged.load(SeqCst));
        let before: Vec<_> = counts().collect();
        wait_until("writes go on", || counts().zip(&before).all(|(now, before)| now >= before + 3));
    }
}
