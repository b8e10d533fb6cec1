//! Settings from a TOML file and from variables. Each is a flag of `serve` under another name, and checked as one.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command};

use crate::secret;

const PREFIX: &str = "OFTENER_";

/// The flags that stand for the file's settings, but for those that a flag or a variable has given.
pub fn flags_from_file(serve: &Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let Some(path) = given.get_one::<PathBuf>("config") else { return Ok(Vec::new()) };
    flags_in(path, serve, given).with_context(|| format!("cannot use the settings in {}", path.display()))
}

fn flags_in(path: &Path, serve: &Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let text = secret::text(&secret::read(path)?)?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line = 1 + text
            .bytes()
            .take(error.span().map_or(0, |span| span.start))
            .filter(|&byte| byte == b'\n')
            .count();
        anyhow!("line {line} is not TOML: {}", error.message())
    })?;
    let settings: Vec<&Arg> = serve
        .get_arguments()
        .filter(|arg| arg.get_env().is_some() && !arg.is_global_set() && arg.get_id() != "config")
        .collect();
    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in &table {
        let Some(arg) = settings.iter().find(|arg| arg.get_long() == Some(&key.replace('_', "-"))) else {
            let known: Vec<_> = settings.iter().filter_map(|arg| arg.get_long()).collect();
            bail!("{key:?} is not a setting; they are {}", known.join(", "));
        };
        ensure!(!seen.contains(&arg.get_id()), "{key} is given twice");
        seen.push(arg.get_id());
        let value = match value {
            toml::Value::String(text) => text.clone(),
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Boolean(choice) => choice.to_string(),
            _ => bail!("{key} must be a string, a whole number, true or false, not a {}", value.type_str()),
        };
        let flag = format!("--{}={value}", key.replace('_', "-"));
        let alone = Command::new("").no_binary_name(true).arg((*arg).clone().env(None));
        alone.try_get_matches_from([&flag]).map_err(|error| {
            let reason = std::error::Error::source(&error)
                .map_or("`oftener serve --help` says what it takes".into(), ToString::to_string);
            anyhow!("{key} cannot be {value:?}: {reason}")
        })?;
        if given.value_source(arg.get_id().as_str()).is_none_or(|source| source == ValueSource::DefaultValue)
        {
            flags.push(flag.into());
        }
    }
    Ok(flags)
}

/// Names a variable that no command reads, or one of this command's that is not valid.
pub fn check_variables(all: &Command, command: &Command) -> Result<()> {
    fn reads(command: &Command, name: &OsString) -> bool {
        command.get_arguments().any(|arg| arg.get_env() == Some(name))
            || command.get_subcommands().any(|command| reads(command, name))
    }
    for (name, _) in std::env::vars_os() {
        let shown = name.to_string_lossy().escape_default().to_string();
        let is_unknown =
            shown.strip_prefix(PREFIX).is_some_and(|rest| !is_no_setting(rest)) && !reads(all, &name);
        ensure!(
            !is_unknown,
            "the variable {shown} is not a setting; `oftener {} --help` lists them",
            command.get_name()
        );
        if let Some(arg) = command.get_arguments().find(|arg| arg.get_env() == Some(&name)) {
            let parsed = Command::new("").arg(arg.clone()).try_get_matches_from([""]);
            parsed.map_err(|error| {
                anyhow!(
                    "the variable {shown} is not valid: {}",
                    error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
                )
            })?;
        }
    }
    Ok(())
}

/// Kubernetes sets some variables for each Service whose name begins with `oftener`, and scripts have their usual ones.
fn is_no_setting(name: &str) -> bool {
    let words: Vec<_> = name.split('_').collect();
    words.contains(&"PORT")
        || name.ends_with("SERVICE_HOST")
        || ["BIN", "BINARY", "HOME", "TEST", "VERSION"].contains(&words[0])
}
