//! A blocking client for Redis's protocol, which shares no code with the server.
#![allow(dead_code)]

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Integer(i64),
    Bulk(Vec<u8>),
    /// A map is its keys and values in turn.
    Array(Vec<Reply>),
    Null,
    /// Any other line, with its first character, such as `+OK`, `-ERR no` or `#t`.
    Line(String),
}

impl Reply {
    /// Itself, or what an array holds at any depth.
    fn leaves(self) -> Vec<Self> {
        match self {
            Self::Array(items) => items.into_iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub fn integers(self) -> Vec<i64> {
        self.leaves()
            .into_iter()
            .filter_map(|leaf| if let Self::Integer(n) = leaf { Some(n) } else { None })
            .collect()
    }

    pub fn strings(self) -> Vec<Vec<u8>> {
        self.leaves()
            .into_iter()
            .filter_map(|leaf| if let Self::Bulk(s) = leaf { Some(s) } else { None })
            .collect()
    }
}

/// Such as `[+count 3 a nil]`.
impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => write!(out, "{number}"),
            Self::Bulk(bytes) => write!(out, "{}", bytes.escape_ascii()),
            Self::Array(items) => {
                write!(out, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(" "))
            }
            Self::Null => write!(out, "nil"),
            Self::Line(line) => write!(out, "{line}"),
        }
    }
}

pub fn encode(words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let (mut body, mut len) = (Vec::new(), 0);
    for word in words {
        body.extend([format!("${}\r\n", word.as_ref().len()).as_bytes(), word.as_ref(), b"\r\n"].concat());
        len += 1;
    }
    [format!("*{len}\r\n").into_bytes(), body].concat()
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(address: &str) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        Ok(Self(BufReader::with_capacity(1 << 16, socket)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let number = || line[1..].parse::<i64>().map_err(io::Error::other);
        Ok(match line.as_bytes() {
            b"_" | b"$-1" => Reply::Null,
            [b':', ..] => Reply::Integer(number()?),
            [b'$' | b'=', ..] => {
                let mut bytes = vec![0; number()? as usize + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                Reply::Bulk(bytes)
            }
            [b'*', ..] => Reply::Array((0..number()?).map(|_| self.receive()).collect::<Result<_, _>>()?),
            [b'%', ..] => Reply::Array((0..2 * number()?).map(|_| self.receive()).collect::<Result<_, _>>()?),
            _ => Reply::Line(line.into()),
        })
    }

    pub fn call(&mut self, words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Reply {
        self.send(&encode(words)).and_then(|()| self.receive()).unwrap()
    }

    /// The reply to a line that is split at spaces.
    pub fn say(&mut self, line: &str) -> String {
        self.call(line.split(' ')).to_string()
    }

    /// Sends all commands of a script at once, and checks their replies. Each line is `COMMAND => REPLY`, and a reply
    /// that ends with `...` is only the beginning.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        let lines: Vec<_> =
            script.trim().lines().map(|line| line.trim().split_once(" => ").unwrap()).collect();
        self.send(&lines.iter().flat_map(|(command, _)| encode(command.split(' '))).collect::<Vec<_>>())
            .unwrap();
        for (command, expected) in lines {
            let reply = self.receive().unwrap().to_string();
            let is_right =
                expected.strip_suffix("...").map_or(reply == expected, |start| reply.starts_with(start));
            assert!(is_right, "`{command}` gave `{reply}`, not `{expected}`");
        }
    }

    /// Whether the server has closed it, once all replies have been read.
    pub fn is_closed(&mut self) -> bool {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        self.receive().is_err_and(|error| matches!(error.kind(), UnexpectedEof | ConnectionReset))
    }
}
