//! A pipelining client for Redis that sends prepared commands, several in one write.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bstr::ByteSlice;
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::drive::Pipe;

pub struct Resp {
    socket: TcpStream,
    commands: Arc<[Bytes]>,
    unsent: VecDeque<Bytes>,
    unread: BytesMut,
    /// Of the reply that is being read.
    values_left: usize,
}

impl Resp {
    pub async fn connect(address: &str, commands: Arc<[Bytes]>) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { socket, commands, unsent: VecDeque::new(), unread: BytesMut::new(), values_left: 1 })
    }

    /// Passes over whole values, and says whether a reply has ended.
    fn parse(&mut self) -> Result<bool> {
        let mut rest = &self.unread[..];
        while self.values_left > 0
            && let Some(end) = rest.iter().position(|&byte| byte == b'\n')
        {
            let number = || anyhow::Ok(rest[1..end - 1].to_str()?.parse::<usize>()?);
            let (more_values, len) = match rest[..2] {
                [b':', _] | [b'$', b'-'] => (0, end + 1),
                [b'*', _] => (number()?, end + 1),
                [b'$', _] => (0, end + 1 + number()? + 2),
                _ => bail!("Redis said {}", rest[..end].as_bstr()),
            };
            let Some(after) = rest.get(len..) else { break };
            (rest, self.values_left) = (after, self.values_left + more_values - 1);
        }
        self.unread.advance(self.unread.len() - rest.len());
        let has_ended = self.values_left == 0;
        self.values_left += usize::from(has_ended);
        Ok(has_ended)
    }

    fn write(&mut self) -> std::io::Result<()> {
        let slices: Vec<_> = self.unsent.iter().map(|command| IoSlice::new(command)).collect();
        let mut written = self.socket.try_write_vectored(&slices)?;
        while let Some(command) = self.unsent.pop_front_if(|command| command.len() <= written) {
            written -= command.len();
        }
        self.unsent.iter_mut().take(1).for_each(|command| command.advance(written));
        Ok(())
    }
}

impl Pipe for Resp {
    async fn send(&mut self, request: usize) -> Result<()> {
        self.unsent.push_back(self.commands[request % self.commands.len()].clone());
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        while !self.parse()? {
            let interest = if self.unsent.is_empty() {
                Interest::READABLE
            } else {
                Interest::READABLE | Interest::WRITABLE
            };
            let moved = if self.socket.ready(interest).await?.is_writable() {
                self.write()
            } else {
                self.unread.reserve(64 << 10);
                let read = tokio::io::AsyncReadExt::read_buf(&mut self.socket, &mut self.unread).await?;
                ensure!(read > 0, "Redis hung up");
                Ok(())
            };
            moved.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }
}
