//! Redis's protocol, RESP2 and RESP3: the CMS and TOPK commands, and those that applications use around them.
//!
//! A connection reads what has arrived, runs all commands that are whole, and writes their replies together.

mod args;
mod batched;
mod cms;
mod commands;
mod connection_commands;
mod expiry;
mod extensions;
mod failure;
mod glob;
mod introspection;
mod keys;
mod reader;
mod scan;
mod session;
mod socket;
mod top_k;
mod writer;

use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

pub use session::Defaults;

use super::connection::Connection;
use crate::service::Service;
use args::{Args, Commands};
use batched::Batched;
use commands::{Action, Command, Single};
use failure::{Failure, Outcome};
use reader::Reader;
use session::{Session, measured};
use socket::{Arrival, Socket};

/// At most this many commands are run together, after which other connections get the thread.
const MAX_BATCHED_COMMANDS: usize = 1024;

/// Serves the connection until it ends, or until it waits for a command after `shutdown`.
pub async fn serve(
    connection: Connection,
    service: Arc<Service>,
    defaults: Defaults,
    shutdown: CancellationToken,
) {
    let session = Session::new(service, connection.origin.clone(), defaults);
    let mut client = Client { session, socket: Socket::new(connection, shutdown), transaction: None };
    if let Err(error) = client.serve().await {
        tracing::trace!(%error, "a connection ended");
    }
}

struct Client {
    session: Session,
    socket: Socket,
    /// Present from `MULTI` until `EXEC` or `DISCARD`.
    transaction: Option<Transaction>,
}

#[derive(Default)]
struct Transaction {
    queued: Commands,
    is_spoilt: bool,
}

#[derive(PartialEq)]
enum Next {
    GoOn,
    HangUp,
}

impl Client {
    async fn serve(&mut self) -> io::Result<()> {
        let mut reader = Reader::default();
        loop {
            let parsed = reader.parse();
            let has_commands = reader.commands().len() > 0;
            if self.run(reader.commands()).await? == Next::HangUp {
                break;
            }
            reader.discard_commands();
            let queued_bytes = self.transaction.as_ref().map_or(0, |open| open.queued.bytes());
            let room = match parsed {
                Ok(()) => self.socket.make_room(&self.session, &mut reader, queued_bytes).await,
                Err(malformed) => Err(malformed.into()),
            };
            if let Err(failure) = room {
                self.socket.out.failure(&failure, None);
                break;
            }
            if self.socket.exchange(&self.session, &mut reader, has_commands).await? == Arrival::End {
                break;
            }
        }
        Box::pin(self.socket.close()).await
    }

    async fn run(&mut self, commands: &Commands) -> io::Result<Next> {
        let mut batched: Vec<(Batched, Args<'_>)> = Vec::new();
        for args in commands.iter() {
            let found = commands::find(args);
            if let Ok(&Command { action: Action::Batched(verb), .. }) = found
                && self.transaction.is_none()
                && verb.takes(args)
            {
                batched.reserve(commands.len().min(MAX_BATCHED_COMMANDS) - batched.len());
                batched.push((verb, args));
                if batched.len() == MAX_BATCHED_COMMANDS {
                    self.run_batched(&mut batched).await?;
                    tokio::task::yield_now().await;
                }
                continue;
            }
            self.run_batched(&mut batched).await?;
            if self.run_or_queue(found, args).await? == Next::HangUp {
                return Ok(Next::HangUp);
            }
        }
        self.run_batched(&mut batched).await.map(|()| Next::GoOn)
    }

    async fn run_batched(&mut self, batched: &mut Vec<(Batched, Args<'_>)>) -> io::Result<()> {
        if batched.is_empty() {
            return Ok(());
        }
        batched::run(&self.session, batched, &mut self.socket.out).await;
        batched.clear();
        self.socket.relieve(&self.session).await
    }

    /// It is boxed, since `EXEC` leads back to it, and since the commands that come most often do not need it.
    fn run_or_queue<'a>(
        &'a mut self,
        found: Result<&'static Command, Failure>,
        args: Args<'a>,
    ) -> BoxFuture<'a, io::Result<Next>> {
        async move {
            // A web page can make a browser post lines to this port, which would then be taken for commands.
            if args.is(0, "POST") || args.is(0, "Host:") {
                return Ok(Next::HangUp);
            }
            let (family, outcome) = match (found, &mut self.transaction) {
                (Ok(command), Some(open)) if !command.ends_queueing() => {
                    open.queued.push(args);
                    self.socket.out.simple("QUEUED");
                    return Ok(Next::GoOn);
                }
                (Ok(command), _) => {
                    (command.family(), measured(command.name, self.run_one(command, args)).await)
                }
                (Err(failure), open) => {
                    open.iter_mut().for_each(|open| open.is_spoilt = true);
                    (None, measured("other", async { Err(failure) }).await)
                }
            };
            match outcome {
                Ok(()) if args.is(0, "QUIT") => return Ok(Next::HangUp),
                Ok(()) => {}
                Err(Failure::Broken(error)) => return Err(error),
                Err(failure) => self.socket.out.failure(&failure, family),
            }
            tokio::task::consume_budget().await;
            self.socket.relieve(&self.session).await.map(|()| Next::GoOn)
        }
        .boxed()
    }

    async fn run_one(&mut self, command: &Command, args: Args<'_>) -> Outcome {
        let Self { session, socket, transaction } = self;
        let single = match command.action {
            Action::Batched(_) => return Err(Failure::arity(command.name)),
            Action::Single(single) => single,
        };
        let out = &mut socket.out;
        match single {
            Single::Multi => {
                session.begin_without_data().await?;
                if transaction.is_some() {
                    return Err("ERR MULTI calls can not be nested".into());
                }
                *transaction = Some(Transaction::default());
                out.ok()
            }
            Single::Discard => {
                transaction.take().ok_or("ERR DISCARD without MULTI".into()).and_then(|_| out.ok())
            }
            Single::Exec => {
                let Transaction { queued, is_spoilt } = transaction.take().ok_or("ERR EXEC without MULTI")?;
                if is_spoilt {
                    return Err("EXECABORT Transaction discarded because of previous errors.".into());
                }
                out.array(queued.len());
                Ok(self.run(&queued).await.map(drop)?)
            }
            Single::Quit => out.ok(),
            Single::Auth => connection_commands::auth(session, args, out).await,
            Single::Hello => connection_commands::hello(session, args, out).await,
            Single::Ping | Single::Echo => connection_commands::echo(session, args, out).await,
            Single::Select => connection_commands::select(session, args, out).await,
            Single::Client => connection_commands::client(session, args, out).await,
            Single::Info => introspection::info(session, args, out).await,
            Single::Command => introspection::command(session, args, out).await,
            Single::Delete => keys::delete(session, args, out).await,
            Single::Exists => keys::exists(session, args, out).await,
            Single::Type => keys::type_of(session, args, out).await,
            Single::Memory => keys::memory(session, args, out).await,
            Single::Dump => keys::dump(session, args, socket).await,
            Single::Restore => keys::restore(session, args, out).await,
            Single::Expire(clock) => expiry::expire(session, args, clock, out).await,
            Single::Ttl(clock) => expiry::ttl(session, args, clock, out).await,
            Single::Persist => expiry::persist(session, args, out).await,
            Single::Scan => scan::scan(session, args, out).await,
            Single::Keys => scan::keys(session, args, out).await,
            Single::DbSize => scan::size(session, out).await,
            Single::Flush => scan::flush(session, args, out).await,
            Single::CmsInitByDim => cms::init_by_dimensions(session, args, out).await,
            Single::CmsInitByProb => cms::init_by_probability(session, args, out).await,
            Single::CmsMerge => cms::merge(session, args, out).await,
            Single::CmsInfo => cms::info(session, args, out).await,
            Single::TopReserve => top_k::reserve(session, args, out).await,
            Single::TopList => top_k::list(session, args, out).await,
            Single::TopInfo => top_k::info(session, args, out).await,
            Single::OwnCreate => extensions::create(session, args, out).await,
            Single::OwnQuery => extensions::query(session, args, out).await,
            Single::OwnTop => extensions::top(session, args, out).await,
            Single::OwnInfo => extensions::info(session, args, out).await,
        }
    }
}
