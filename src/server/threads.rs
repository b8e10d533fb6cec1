//! One network thread for each core, and each connection stays on one of them.
//!
//! A call passes through several tasks. On a runtime that shares them out, waking other threads adds about a quarter
//! to the cost of a batch of queries.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::frontend::connection::{Protocol, Socket};

/// Each network thread may start this many others. That is more than all tenants' turns together, so no work that has
/// its turn waits for a thread.
const MAX_BLOCKING_THREADS: usize = 512;
const MAX_THREADS: usize = 32;
/// Redis's clients open many connections, each with little work. Those fill one thread to this number before the next,
/// since a thread that finds several commands whenever it wakes spends less on each.
const MAX_PACKED_CONNECTIONS: usize = 64;

struct Thread {
    sockets: mpsc::UnboundedSender<Socket>,
    /// Each of its connections holds a clone.
    load: Arc<()>,
}

/// When this is dropped the threads end, with all that runs on them.
pub struct Threads {
    threads: Vec<Thread>,
    _running: DropGuard,
}

impl Threads {
    /// Each thread runs what `serve` makes of the connections that it is dealt.
    pub fn start<F>(
        mut serve: impl FnMut(UnboundedReceiverStream<Socket>) -> F,
    ) -> io::Result<(Self, JoinSet<F::Output>)>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let len = crate::machine::cores().min(MAX_THREADS);
        let (stop, mut servers) = (CancellationToken::new(), JoinSet::new());
        let mut this = Self { threads: Vec::new(), _running: stop.clone().drop_guard() };
        for _ in 0..len {
            let (sockets, dealt) = mpsc::unbounded_channel();
            servers.spawn_on(serve(dealt.into()), &spawn_runtime(stop.clone())?);
            this.threads.push(Thread { sockets, load: Arc::default() });
        }
        Ok((this, servers))
    }

    fn choose(&self, protocol: Protocol) -> Option<&Thread> {
        let load = |thread: &&Thread| Arc::strong_count(&thread.load);
        let has_room =
            |thread: &&Thread| protocol == Protocol::Resp && load(thread) <= MAX_PACKED_CONNECTIONS;
        self.threads.iter().rfind(has_room).or_else(|| self.threads.iter().min_by_key(load))
    }

    /// Gives each new connection to a thread, as a rule the one that has the fewest. Never returns.
    pub async fn deal(&self, sockets: impl Stream<Item = Socket>) {
        let mut sockets = std::pin::pin!(sockets);
        while let Some(socket) = sockets.next().await {
            if let Some(thread) = self.choose(socket.protocol) {
                let _ = thread.sockets.send(socket.adding_to(&thread.load));
            }
        }
    }
}

fn spawn_runtime(stop: CancellationToken) -> io::Result<Handle> {
    let runtime =
        Builder::new_current_thread().max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("network".into()).spawn(move || {
        runtime.block_on(stop.cancelled());
        runtime.shutdown_background();
    })?;
    Ok(handle)
}
