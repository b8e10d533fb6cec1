//! A server on loopback that speaks Redis's protocol, either Redis itself or ours, and prepared commands for it.
#![allow(dead_code)]

#[path = "../../tests/support/resp.rs"]
mod client;

use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use oftener::client::Durability;
use oftener::sketch::Batch;
use rustix::process::Pid;
use tempfile::TempDir;

use crate::server::{Server, free_port, wait_until};
use client::{Connection, Reply, encode};

/// Four rows of 32-bit counters. The few bytes that Redis keeps beside them are not held against it.
pub const COLUMN_BYTES: u64 = 16;

pub struct Redis {
    pub address: String,
    connection: Connection,
    host: Host,
}

enum Host {
    Real { child: Child, _dir: TempDir },
    Ours(Server),
}

impl Redis {
    /// `Sync` is `appendfsync always`, and `Async` is `everysec`. Rewriting the log is turned off, which only helps Redis.
    pub fn start(module: &Path, durability: Durability) -> Result<Self> {
        let (dir, port) = (TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?, free_port());
        let mut child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--appendonly", "yes"])
            .args(["--appendfsync", if durability == Durability::Sync { "always" } else { "everysec" }])
            .args(["--auto-aof-rewrite-percentage", "0", "--loadmodule"])
            .arg(module.canonicalize().with_context(|| format!("cannot find {}", module.display()))?)
            .current_dir(&dir)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start redis-server")?;
        let address = format!("127.0.0.1:{port}");
        wait_until("Redis listens", || {
            Connection::open(&address).is_ok() || child.try_wait().unwrap().is_some()
        });
        let connection =
            Connection::open(&address).context("Redis did not start; is the module executable?")?;
        Ok(Self { address, connection, host: Host::Real { child, _dir: dir } })
    }

    pub fn start_ours(durability: Durability) -> Result<Self> {
        let mode = if durability == Durability::Sync { "sync" } else { "async" };
        let mut server = Server::stopped(&["--redis-durability", mode]).with_redis();
        server.variables.push(("OFTENER_LOG", "warn,oftener=info".into()));
        server.restart();
        let address = server.redis_address.clone();
        Ok(Self { connection: Connection::open(&address)?, address, host: Host::Ours(server) })
    }

    pub fn pid(&self) -> Pid {
        match &self.host {
            Host::Real { child, .. } => Pid::from_child(child),
            Host::Ours(server) => server.pid(),
        }
    }

    /// Makes the one sketch that commands go to an empty one.
    pub fn reset(&mut self, bytes: u64) -> Result<()> {
        self.say("DEL s")?;
        self.create("s", bytes)
    }

    pub fn create(&mut self, sketch: &str, bytes: u64) -> Result<()> {
        self.say(&format!("CMS.INITBYDIM {sketch} {} 4", bytes / COLUMN_BYTES)).map(drop)
    }

    /// What a TOPK of this shape lists after the batches.
    pub fn top(
        &mut self,
        batches: &[Batch],
        k: usize,
        width: usize,
        depth: usize,
        decay: f64,
    ) -> Result<Vec<Vec<u8>>> {
        self.say("DEL s")?;
        self.say(&format!("TOPK.RESERVE s {k} {width} {depth} {decay}"))?;
        for batch in batches {
            self.call(&add(batch))?;
        }
        Ok(self.reply_to(&encode(["TOPK.LIST", "s"]))?.strings())
    }

    /// Like [`Redis::call`], for a line that is split at spaces.
    pub fn say(&mut self, line: &str) -> Result<Vec<i64>> {
        self.call(&encode(line.split(' ')))
    }

    /// The integers of the reply.
    pub fn call(&mut self, command: &[u8]) -> Result<Vec<i64>> {
        Ok(self.reply_to(command)?.integers())
    }

    fn reply_to(&mut self, command: &[u8]) -> Result<Reply> {
        self.connection.send(command)?;
        match self.connection.receive()? {
            Reply::Line(line) if line.starts_with('-') => bail!("the server said {line:?}"),
            reply => Ok(reply),
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        if let Host::Real { child, .. } = &mut self.host {
            let _ = (child.kill(), child.wait());
        }
    }
}

pub fn increment(batch: &Batch) -> Vec<u8> {
    increment_in("s", batch)
}

pub fn increment_in(sketch: &str, batch: &Batch) -> Vec<u8> {
    encode(
        [&b"CMS.INCRBY"[..], sketch.as_bytes()]
            .into_iter()
            .chain(batch.iter().flat_map(|(key, _)| [key, b"1"])),
    )
}

fn with_keys(command: &str, batch: &Batch) -> Vec<u8> {
    encode([command.as_bytes(), b"s"].into_iter().chain(batch.iter().map(|(key, _)| key)))
}

pub fn query(batch: &Batch) -> Vec<u8> {
    with_keys("CMS.QUERY", batch)
}

pub fn add(batch: &Batch) -> Vec<u8> {
    with_keys("TOPK.ADD", batch)
}
