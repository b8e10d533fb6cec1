//! The commands with which a client sets up its connection.

use super::args::Args;
use super::failure::{Failure, NOT_AN_INTEGER, Outcome, SYNTAX, excerpt};
use super::introspection::{MODULE_VERSION, REDIS_VERSION};
use super::session::Session;
use super::writer::Writer;
use crate::error::Reason;
use crate::resource::{DEFAULT_TENANT, Name};
use crate::service::tenants::DescribeTenant;

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
/// Clients send this when they have been given only a password.
const NO_USER: &str = "default";
const MAX_CLIENT_NAME_BYTES: usize = 256;
const MAX_TOKEN_BYTES: usize = 4 << 10;

/// The password is a token, which selects the tenant. A server admin's has none, and names one as the user.
async fn logged_in(session: &Session, user: Option<&str>, token: Option<&str>) -> Outcome<Session> {
    let (user, token) =
        user.zip(token.filter(|token| token.len() <= MAX_TOKEN_BYTES)).ok_or(WRONG_PASSWORD)?;
    let mut session = session.clone();
    session.token = Some(token.into());
    let call = match session.begin().await {
        Err(failure) if failure.is(Reason::Unauthenticated) => return Err(WRONG_PASSWORD.into()),
        call => call?,
    };
    session.tenant = match (call.own_tenant(), user) {
        (Some(own), _) if user == NO_USER || user == own => own.into(),
        (Some(_), _) => return Err(WRONG_PASSWORD.into()),
        (None, NO_USER) => DEFAULT_TENANT.into(),
        (None, tenant) => {
            call.execute(DescribeTenant(Name::of_tenant(tenant).map_err(|_| WRONG_PASSWORD)?)).await?;
            tenant.into()
        }
    };
    Ok(session)
}

pub async fn auth(session: &mut Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    *session = match args.len() {
        2 => logged_in(session, Some(NO_USER), args.text(1)).await?,
        3 => logged_in(session, args.text(1), args.text(2)).await?,
        _ => return Err(SYNTAX.into()),
    };
    out.ok()
}

fn client_name(name: &[u8]) -> Outcome<String> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err("ERR Client names cannot contain spaces, newlines or special characters.".into());
    }
    if name.len() > MAX_CLIENT_NAME_BYTES {
        return Err(format!("ERR a client's name may have up to {MAX_CLIENT_NAME_BYTES} bytes").into());
    }
    Ok(String::from_utf8_lossy(name).into())
}

pub async fn hello(session: &mut Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let is_resp3 = match args.integer(1) {
        None if args.len() == 1 => out.is_resp3,
        None => return Err("ERR Protocol version is not an integer or out of range".into()),
        Some(version @ (2 | 3)) => version == 3,
        Some(_) => return Err("NOPROTO unsupported protocol version".into()),
    };
    let (mut login, mut name, mut index) = (None, None, 2);
    while index < args.len() {
        if args.is(index, "AUTH") && index + 2 < args.len() {
            (login, index) = (Some((args.text(index + 1), args.text(index + 2))), index + 3);
        } else if args.is(index, "SETNAME") && index + 1 < args.len() {
            (name, index) = (Some(client_name(&args[index + 1])?), index + 2);
        } else {
            return Err(format!("ERR Syntax error in HELLO option '{}'", excerpt(&args[index])).into());
        }
    }
    match login {
        Some((user, token)) => *session = logged_in(session, user, token).await?,
        None => drop(session.begin_without_data().await?),
    }
    if let Some(name) = name {
        session.client_name = name;
    }
    out.is_resp3 = is_resp3;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| out.bulk(word));
    out.integer(if is_resp3 { 3 } else { 2 });
    out.bulk("id");
    out.integer(session.id);
    ["mode", "standalone", "role", "master", "modules"].into_iter().for_each(|word| out.bulk(word));
    out.array(1);
    out.map(2);
    ["name", "bf", "ver"].into_iter().for_each(|word| out.bulk(word));
    out.integer(MODULE_VERSION);
    Ok(())
}

/// `PING` and `ECHO`.
pub async fn echo(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    session.begin_without_data().await?;
    match args.len() {
        1 => out.simple("PONG"),
        2 => out.bulk(&args[1]),
        _ => return Err(Failure::arity("PING")),
    }
    Ok(())
}

pub async fn select(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    session.begin_without_data().await?;
    match args.integer(1).ok_or(NOT_AN_INTEGER)? {
        0 => out.ok(),
        _ => Err("ERR DB index is out of range".into()),
    }
}

pub async fn client(session: &mut Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    session.begin_without_data().await?;
    let subcommand = excerpt(&args[1]).to_lowercase();
    match (&subcommand[..], args.len()) {
        ("id", 2) => out.integer(session.id),
        ("getname", 2) if session.client_name.is_empty() => out.null(),
        ("getname", 2) => out.bulk(&session.client_name),
        ("setname", 3) => {
            session.client_name = client_name(&args[2])?;
            return out.ok();
        }
        ("setinfo", 4) | ("no-evict" | "no-touch", 3) => return out.ok(),
        // A client is told only of its own connection.
        ("info" | "list", 2) => {
            let (Session { id, client_name, tenant, .. }, version) =
                (&*session, if out.is_resp3 { 3 } else { 2 });
            out.verbatim(&format!("id={id} name={client_name} flags=N db=0 user={tenant} resp={version}\n"));
        }
        ("help", 2) => {
            let lines = ["ID", "GETNAME", "SETNAME <name>", "SETINFO <attribute> <value>", "INFO", "LIST"];
            out.array(lines.len());
            lines.into_iter().for_each(|line| out.simple(line));
        }
        ("id" | "getname" | "setname" | "setinfo" | "no-evict" | "no-touch" | "info", _) => {
            return Err(Failure::arity(&format!("client|{subcommand}")));
        }
        _ => return Err(Failure::subcommand("CLIENT", &args[1])),
    }
    Ok(())
}
