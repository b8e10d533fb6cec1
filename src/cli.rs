//! The command line. Results go to standard output; notes and progress go to standard error.

mod admin;
mod bench;
mod confirm;
mod create;
mod cursors;
mod daemon;
mod demo;
mod describe;
mod eval;
mod export;
mod forget;
mod generated;
mod globals;
mod groups;
mod import;
mod insert;
mod list;
mod merge;
mod model;
mod nats;
mod oracle;
mod output;
mod query;
mod scope;
mod series;
mod serve;
mod tenant;
mod token;
mod top;
mod train;
mod update;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Instrument;

use crate::progress::note;
use crate::telemetry::Telemetry;
use crate::wire::code_name;
use globals::Globals;

/// What the benchmarks share with the commands `bench` and `eval`. Like all of this module, it is no public API.
pub mod shared_with_benchmarks {
    pub use super::bench::{drive, pipes};
    pub use crate::eval::accuracy;
}

/// How often did a key occur, and which keys occur most? In fixed memory, as a service.
#[derive(Parser)]
#[command(
    name = "oftener",
    version,
    after_help = "Examples:\n  oftener demo\n  oftener eval urls.txt --memory 64KiB\n  oftener serve"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Subcommand)]
enum Command {
    Serve(Box<serve::Serve>),
    Demo(demo::Demo),
    Eval(eval::Eval),
    Create(create::Create),
    Insert(insert::Insert),
    Cursors(cursors::Cursors),
    Query(query::Query),
    Series(series::Series),
    Top(top::Top),
    Groups(groups::Groups),
    Merge(merge::Merge),
    List(list::List),
    /// Show a sketch's settings, total weight and distinct keys
    #[command(after_help = "Example:\n  oftener describe clicks --json")]
    Describe {
        name: String,
        #[command(flatten)]
        when: scope::When,
    },
    Update(update::Update),
    Forget(forget::Forget),
    /// Set every count of a sketch to 0, and keep its settings
    #[command(after_help = "Example:\n  oftener reset clicks")]
    Reset(confirm::Doomed),
    /// Delete a sketch
    #[command(after_help = "Example:\n  oftener delete clicks --yes")]
    Delete(confirm::Doomed),
    Export(export::Export),
    Import(import::Import),
    Bench(bench::Bench),
    #[command(subcommand)]
    Train(train::Train),
    #[command(subcommand)]
    Model(model::Model),
    Oracle(oracle::Oracle),
    #[command(name = crate::oracle::worker::COMMAND, hide = true)]
    OracleWorker {
        library: std::path::PathBuf,
        memory_mib: u64,
    },
    #[command(subcommand)]
    Tenant(tenant::Tenant),
    #[command(subcommand)]
    Token(token::Token),
    #[command(subcommand)]
    Admin(admin::Admin),
    /// Print a script that makes a shell complete commands and flags
    #[command(
        after_help = "Examples:\n  oftener completions bash > ~/.local/share/bash-completion/completions/oftener\n  oftener completions fish > ~/.config/fish/completions/oftener.fish"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

async fn run(Cli { command, globals }: Cli) -> Result<()> {
    let globals = &globals;
    match command {
        Command::Serve(command) => command.run().await,
        Command::Demo(command) => command.run(globals).await,
        Command::Eval(command) => command.run(globals).await,
        Command::Create(command) => command.run(globals).await,
        Command::Insert(command) => command.run(globals).await,
        Command::Cursors(command) => command.run(globals).await,
        Command::Query(command) => command.run(globals).await,
        Command::Series(command) => command.run(globals).await,
        Command::Top(command) => command.run(globals).await,
        Command::Groups(command) => command.run(globals).await,
        Command::Merge(command) => command.run(globals).await,
        Command::List(command) => command.run(globals).await,
        Command::Describe { name, when } => {
            describe::print(&globals.connect().await?.describe_during(&name, when.period()).await?, globals)
        }
        Command::Update(command) => command.run(globals).await,
        Command::Forget(command) => command.run(globals).await,
        Command::Reset(sketch) => {
            let client = globals.connect().await?;
            sketch.confirm("Reset", &client).await?;
            describe::confirm("reset", &client.reset(&sketch.name).await?, globals)
        }
        Command::Delete(sketch) => {
            let client = globals.connect().await?;
            sketch.confirm("Delete", &client).await?;
            Ok(client.delete(&sketch.name).await.map(|()| note(format!("deleted {}", sketch.name)))?)
        }
        Command::Export(command) => command.run(globals).await,
        Command::Import(command) => command.run(globals).await,
        Command::Bench(command) => command.run(globals).await,
        Command::Train(command) => command.run(globals).await,
        Command::Model(command) => command.run(globals).await,
        Command::Oracle(command) => command.run().await,
        Command::OracleWorker { .. } => unreachable!("it runs without a runtime"),
        Command::Tenant(command) => command.run(globals).await,
        Command::Token(command) => command.run(globals).await,
        Command::Admin(command) => command.run(globals).await,
        Command::Completions { shell } => {
            // The generator would panic at a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "oftener", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// A client command is one span. `serve` and `oracle` set up their own telemetry.
async fn run_traced(cli: Cli, name: String) -> Result<()> {
    if matches!(cli.command, Command::Serve(_) | Command::Oracle(_)) {
        return run(cli).await;
    }
    // These variables are often set for other programs, so a bad one does not stop a command.
    let telemetry = Telemetry::start("oftener-cli", None)
        .inspect_err(|error| note(format!("warning: no traces are sent: {error:#}")));
    let span = tracing::info_span!("command", otel.name = format!("oftener {name}"), otel.kind = "client");
    let outcome = run(cli).instrument(span).await;
    if let Ok(telemetry) = telemetry {
        telemetry.finish().await;
    }
    outcome
}

/// The command line, with the settings of `serve` that come from its file.
fn matches() -> Result<ArgMatches> {
    let all = Cli::command();
    // Variables are checked first, since clap would blame a bad one on its flag.
    let lenient = all.clone().ignore_errors(true).try_get_matches().unwrap_or_default();
    if let Some(daemon) = lenient
        .subcommand_name()
        .filter(|name| ["serve", "oracle"].contains(name))
        .and_then(|name| all.find_subcommand(name))
    {
        serve::settings::check_variables(&all, daemon)?;
    }
    let given = all.clone().get_matches();
    let Some((serve, settings)) = all.find_subcommand("serve").zip(given.subcommand_matches("serve")) else {
        return Ok(given);
    };
    let flags = serve::settings::flags_from_file(serve, settings)?;
    Ok(all.get_matches_from(std::env::args_os().chain(flags)))
}

fn execute() -> Result<()> {
    let matches = matches()?;
    let (mut cli, name) =
        (Cli::from_arg_matches(&matches)?, matches.subcommand_name().unwrap_or_default().into());
    if let (Command::Admin(admin), Some((_, given))) = (&mut cli.command, matches.subcommand()) {
        admin.settle_place(given)?;
    }
    if let Command::OracleWorker { library, memory_mib } = &cli.command {
        // Its parent reports what went wrong.
        std::process::exit(crate::oracle::worker::main(library, *memory_mib).is_err().into());
    }
    if let Command::Serve(serve) = &cli.command {
        crate::machine::tune_allocator(serve.max_memory(), crate::resource::MAX_MESSAGE_BYTES);
    }
    let runtime = match cli.command {
        // Handing requests from thread to thread would cost more than sending them.
        Command::Bench(_) => tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        _ => tokio::runtime::Runtime::new()?,
    };
    let outcome = runtime.block_on(async { tokio::spawn(run_traced(cli, name)).await });
    // A checkpoint that ran out of time, or a read from a terminal, must not hold up the exit.
    runtime.shutdown_background();
    outcome?
}

/// Runs the `oftener` command. It is public only for the binary's sake.
pub fn main() -> ExitCode {
    /// What a shell reports of a command that SIGPIPE has ended.
    const CUT_SHORT: u8 = 141;
    let Err(error) = execute() else { return ExitCode::SUCCESS };
    // Whoever reads our output has seen enough, as `head` does. But half of an export or a backup is no success.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let of_client = error.chain().find_map(|cause| cause.downcast_ref::<crate::client::Error>());
    if of_client.is_some_and(|error| error.io == Some(io::ErrorKind::BrokenPipe)) {
        return CUT_SHORT.into();
    }
    note(format!(
        "error: {}{error:#}",
        of_client.map_or(String::new(), |error| format!("{}: ", code_name(error.code())))
    ));
    ExitCode::FAILURE
}
