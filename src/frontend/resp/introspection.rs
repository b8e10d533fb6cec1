//! `INFO` and `COMMAND`, from which clients learn what they may send.

use super::args::Args;
use super::commands::{self, ALL, Command, Effect};
use super::failure::{Failure, Outcome};
use super::scan;
use super::session::Session;
use super::writer::Writer;

/// Clients choose their commands by these two, so they are the versions whose commands are understood.
pub const REDIS_VERSION: &str = "7.2.0";
pub const MODULE_VERSION: i64 = 20802;

pub async fn info(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    session.begin_without_data().await?;
    let names = |section: &str| (1..args.len()).any(|index| args.is(index, section));
    let wants_all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(names);
    let own_version = env!("CARGO_PKG_VERSION");
    let server = format!(
        "redis_version:{REDIS_VERSION} oftener_version:{own_version} redis_mode:standalone arch_bits:{}",
        usize::BITS
    );
    let mut sections = vec![
        ("Server", server),
        ("Persistence", "loading:0 aof_enabled:1".into()),
        ("Replication", "role:master connected_slaves:0".into()),
        (
            "Modules",
            format!("module:name=bf,ver={MODULE_VERSION},api=1,filters=0,usedby=[],using=[],options=[]"),
        ),
        ("Cluster", "cluster_enabled:0".into()),
    ];
    sections.retain(|(section, _)| wants_all || names(section));
    if wants_all || names("Keyspace") {
        let lines = match scan::count(session).await? {
            (0, _) => String::new(),
            (keys, expiring) => format!("db0:keys={keys},expires={expiring},avg_ttl=0"),
        };
        sections.push(("Keyspace", lines));
    }
    let spell = |(section, lines): (&str, String)| {
        lines.split_whitespace().fold(format!("# {section}\r\n"), |text, line| text + line + "\r\n")
    };
    out.verbatim(&sections.into_iter().map(spell).collect::<Vec<_>>().join("\r\n"));
    Ok(())
}

pub async fn command(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    session.begin_without_data().await?;
    let names = args.from(2);
    if args.len() == 1 || (args.is(1, "INFO") && names.len() == 0) {
        out.array(ALL.len());
        ALL.iter().for_each(|command| describe(out, command));
    } else if args.is(1, "INFO") && names.len() <= 2 * ALL.len() {
        out.array(names.len());
        for name in names.iter() {
            match commands::named(name) {
                Some(command) => describe(out, command),
                None => out.null(),
            }
        }
    } else if args.is(1, "INFO") {
        return Err(Failure::arity("command|info"));
    } else if args.is(1, "COUNT") {
        out.integer(ALL.len() as i64);
    } else if args.is(1, "LIST") {
        out.array(ALL.len());
        ALL.iter().for_each(|command| out.bulk(command.name.to_lowercase()));
    } else if args.is(1, "DOCS") {
        out.map(0);
    } else {
        return Err(Failure::subcommand("COMMAND", &args[1]));
    }
    Ok(())
}

fn describe(out: &mut Writer, &Command { name, arity, effect, last_key, .. }: &Command) {
    out.array(10);
    out.bulk(name.to_lowercase());
    out.integer(arity);
    out.array(1);
    out.simple(match effect {
        Effect::Reads => "readonly",
        Effect::Writes => "write",
        Effect::Other => "fast",
    });
    let has_keys = i64::from(last_key != 0);
    [has_keys, last_key, has_keys].into_iter().for_each(|position| out.integer(position));
    // Its categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.array(0));
}
