//! The table of commands.

use super::args::Args;
use super::batched::Batched;
use super::expiry::Clock;
use super::failure::{Failure, excerpt};
use crate::sketch::Family;

pub struct Command {
    pub name: &'static str,
    /// The number of words, its name included. A negative one is the least number, as in Redis.
    pub arity: i64,
    pub effect: Effect,
    /// The position of its last key: 0 if it has none, and -1 if all its arguments are keys.
    pub last_key: i64,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub enum Effect {
    Reads,
    Writes,
    /// It is about the connection or the server.
    Other,
}

#[derive(Clone, Copy)]
pub enum Action {
    Batched(Batched),
    Single(Single),
}

#[derive(Clone, Copy)]
pub enum Single {
    CmsInitByDim,
    CmsInitByProb,
    CmsMerge,
    CmsInfo,
    TopReserve,
    TopList,
    TopInfo,
    OwnCreate,
    OwnQuery,
    OwnTop,
    OwnInfo,
    Multi,
    Exec,
    Discard,
    Expire(Clock),
    Ttl(Clock),
    Persist,
    Delete,
    Exists,
    Type,
    Memory,
    Dump,
    Restore,
    Scan,
    Keys,
    DbSize,
    Flush,
    Ping,
    Echo,
    Hello,
    Auth,
    Select,
    Client,
    Quit,
    Info,
    Command,
}

const fn batched(name: &'static str, effect: Effect, verb: Batched) -> Command {
    Command { name, arity: -1, effect, last_key: 1, action: Action::Batched(verb) }
}

const fn single(name: &'static str, arity: i64, effect: Effect, last_key: i64, single: Single) -> Command {
    Command { name, arity, effect, last_key, action: Action::Single(single) }
}

/// The commands that come most often are first. Those of CMS and TOPK check their own arity, as a Redis module's do,
/// which shows in a transaction.
pub static ALL: &[Command] = {
    use Effect::*;
    use Single::*;
    &[
        batched("CMS.INCRBY", Writes, Batched::CmsIncrBy),
        batched("CMS.QUERY", Reads, Batched::CmsQuery),
        batched("TOPK.ADD", Writes, Batched::TopAdd),
        batched("TOPK.INCRBY", Writes, Batched::TopIncrBy),
        batched("TOPK.QUERY", Reads, Batched::TopQuery),
        batched("TOPK.COUNT", Reads, Batched::TopCount),
        single("CMS.INITBYDIM", -1, Writes, 1, CmsInitByDim),
        single("CMS.INITBYPROB", -1, Writes, 1, CmsInitByProb),
        single("CMS.MERGE", -1, Writes, 1, CmsMerge),
        single("CMS.INFO", -1, Reads, 1, CmsInfo),
        single("TOPK.RESERVE", -1, Writes, 1, TopReserve),
        single("TOPK.LIST", -1, Reads, 1, TopList),
        single("TOPK.INFO", -1, Reads, 1, TopInfo),
        single("OFTENER.CREATE", -2, Writes, 1, OwnCreate),
        single("OFTENER.QUERY", -4, Reads, 1, OwnQuery),
        single("OFTENER.TOP", -2, Reads, 1, OwnTop),
        single("OFTENER.INFO", 2, Reads, 1, OwnInfo),
        single("MULTI", 1, Other, 0, Multi),
        single("EXEC", 1, Other, 0, Exec),
        single("DISCARD", 1, Other, 0, Discard),
        single("EXPIRE", -3, Writes, 1, Expire(Clock::SECONDS_LEFT)),
        single("PEXPIRE", -3, Writes, 1, Expire(Clock::MILLIS_LEFT)),
        single("EXPIREAT", -3, Writes, 1, Expire(Clock::UNIX_SECONDS)),
        single("PEXPIREAT", -3, Writes, 1, Expire(Clock::UNIX_MILLIS)),
        single("TTL", 2, Reads, 1, Ttl(Clock::SECONDS_LEFT)),
        single("PTTL", 2, Reads, 1, Ttl(Clock::MILLIS_LEFT)),
        single("EXPIRETIME", 2, Reads, 1, Ttl(Clock::UNIX_SECONDS)),
        single("PEXPIRETIME", 2, Reads, 1, Ttl(Clock::UNIX_MILLIS)),
        single("PERSIST", 2, Writes, 1, Persist),
        single("DEL", -2, Writes, -1, Delete),
        single("UNLINK", -2, Writes, -1, Delete),
        single("EXISTS", -2, Reads, -1, Exists),
        single("TYPE", 2, Reads, 1, Type),
        single("MEMORY", -2, Reads, 0, Memory),
        single("DUMP", 2, Reads, 1, Dump),
        single("RESTORE", -4, Writes, 1, Restore),
        single("SCAN", -2, Reads, 0, Scan),
        single("KEYS", 2, Reads, 0, Keys),
        single("DBSIZE", 1, Reads, 0, DbSize),
        single("FLUSHDB", -1, Writes, 0, Flush),
        single("FLUSHALL", -1, Writes, 0, Flush),
        single("PING", -1, Other, 0, Ping),
        single("ECHO", 2, Other, 0, Echo),
        single("HELLO", -1, Other, 0, Hello),
        single("AUTH", -2, Other, 0, Auth),
        single("SELECT", 2, Other, 0, Select),
        single("CLIENT", -2, Other, 0, Client),
        single("QUIT", -1, Other, 0, Quit),
        single("INFO", -1, Other, 0, Info),
        single("COMMAND", -1, Other, 0, Command),
    ]
};

impl Command {
    pub fn family(&self) -> Option<Family> {
        match self.name.split_once('.') {
            Some(("CMS", _)) => Some(Family::Cms),
            Some(("TOPK", _)) => Some(Family::TopK),
            _ => None,
        }
    }

    /// Whether it is run at once even after `MULTI`.
    pub fn ends_queueing(&self) -> bool {
        matches!(self.action, Action::Single(Single::Multi | Single::Exec | Single::Discard | Single::Quit))
    }
}

#[inline]
pub fn named(name: &[u8]) -> Option<&'static Command> {
    ALL.iter()
        .find(|command| name == command.name.as_bytes() || name.eq_ignore_ascii_case(command.name.as_bytes()))
}

/// The command that these words call, if their number suits it.
#[inline]
pub fn find(args: Args<'_>) -> Result<&'static Command, Failure> {
    let command = named(&args[0]).ok_or_else(|| unknown(args))?;
    let len = args.len() as i64;
    let fits = if command.arity < 0 { len >= -command.arity } else { len == command.arity };
    if fits { Ok(command) } else { Err(Failure::arity(command.name)) }
}

#[cold]
fn unknown(args: Args<'_>) -> Failure {
    let mut quoted = String::new();
    for arg in args.from(1).iter() {
        if quoted.len() >= 128 {
            break;
        }
        quoted += &format!("'{}' ", excerpt(arg));
    }
    format!("ERR unknown command '{}', with args beginning with: {quoted}", excerpt(&args[0])).into()
}
