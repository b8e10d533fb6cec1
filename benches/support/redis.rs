//! A Redis server on loopback, and just enough of its protocol to send it prepared commands.
#![allow(dead_code)]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use oftener::sketch::Batch;
use rustix::process::Pid;
use tempfile::TempDir;

use crate::server::{free_port, wait_until};

/// Four rows of 32-bit counters. The few bytes that Redis keeps beside them are not held against it.
pub const COLUMN_BYTES: u64 = 16;

pub struct Redis {
    pub address: String,
    child: Child,
    socket: BufReader<TcpStream>,
    _dir: TempDir,
}

impl Redis {
    /// With `appendfsync always`. Rewriting the log is turned off, which only helps Redis.
    pub fn start(module: &Path) -> Result<Self> {
        let (dir, port) = (TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?, free_port());
        let mut child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--appendonly", "yes"])
            .args(["--appendfsync", "always", "--auto-aof-rewrite-percentage", "0", "--loadmodule"])
            .arg(module.canonicalize().with_context(|| format!("cannot find {}", module.display()))?)
            .current_dir(&dir)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start redis-server")?;
        let connect = || TcpStream::connect(("127.0.0.1", port));
        wait_until("Redis listens", || connect().is_ok() || child.try_wait().unwrap().is_some());
        let socket = connect().context("Redis did not start; is the module executable?")?;
        socket.set_nodelay(true)?;
        Ok(Self {
            address: format!("127.0.0.1:{port}"),
            child,
            socket: BufReader::with_capacity(1 << 16, socket),
            _dir: dir,
        })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Makes the one sketch that commands go to an empty one.
    pub fn reset(&mut self, bytes: u64) -> Result<()> {
        self.say("DEL s")?;
        self.say(&format!("CMS.INITBYDIM s {} 4", bytes / COLUMN_BYTES)).map(drop)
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
        for command in
            ["CONFIG SET appendonly no", "DEL s", &format!("TOPK.RESERVE s {k} {width} {depth} {decay}")]
        {
            self.say(command)?;
        }
        for batch in batches {
            self.call(&add(batch))?;
        }
        self.send(&words("TOPK.LIST s"))?;
        Ok(self.reply()?.1)
    }

    /// Like [`Redis::call`], for a line that is split at spaces.
    pub fn say(&mut self, line: &str) -> Result<Vec<i64>> {
        self.call(&words(line))
    }

    /// The integers of the reply.
    pub fn call(&mut self, command: &[u8]) -> Result<Vec<i64>> {
        self.send(command)?;
        Ok(self.reply()?.0)
    }

    fn send(&mut self, command: &[u8]) -> Result<()> {
        Ok(self.socket.get_mut().write_all(command)?)
    }

    /// The integers and the strings of the next reply.
    fn reply(&mut self) -> Result<(Vec<i64>, Vec<Vec<u8>>)> {
        let (mut integers, mut strings, mut line, mut lines_left) =
            (Vec::new(), Vec::new(), String::new(), 1);
        while lines_left > 0 {
            line.clear();
            self.socket.read_line(&mut line)?;
            lines_left -= 1;
            match line.trim_end().split_at_checked(1) {
                Some(("*", len)) => lines_left += len.parse::<usize>()?,
                Some((":", integer)) => integers.push(integer.parse()?),
                Some(("+", _) | ("$", "-1")) => {}
                Some(("$", len)) => {
                    let mut string = vec![0; len.parse::<usize>()? + 2];
                    self.socket.read_exact(&mut string)?;
                    string.truncate(string.len() - 2);
                    strings.push(string);
                }
                _ => bail!("Redis said {line:?}"),
            }
        }
        Ok((integers, strings))
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

fn encode(words: Vec<&[u8]>) -> Vec<u8> {
    let encoded =
        words.iter().flat_map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    format!("*{}\r\n", words.len()).bytes().chain(encoded).collect()
}

pub fn increment(batch: &Batch) -> Vec<u8> {
    encode(
        [&b"CMS.INCRBY"[..], b"s"].into_iter().chain(batch.iter().flat_map(|(key, _)| [key, b"1"])).collect(),
    )
}

fn words(line: &str) -> Vec<u8> {
    encode(line.split(' ').map(str::as_bytes).collect())
}

fn with_keys(command: &str, batch: &Batch) -> Vec<u8> {
    encode([command.as_bytes(), b"s"].into_iter().chain(batch.iter().map(|(key, _)| key)).collect())
}

pub fn query(batch: &Batch) -> Vec<u8> {
    with_keys("CMS.QUERY", batch)
}

pub fn add(batch: &Batch) -> Vec<u8> {
    with_keys("TOPK.ADD", batch)
}
