//! The flags that say which time and which group a question is about.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use clap::Args;

use crate::input::Times;
use crate::options::values;
use crate::progress::note;
use crate::sketch::{self, Batch, Interval, Moment, Period};
use crate::{json, text};

#[derive(Args)]
#[command(next_help_heading = "Options for a time window")]
pub struct When {
    /// Only this much time, such as 30s [default: the window]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    span: Option<Duration>,
    /// When that ends, such as 2026-01-31T12:00:00Z, for a log that was replayed [default: now]
    #[arg(long, value_name = "DATE", value_parser = time)]
    at: Option<SystemTime>,
    /// When the period begins, such as -1h or 2026-01-31T12:00:00Z
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = moment)]
    from: Option<Moment>,
    /// When it ends, which is not included [default: now]
    #[arg(long, value_name = "T", allow_hyphen_values = true, conflicts_with = "at", value_parser = moment)]
    to: Option<Moment>,
}

/// Reads a time in any spelling that a file may have, unless it is ambiguous.
fn time(text: &str) -> Result<SystemTime, &'static str> {
    Times::default().parse(text).map_err(|_| "expected a time with its zone, such as 2026-01-31T12:00:00Z, or seconds or milliseconds since 1970")
}

fn moment(text: &str) -> Result<Moment, String> {
    text::moment(text, time)
}

impl When {
    pub fn period(&self) -> Period {
        Period { span: self.span, end_time: self.at, from: self.from, to: self.to }
    }

    /// The interval for rows of JSON. They have it with `--from` or `--to`.
    pub fn for_rows(&self, covered: Option<Interval>) -> Option<Interval> {
        covered.filter(|_| self.period().has_edges())
    }

    /// Says which time an answer covers: to a person always, and to a program that gave `--from` or `--to`.
    pub fn note_interval(&self, covered: Option<Interval>) {
        if let Some(interval) = covered.filter(|_| self.period().has_edges() || io::stdout().is_terminal()) {
            note(format!("covers {}", spell(interval)));
        }
    }
}

pub fn spell(interval: Interval) -> String {
    let json::Interval { start, end } = interval.into();
    format!("{start} to {end}")
}

#[derive(Args)]
pub struct InGroup {
    /// For a sketch with groups, the group that this is about
    #[arg(long, value_name = "G", allow_negative_numbers = true)]
    group: Option<OsString>,
}

impl InGroup {
    pub fn name(&self) -> Option<&[u8]> {
        self.group.as_ref().map(|name| name.as_bytes())
    }

    pub fn put(&self, keys: Batch) -> Result<Batch, sketch::Error> {
        match self.name() {
            Some(name) => keys.in_group(name),
            None => Ok(keys),
        }
    }

    /// The keys of the command line, in the group.
    pub fn with_keys(&self, keys: &[OsString]) -> Result<Batch, sketch::Error> {
        self.put(Batch::from_keys(keys.iter().map(|key| key.as_bytes()))?)
    }
}
